package telemetry

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
)

func scrape(m *Metrics) string {
	recorder := httptest.NewRecorder()
	m.Handler().ServeHTTP(recorder, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return recorder.Body.String()
}

func ofTrigger(kind activity.Kind) *activity.Note {
	return &activity.Note{Kind: kind, Node: "a", Peer: "b", Broker: "ns/b", Trigger: "ns/t", Type: "x", Attempt: 1, Took: time.Second, SLO: time.Millisecond}
}

func TestLabelsAreBoundedAndNothingGoesUncounted(t *testing.T) {
	const events = 20_000
	m := NewMetrics(false)
	for i := range events {
		what := ofTrigger(activity.Attempted)
		what.Type, what.Status = fmt.Sprint("type\xff\"\n", i%997), i%500
		m.Observe(what)
	}
	series, counted := 0, 0
	for line := range strings.Lines(scrape(m)) {
		if strings.HasPrefix(line, "kn_eventing_dispatch_duration_seconds_count") {
			var count int
			_, _ = fmt.Sscan(line[strings.LastIndex(line, " "):], &count)
			series, counted = series+1, counted+count
		}
	}
	if series > (maxTypesOfTrigger+1)*(maxStatuses+1) || counted != events {
		t.Errorf("%d series count %d events", series, counted)
	}
}

func TestATriggersSeriesLastAsLongAsItDoes(t *testing.T) {
	m := NewMetrics(false)
	document := &routes.Document{Triggers: []routes.Trigger{{Namespace: "ns", Name: "t", Subscriber: routes.Destination{URL: "https://f"}}}}
	for _, kind := range []activity.Kind{activity.Attempted, activity.HandedOff, activity.Read, activity.Unread, activity.DeadLettered, activity.Expired} {
		m.Apply(document)
		m.Observe(ofTrigger(kind))
	}
	for _, want := range []string{
		`messaging_destination_name="trigger:t.ns"`, `url_scheme="https"`, `databelt_unread_states_total{trigger="ns/t"} 1`,
		`databelt_expired_total{trigger="ns/t"} 1`, `databelt_dead_letters_total{trigger="ns/t"} 1`,
		`databelt_slo_misses_total{trigger="ns/t"} 1`, `databelt_state_reads_total{locality="remote",trigger="ns/t"} 1`,
	} {
		if !strings.Contains(scrape(m), want) {
			t.Errorf("no %s", want)
		}
	}
	m.Apply(&routes.Document{})
	if text := scrape(m); strings.Contains(text, "ns/t") || strings.Contains(text, "t.ns") {
		t.Errorf("a deleted Trigger is still in:\n%s", text)
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	m := NewMetrics(false)
	if allocations := testing.AllocsPerRun(1000, func() {
		for kind := activity.Accepted; kind <= activity.Expired; kind++ {
			m.Observe(ofTrigger(kind))
		}
		m.Moved("b", 1, 1)
	}); allocations > 0 {
		t.Errorf("%v allocations", allocations)
	}
}
