package rig

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

const idleConnections = 128

// Client is the tests' HTTP client, also on the fake clock. It follows no redirect and uses no proxy.
var Client = &http.Client{
	Transport:     eitherNetwork{&http.Transport{MaxIdleConnsPerHost: idleConnections}},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	Timeout:       testenv.Patience,
}

// Answer is a whole HTTP response.
type Answer struct {
	Status int
	Header http.Header
	Body   []byte
}

// Try makes a request.
func Try(method, url string, header http.Header, body io.Reader) (Answer, error) {
	request, err := http.NewRequest(method, url, body)
	if err != nil {
		return Answer{}, err
	}
	if header != nil {
		request.Header = header
	}
	response, err := Client.Do(request)
	if err != nil {
		return Answer{}, err
	}
	defer response.Body.Close()
	content, err := readAll(response.Body, response.ContentLength)
	return Answer{response.StatusCode, response.Header, content}, err
}

// readAll allocates once if it knows the size. Under the race detector, growing a large buffer costs more than filling it.
func readAll(body io.Reader, size int64) ([]byte, error) {
	content := bytes.NewBuffer(make([]byte, 0, max(size, 0)+bytes.MinRead))
	_, err := content.ReadFrom(body)
	return content.Bytes(), err
}

// Do makes a request that must get an answer.
func Do(tb testing.TB, method, url string, header http.Header, body []byte) Answer {
	tb.Helper()
	answer, err := Try(method, url, header, bytes.NewReader(body))
	if err != nil {
		tb.Fatalf("%s %s: %v", method, url, err)
	}
	return answer
}

var lastEventID atomic.Int64

// Event returns the headers of a binary-mode event with a fresh id. Each
// attribute is "name=value", and replaces the default.
func Event(eventType string, attributes ...string) http.Header {
	header := http.Header{}
	defaults := []string{"specversion=1.0", "source=/test", "type=" + eventType, fmt.Sprint("id=event-", lastEventID.Add(1))}
	for _, attribute := range append(defaults, attributes...) {
		if name, value, _ := strings.Cut(attribute, "="); name == "datacontenttype" {
			header.Set("Content-Type", value)
		} else {
			header.Set("Ce-"+name, value)
		}
	}
	return header
}

// Post posts an event to Broker default/default and returns the answer.
func (n *Node) Post(eventType string, data []byte, attributes ...string) Answer {
	n.cluster.tb.Helper()
	return Do(n.cluster.tb, http.MethodPost, n.Ingress(), Event(eventType, attributes...), data)
}

// Send posts an event that must be accepted.
func (n *Node) Send(eventType string, data []byte, attributes ...string) {
	n.cluster.tb.Helper()
	if answer := n.Post(eventType, data, attributes...); answer.Status != http.StatusAccepted {
		n.cluster.tb.Fatalf("posting %s to %s: %d %s", eventType, n.Name, answer.Status, answer.Body)
	}
}

// Payload returns incompressible bytes that depend on the seed alone.
func Payload(seed uint64, size int) []byte {
	data := make([]byte, size)
	key := sha256.Sum256(fmt.Append(nil, seed))
	// The cipher is in assembly, so the race detector does not slow it. It takes any key of this size.
	block, _ := aes.NewCipher(key[:])
	cipher.NewCTR(block, key[:aes.BlockSize]).XORKeyStream(data, data)
	return data
}

// Digest returns a statedigest.
func Digest(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }
