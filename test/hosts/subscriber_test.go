//go:build linux

package hosts

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
)

// call is a delivery that a subscriber has read to its end.
type call struct {
	header http.Header
	digest string
	// parts has the digests of the grouped read, by name.
	parts map[string]string
	// at is when the subscriber had read the last byte.
	at time.Time
}

func (c call) id() string { return c.header.Get("Ce-Id") }

// subscriber is a function on a node's loopback that reads all that it is given.
type subscriber struct {
	url  string
	host *netns.Host
	// refuses makes it answer 400, which is not retried.
	refuses atomic.Bool

	tb    testing.TB
	mu    sync.Mutex
	calls []call
	// failure is why the latest read that failed did so.
	failure error
}

func (n *node) subscribe() *subscriber {
	n.tb.Helper()
	s := &subscriber{tb: n.tb, host: n.Host}
	server := &httptest.Server{Listener: n.Listen("127.0.0.1:0"), Config: &http.Server{Handler: s}}
	server.Start()
	n.tb.Cleanup(server.Close)
	s.url = server.URL
	return s
}

func (s *subscriber) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if s.refuses.Load() {
		http.Error(w, "not today", http.StatusBadRequest)
		return
	}
	c, err := s.read(r)
	s.mu.Lock()
	defer s.mu.Unlock()
	if err != nil {
		s.failure = err
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	s.calls = append(s.calls, c)
	w.WriteHeader(http.StatusAccepted)
}

func (s *subscriber) read(r *http.Request) (c call, err error) {
	c.header = r.Header
	c.digest, err = digestOf(r.Body)
	if dataref := r.Header.Get("Ce-Dataref"); err == nil && dataref != "" {
		err = get(r.Context(), s.host, dataref, func(response *http.Response) (err error) {
			c.digest, err = digestOf(response.Body)
			return err
		})
	}
	c.at = time.Now()
	if fusionref := r.Header.Get("Ce-Fusionref"); err == nil && fusionref != "" {
		err = get(r.Context(), s.host, fusionref, func(response *http.Response) (err error) {
			c.parts, err = digestsOfParts(response)
			return err
		})
	}
	return c, err
}

func digestOf(content io.Reader) (string, error) {
	hash := sha256.New()
	_, err := io.Copy(hash, content)
	return fmt.Sprintf("sha256:%x", hash.Sum(nil)), err
}

func digestsOfParts(response *http.Response) (map[string]string, error) {
	_, parameters, _ := mime.ParseMediaType(response.Header.Get("Content-Type"))
	digests, form := map[string]string{}, multipart.NewReader(response.Body, parameters["boundary"])
	for {
		part, err := form.NextPart()
		if errors.Is(err, io.EOF) {
			return digests, nil
		} else if err != nil {
			return nil, err
		}
		if digests[part.FormName()], err = digestOf(part); err != nil {
			return nil, err
		}
	}
}

// received returns the calls so far, in the order in which their reads ended.
func (s *subscriber) received() []call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

// await waits for a call that matches.
func (s *subscriber) await(what string, matches func(call) bool) (found call) {
	s.tb.Helper()
	testenv.Eventually(s.tb, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if i := slices.IndexFunc(s.calls, matches); i >= 0 {
			found = s.calls[i]
			return nil
		}
		return errors.Join(fmt.Errorf("the subscriber on %s has had %d calls, and not %s", s.host.Name, len(s.calls), what), s.failure)
	})
	return found
}

// receive waits for an event, and checks its data.
func (s *subscriber) receive(event sent) call {
	s.tb.Helper()
	c := s.await(event.id, func(c call) bool { return c.id() == event.id })
	if c.digest != event.digest {
		s.tb.Fatalf("%s reached %s with other data", event.id, s.host.Name)
	}
	return c
}

// handOff sends a payload to a subscriber, and returns the time from the sender's first byte to the subscriber's last.
func handOff(from *node, eventType string, to *subscriber, data []byte) time.Duration {
	from.tb.Helper()
	event := from.send(eventType, data)
	return to.receive(event).at.Sub(event.at)
}

// handOffBothSizes checks the two ways in which data travels: with its event, and as a state.
func handOffBothSizes(from *node, eventType string, to *subscriber) {
	from.tb.Helper()
	handOff(from, eventType, to, payload(small))
	handOff(from, eventType, to, payload(large))
}
