package functions_test

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/testenv"
)

// received is an event that reached a sink.
type received struct {
	event.Attributes
	path string
	data []byte
}

// sink is a subscriber that keeps what it gets.
type sink struct {
	url    string
	mu     sync.Mutex
	events []received
}

func startSink(t *testing.T) *sink {
	s := &sink{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var data bytes.Buffer
		events, err := event.Read(r.Header, r.Body, r.ContentLength, false)
		if err == nil && events[0].Data != nil {
			_, err = data.ReadFrom(events[0].Data)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		s.mu.Lock()
		defer s.mu.Unlock()
		s.events = append(s.events, received{events[0].Attributes, r.URL.Path, data.Bytes()})
	}))
	t.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// await returns the events of a workflow once there are at least so many.
func (s *sink) await(t *testing.T, workflow string, count int) (events []received) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if events = s.of(workflow); len(events) < count {
			return fmt.Errorf("workflow %s has %d of %d events", workflow, len(events), count)
		}
		return nil
	})
	return events
}

func (s *sink) of(workflow string) []received {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(s.events), func(e received) bool { return e.Get("workflowid") != workflow })
}

func post(t *testing.T, brokerURL string, attributes values, data []byte) {
	t.Helper()
	if status, body := call(t, brokerURL, attributes, data); status != http.StatusAccepted {
		t.Fatalf("posting %v: %d %s", attributes, status, body)
	}
}

type object = map[string]any

func manifest(kind, name string, annotations, options values, spec object) string {
	for option, value := range options {
		if value != "" {
			annotations["databelt.dev/"+option] = value
		}
	}
	text, _ := json.Marshal(object{
		"apiVersion": "eventing.knative.dev/v1", "kind": kind,
		"metadata": object{"name": name, "annotations": annotations}, "spec": spec,
	})
	return "---\n" + string(text) + "\n"
}

// broker returns a Broker that retries once and then sends to the sink's path /dead.
func broker(name string, options values, dead *sink) string {
	return manifest("Broker", name, values{"eventing.knative.dev/broker.class": "Databelt"}, options, object{
		"delivery": object{"retry": 1, "backoffDelay": "PT0.01S", "deadLetterSink": object{"uri": dead.url + "/dead"}},
	})
}

// trigger returns a Trigger whose filter is a CESQL expression.
func trigger(brokerName, name, cesql, uri string, options values) string {
	return manifest("Trigger", name, values{}, options, object{
		"broker": brokerName, "filters": []object{{"cesql": cesql}}, "subscriber": object{"uri": uri},
	})
}

// noise returns bytes that do not compress, with line ends and dashes to trip a multipart parser.
func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	copy(data, "\r\n--\r\n\r\n")
	copy(data[size-2:], "\r\n")
	return data
}

func lines(texts []string) string { return strings.Join(slices.Sorted(slices.Values(texts)), "\n") }
