package rig

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"mime"
	"mime/multipart"
	"net"
	"net/http"
	"slices"
	"sync"
	"testing"
	"time"
)

// Call is a request that a Subscriber got.
type Call struct {
	At     time.Time
	Method string
	Path   string
	Header http.Header
	Body   []byte
	// Ended is closed when the caller hangs up or the test ends.
	Ended <-chan struct{}
}

// Attribute returns an attribute of a binary-mode event.
func (c Call) Attribute(name string) string { return c.Header.Get("Ce-" + name) }

// Data returns the event's data, reading it by key if it came that way.
func (c Call) Data() ([]byte, error) {
	if c.Attribute("statekey") == "" {
		return c.Body, nil
	}
	answer, err := Try(http.MethodGet, c.Attribute("dataref"), nil, nil)
	if err == nil && answer.Status != http.StatusOK {
		err = fmt.Errorf("reading dataref: %d %s", answer.Status, answer.Body)
	}
	return answer.Body, err
}

// Part is one state of a grouped read.
type Part struct {
	Key  string
	Data []byte
}

// Group reads fusionref and returns its parts by name.
func (c Call) Group() (map[string]Part, error) {
	answer, err := Try(http.MethodGet, c.Attribute("fusionref"), nil, nil)
	if err != nil {
		return nil, err
	}
	mediaType, parameters, _ := mime.ParseMediaType(answer.Header.Get("Content-Type"))
	if answer.Status != http.StatusOK || mediaType != "multipart/form-data" {
		return nil, fmt.Errorf("reading fusionref: %d %s", answer.Status, answer.Body)
	}
	parts, form := map[string]Part{}, multipart.NewReader(bytes.NewReader(answer.Body), parameters["boundary"])
	for {
		part, err := form.NextPart()
		if errors.Is(err, io.EOF) {
			return parts, nil
		} else if err != nil {
			return nil, err
		}
		data, err := io.ReadAll(part)
		if err != nil {
			return nil, err
		}
		parts[part.FormName()] = Part{part.FileName(), data}
	}
}

// Reply answers with a binary-mode event. Attributes are as for Event.
func Reply(w http.ResponseWriter, eventType string, data []byte, attributes ...string) {
	maps.Copy(w.Header(), Event(eventType, attributes...))
	_, _ = w.Write(data)
}

// Subscriber is a function that records its calls.
type Subscriber struct {
	URL string

	tb    testing.TB
	mu    sync.Mutex
	calls []Call
	taken int
}

// Subscribe starts a Subscriber. With no handler it answers 202. A call is
// recorded before the handler runs; one whose body broke off is neither.
func Subscribe(tb testing.TB, handle func(http.ResponseWriter, Call)) *Subscriber {
	s := &Subscriber{tb: tb}
	s.URL = Serve(tb, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := readAll(r.Body, r.ContentLength)
		if err != nil {
			panic(http.ErrAbortHandler)
		}
		call := Call{At: time.Now(), Method: r.Method, Path: r.URL.Path, Header: r.Header, Body: body, Ended: r.Context().Done()}
		s.mu.Lock()
		s.calls = append(s.calls, call)
		s.mu.Unlock()
		if handle == nil {
			w.WriteHeader(http.StatusAccepted)
		} else {
			handle(w, call)
		}
	}))
	return s
}

// Serve serves a handler until the test ends, and returns its URL.
func Serve(tb testing.TB, handler http.Handler) string {
	tb.Helper()
	listener := listen(tb)
	// Handlers may use the test, so it must not end before them.
	var handling sync.WaitGroup
	server := &http.Server{
		BaseContext: func(net.Listener) context.Context { return tb.Context() },
		ConnState: func(_ net.Conn, state http.ConnState) {
			switch state {
			case http.StateNew:
				handling.Add(1)
			case http.StateClosed, http.StateHijacked:
				handling.Done()
			}
		},
		Handler: handler,
	}
	handling.Go(func() { _ = server.Serve(listener) })
	tb.Cleanup(func() {
		_ = server.Close()
		handling.Wait()
	})
	return "http://" + listener.Addr().String()
}

// Calls returns the calls so far.
func (s *Subscriber) Calls() []Call {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls)
}

// Await waits until there have been at least count calls, and returns all.
func (s *Subscriber) Await(count int) []Call {
	s.tb.Helper()
	Eventually(s.tb, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if len(s.calls) < count {
			return fmt.Errorf("the subscriber has had %d calls, want %d", len(s.calls), count)
		}
		return nil
	})
	return s.Calls()
}

// Next waits for the first call that Next has not yet returned.
func (s *Subscriber) Next() Call {
	s.tb.Helper()
	s.taken++
	return s.Await(s.taken)[s.taken-1]
}
