package rig

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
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
	content, err := io.ReadAll(response.Body)
	return Answer{response.StatusCode, response.Header, content}, err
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
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, seed))).Read(data)
	return data
}

// Digest returns a statedigest.
func Digest(data []byte) string { return fmt.Sprintf("sha256:%x", sha256.Sum256(data)) }
