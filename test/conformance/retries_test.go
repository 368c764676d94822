package conformance

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func deliveryIsInherited(s *scene) {
	shared, own := rig.Subscribe(s, nil), rig.Subscribe(s, nil)
	s.broker += "spec:\n  " + retrying(2, sinkAt(shared)) + "\n"
	broken := failing(http.StatusInternalServerError)
	inherits := s.watch("inherits", broken)
	replaces := s.watch("replaces", broken, "delivery: {backoffPolicy: linear}")
	ownSink := s.watch("own-sink", broken, retrying(1, sinkAt(own)))
	unset := rig.Subscribe(s, atFirst(2, broken))
	s.objects += withBroker("plain", rig.Broker()+rig.Trigger("unset", "", unset.URL))
	s.start()

	for function, calls := range map[*watched]int{inherits: 3, replaces: 1} {
		s.send(function.eventType, "")
		function.exactly(calls)
		has(s, shared.Next(), "type="+function.eventType)
	}
	s.send("own-sink", "")
	ownSink.exactly(2)
	has(s, own.Next(), "type=own-sink")

	s.answered(s.postTo("plain", rig.Event("sample"), ""), http.StatusAccepted)
	s.waited(unset.Await(3), 200*time.Millisecond, 400*time.Millisecond)
}

// timerStep is how much later than its time a retry may come, as the node rounds stored times up.
const timerStep = time.Millisecond

// waited checks the time between each call and the next, on the fake clock.
func (s *scene) waited(calls []rig.Call, waits ...time.Duration) {
	s.Helper()
	for i, want := range waits {
		if got := calls[i+1].At.Sub(calls[i].At); got < want || got > want+timerStep {
			s.Errorf("retry %d of %s came after %s, want %s", i+1, calls[i].Attribute("type"), got, want)
		}
	}
}

func retryFields(s *scene) {
	functions := map[int]*watched{}
	for _, retries := range []int{0, 1, 4} {
		functions[retries] = s.watch(fmt.Sprint("retry-", retries), failing(http.StatusInternalServerError), retrying(retries))
	}
	s.start()
	for retries, function := range functions {
		s.send(function.eventType, "")
		function.exactly(retries + 1)
	}
	s.refusesManifest("delivery: {retry: -1, backoffPolicy: Linear, backoffDelay: 200ms}",
		"delivery.retry", "delivery.backoffPolicy", "delivery.backoffDelay")
}

func timeoutAndFormat(s *scene) {
	s.function("silent", hanging(s), retrying(1, "timeout: PT0.2S"))
	s.function("stalled", func(w http.ResponseWriter, call rig.Call) {
		rig.Reply(w, "never", []byte("the start of a reply"))
		_ = http.NewResponseController(w).Flush()
		hanging(s)(w, call)
	}, retrying(1, "timeout: PT0.2S"))
	never := s.watch("never", nil)
	structured, binary := s.function("json", nil, asJSON), s.function("binary", nil, "delivery: {format: binary}")
	s.start()

	for _, name := range []string{"silent", "stalled"} {
		sent := time.Now()
		s.send(name, "")
		letter := s.deadLetter(name)
		mentions(s, letter.Reason, "timeout")
		if took := letter.At.Sub(sent); took < 400*time.Millisecond || took > 410*time.Millisecond {
			s.Errorf("two requests to %s timed out after %s", name, took)
		}
	}
	never.exactly(0)

	s.send("json", `{"a":1}`, "datacontenttype=application/json")
	equal(s, "data", members(s, structured.Next())["data"], `{"a":1}`)
	s.sendJSON(object("binary", "1", `"data":{"a":1}`))
	carries(s, binary.Next(), `{"a":1}`)
	s.refusesManifest("delivery: {timeout: PT0S, format: JSON, retryAfterMax: -PT1S}", "delivery.timeout", "delivery.format", "delivery.retryAfterMax")
}

func subscriberStatuses(s *scene) {
	type outcome struct {
		calls int
		dead  bool
	}
	sink, functions := rig.Subscribe(s, nil), map[*watched]outcome{}
	for want, statuses := range map[outcome][]int{
		{1, false}: {200, 201, 202, 204},
		{3, true}:  {404, 408, 409, 429, 500, 503, 600},
		{1, true}:  {304, 400, 401, 403, 410, 413},
	} {
		for _, status := range statuses {
			functions[s.watch(fmt.Sprint("status-", status), failing(status), retrying(2, sinkAt(sink)))] = want
		}
	}
	functions[s.watch("broken", func(http.ResponseWriter, rig.Call) { panic(http.ErrAbortHandler) }, retrying(2, sinkAt(sink)))] = outcome{3, true}
	s.start()
	for function, want := range functions {
		s.send(function.eventType, "")
		if function.exactly(want.calls); want.dead {
			has(s, sink.Next(), "type="+function.eventType)
		}
	}
}

func redirectsAreNotFollowed(s *scene) {
	sink, elsewhere := rig.Subscribe(s, nil), rig.Subscribe(s, nil)
	functions := map[int]*watched{}
	for _, status := range []int{301, 302, 303, 307, 308} {
		functions[status] = s.watch(fmt.Sprint("status-", status),
			answering(status, http.Header{"Location": {elsewhere.URL}}, ""), retrying(2, sinkAt(sink)))
	}
	s.start()
	for status, function := range functions {
		s.send(function.eventType, "data")
		function.exactly(1)
		has(s, sink.Next(), fmt.Sprint("knativeerrorcode=", status))
	}
	equal(s, "the number of requests at the new location", len(elsewhere.Calls()), 0)
}

