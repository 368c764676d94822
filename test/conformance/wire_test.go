package conformance

import (
	"bytes"
	"context"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const (
	structuredType = "application/cloudevents+json"
	batchType      = "application/cloudevents-batch+json"
	threshold      = 64 << 10
	asJSON         = "delivery: {format: json}"
)

// large is delivered by key unless a Trigger says otherwise, and spans several chunks.
var large = string(rig.Payload(1, 1<<20+17))

type handler = func(http.ResponseWriter, rig.Call)

func (s *scene) ingress() string { return s.node.URL + "/" + s.namespace + "/default" }

func (s *scene) post(header http.Header, body string) rig.Answer {
	s.Helper()
	return s.postTo("default", header, body)
}

func (s *scene) postTo(broker string, header http.Header, body string) rig.Answer {
	s.Helper()
	return rig.Do(s, http.MethodPost, s.node.URL+"/"+s.namespace+"/"+broker, header, []byte(body))
}

// send posts a binary-mode event that must be accepted. Attributes are as for rig.Event.
func (s *scene) send(eventType, data string, attributes ...string) {
	s.Helper()
	s.answered(s.post(rig.Event(eventType, attributes...), data), http.StatusAccepted)
}

func (s *scene) sendJSON(body string) {
	s.Helper()
	s.answered(s.post(typed(structuredType), body), http.StatusAccepted)
}

// answered checks an answer's status, and that its body has each of the texts.
func (s *scene) answered(answer rig.Answer, status int, texts ...string) {
	s.Helper()
	if answer.Status != status {
		s.Fatalf("the answer is %d %.300q, want %d %q", answer.Status, answer.Body, status, texts)
	}
	mentions(s, string(answer.Body), texts...)
}

// invalid checks that an event was refused for the named attribute.
func (s *scene) invalid(answer rig.Answer, attribute string) {
	s.Helper()
	s.answered(answer, http.StatusBadRequest, fmt.Sprintf("attribute %q", attribute))
}

func typed(contentType string) http.Header { return http.Header{"Content-Type": {contentType}} }

// object returns an event in the JSON format. Each member is JSON text, such as `"n":1`.
func object(eventType, id string, members ...string) string {
	required := fmt.Sprintf(`"specversion":"1.0","source":"/test","type":%q,"id":%q`, eventType, id)
	return "{" + strings.Join(append([]string{required}, members...), ",") + "}"
}

func batch(objects ...string) string { return "[" + strings.Join(objects, ",") + "]" }

func inBase64(data string) string { return base64.StdEncoding.EncodeToString([]byte(data)) }

// members returns the JSON text of each member of a structured call.
func members(tb testing.TB, call rig.Call) map[string]string {
	tb.Helper()
	var raw map[string]json.RawMessage
	if err := json.Unmarshal(call.Body, &raw); err != nil || !strings.HasPrefix(call.Header.Get("Content-Type"), structuredType) {
		tb.Fatalf("the call is not structured: %v %.200q: %v", call.Header, call.Body, err)
	}
	texts := map[string]string{}
	for name, value := range raw {
		texts[name] = string(value)
	}
	return texts
}

func equal[T comparable](tb testing.TB, what string, got, want T) {
	tb.Helper()
	if got != want {
		tb.Errorf("%s is %.200q, want %.200q", what, fmt.Sprint(got), fmt.Sprint(want))
	}
}

func mentions(tb testing.TB, text string, wanted ...string) {
	tb.Helper()
	for _, part := range wanted {
		if !strings.Contains(text, part) {
			tb.Errorf("%.1000q does not mention %q", text, part)
		}
	}
}

// has checks attributes, each "name=value". With no value, the attribute must be absent.
func has(tb testing.TB, call rig.Call, attributes ...string) {
	tb.Helper()
	for _, attribute := range attributes {
		name, value, present := strings.Cut(attribute, "=")
		got := call.Header.Values("Ce-" + name)
		if name == "datacontenttype" {
			got = call.Header.Values("Content-Type")
		}
		if present && !slices.Equal(got, []string{value}) || !present && len(got) > 0 {
			tb.Errorf("event %s has %s %.200q, want %.200q", call.Attribute("id"), name, got, attribute)
		}
	}
}

// carries checks that a call has the data itself.
func carries(tb testing.TB, call rig.Call, data string) {
	tb.Helper()
	if !bytes.Equal(call.Body, []byte(data)) {
		tb.Errorf("event %s has %d bytes %.60q, want %d bytes %.60q", call.Attribute("id"), len(call.Body), call.Body, len(data), data)
	}
	has(tb, call, "statekey")
}

// refersTo checks that a call has a key to the data.
func refersTo(tb testing.TB, call rig.Call, data string) {
	tb.Helper()
	if got, err := call.Data(); err != nil || string(got) != data || len(call.Body) > 0 {
		tb.Errorf("the call has %d bytes and refers to %d, want none and the %d that were sent: %v", len(call.Body), len(got), len(data), err)
	}
	has(tb, call, fmt.Sprint("statesize=", len(data)), "statedigest="+rig.Digest([]byte(data)))
}

// valuesOf returns one attribute of each call, with spaces between.
func valuesOf(calls []rig.Call, attribute string) string {
	var values []string
	for _, call := range calls {
		values = append(values, call.Attribute(attribute))
	}
	return strings.Join(values, " ")
}

// answering answers every call alike.
func answering(status int, header http.Header, body string) handler {
	return func(w http.ResponseWriter, _ rig.Call) {
		maps.Copy(w.Header(), header)
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	}
}

func failing(status int) handler { return answering(status, nil, "") }

func replying(eventType, data string, attributes ...string) handler {
	return answering(http.StatusOK, rig.Event(eventType, attributes...), data)
}

// atFirst leaves the first calls to a handler, and acknowledges the rest.
func atFirst(times int64, handle handler) handler {
	var calls atomic.Int64
	return func(w http.ResponseWriter, call rig.Call) {
		if calls.Add(1) <= times {
			handle(w, call)
		}
	}
}

func hanging(tb testing.TB) handler { return until(tb, nil) }

// until answers once a channel is closed. A shared node outlives the case and goes
// on calling, so the end of the case has to end the wait too.
func until(tb testing.TB, released <-chan struct{}) handler {
	return func(_ http.ResponseWriter, call rig.Call) {
		select {
		case <-released:
		case <-call.Ended:
		case <-tb.Context().Done():
		}
	}
}

// retrying is a delivery block with hardly any wait. More fields may follow.
func retrying(times int, fields ...string) string {
	return fmt.Sprintf("delivery: {%s}", strings.Join(append(fields, fmt.Sprint("retry: ", times), "backoffDelay: PT0.001S"), ", "))
}

func sinkAt(sink *rig.Subscriber) string { return fmt.Sprintf("deadLetterSink: {uri: %q}", sink.URL) }

// errorData returns why an event was sent to a sink.
func errorData(tb testing.TB, call rig.Call) string {
	tb.Helper()
	text, err := base64.StdEncoding.DecodeString(call.Attribute("knativeerrordata"))
	if err != nil {
		tb.Errorf("knativeerrordata: %v", err)
	}
	return string(text)
}

func patiently(tb testing.TB) (context.Context, context.CancelFunc) {
	return context.WithTimeout(tb.Context(), testenv.Patience)
}