func backoff(s *scene) {
	const d = 100 * time.Millisecond
	broken := failing(http.StatusInternalServerError)
	linear := s.watch("linear", broken, "delivery: {retry: 3, backoffPolicy: linear, backoffDelay: PT0.1S}")
	exponential := s.watch("exponential", broken, "delivery: {retry: 3, backoffPolicy: exponential, backoffDelay: PT0.1S}")
	// Doubling, these retries would take half a year.
	many := s.watch("many", broken, "delivery: {retry: 34, backoffPolicy: linear, backoffDelay: PT0.001S}")
	s.start()
	s.send("linear", "", "id=same")
	s.send("exponential", large)
	s.send("many", "")
	calls := linear.exactly(4)
	s.waited(calls, d, 2*d, 3*d)
	equal(s, "the events", valuesOf(calls, "id"), "same same same same")
	calls = exponential.exactly(4)
	s.waited(calls, d, 2*d, 4*d)
	refersTo(s, calls[3], large)
	many.exactly(35)
}

func retryAfter(s *scene) {
	const hour, backoffDelay = "3600", time.Millisecond
	asking := func(status int, wait string) handler {
		return answering(status, http.Header{"Retry-After": {wait}}, "")
	}
	functions := map[*watched]time.Duration{
		s.watch("seconds", asking(429, "1"), retrying(1)):                            time.Second,
		s.watch("capped", asking(503, hour), retrying(1, "retryAfterMax: PT0.3S")):   300 * time.Millisecond,
		s.watch("turned-off", asking(503, hour), retrying(1, "retryAfterMax: PT0S")): backoffDelay,
		s.watch("other-status", asking(500, hour), retrying(1)):                      backoffDelay,
		s.watch("unparsable", asking(429, "soon"), retrying(1)):                      backoffDelay,
		s.watch("backoff-wins", asking(429, "0"), "delivery: {retry: 1}"):            200 * time.Millisecond,
		s.watch("date", func(w http.ResponseWriter, call rig.Call) {
			asking(503, call.At.Add(2*time.Second).UTC().Format(http.TimeFormat))(w, call)
		}, retrying(1)): 2 * time.Second,
	}
	s.start()
	for function := range functions {
		s.send(function.eventType, "")
	}
	for function, wait := range functions {
		s.waited(function.exactly(2), wait)
	}
}

func finalFailures(s *scene) {
	broken := failing(http.StatusInternalServerError)
	flakySink, brokenSink := rig.Subscribe(s, atFirst(2, broken)), rig.Subscribe(s, broken)
	s.function("flaky-sink", broken, retrying(2, sinkAt(flakySink)))
	s.function("broken-sink", broken, retrying(2, sinkAt(brokenSink)))
	s.function("no-sink", failing(http.StatusBadGateway), retrying(2))
	s.start()
	for _, name := range []string{"flaky-sink", "broken-sink", "no-sink"} {
		s.send(name, large, "id="+name)
	}
	for _, call := range flakySink.Await(3) {
		carries(s, call, large)
	}
	equal(s, "the event kept", s.deadLetter("broken-sink").Event, "broken-sink")
	equal(s, "the number of requests to the broken sink", len(brokenSink.Calls()), 3)

	letter := s.deadLetter("no-sink")
	equal(s, "the dead letter", fmt.Sprint(letter.Event, letter.Attempts, letter.Status, letter.Size), fmt.Sprint("no-sink", 3, 502, len(large)))
	equal(s, "its retention", letter.Until.Sub(letter.At), 7*24*time.Hour)
	s.awaitLog("no-sink", "dead letter")
}

func errorAttributes(s *scene) {
	sink, complaint := rig.Subscribe(s, nil), strings.Repeat("no?>", 500)
	refusing := s.function("refusing", answering(http.StatusTeapot, nil, complaint), retrying(0, sinkAt(sink)))
	s.function("json", failing(http.StatusTeapot), retrying(0, sinkAt(sink), "format: json"))
	absent := "http://" + rig.FreeAddress(s) + "/path"
	s.objects += rig.Trigger("absent", "absent", absent, retrying(1, sinkAt(sink)))
	s.start()

	s.send("refusing", "data", "id=1", "river=Danube", "datacontenttype=text/plain")
	call := sink.Next()
	has(s, call, "id=1", "source=/test", "river=Danube", "datacontenttype=text/plain", "knativebrokerttl",
		"knativeerrorcode=418", "knativeerrordata="+inBase64(complaint[:768]))
	equal(s, "knativeerrordest", strings.TrimSuffix(call.Attribute("knativeerrordest"), "/"), refusing.URL)
	carries(s, call, "data")

	s.send("absent", "")
	has(s, sink.Next(), "knativeerrordest="+absent, "knativeerrorcode=500")
	s.send("refusing", "", "knativeerrorcode=404", "knativeerrordest=http://earlier")
	has(s, sink.Next(), "knativeerrorcode=404", "knativeerrordest=http://earlier")
	s.send("json", "")
	equal(s, "knativeerrorcode", members(s, sink.Next())["knativeerrorcode"], "418")
}
