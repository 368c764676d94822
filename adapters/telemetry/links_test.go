package telemetry

import (
	"context"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/linkview"
)

// wantSeries compares all the series whose names have a prefix.
func wantSeries(t *testing.T, m *Metrics, prefix, want string) {
	t.Helper()
	got := "\n"
	for line := range strings.Lines(scrape(m)) {
		if rest, found := strings.CutPrefix(line, prefix); found {
			got += rest
		}
	}
	if got != want {
		t.Errorf("got%swant%s", got, want)
	}
}

func TestLinksShowWhatIsKnownAndNoMore(t *testing.T) {
	m := NewMetrics(false)
	m.WatchLinks(func(context.Context) []linkview.Link {
		return []linkview.Link{
			{
				Peer: "b", Address: "http://b", State: linkview.Up, Since: time.Unix(1, 5e8), Declared: 800, Measured: 720, RoundTripSeconds: 0.25,
				Counted: time.Unix(2, 0), Closes: time.Unix(3, 0), NextContact: linkview.Contact{Opens: time.Unix(4, 0)}, Through: time.Unix(5, 0),
				Queue: map[string]linkview.Queued{"bulk": {Events: 2, Bytes: 300}},
			},
			{Peer: "c", State: linkview.Down}, {Peer: "c", State: linkview.Down, Declared: 8}, {Peer: "d", State: linkview.Untried},
		}
	})
	wantSeries(t, m, "databelt_link_", `
changed_timestamp_seconds{address="http://b",peer="b"} 1.5
closes_timestamp_seconds{address="http://b",peer="b"} 3
declared_bytes_per_second{address="http://b",peer="b"} 100
measured_bytes_per_second{address="http://b",peer="b"} 90
next_contact_timestamp_seconds{address="http://b",peer="b"} 4
queued_bytes{address="http://b",class="bulk",peer="b"} 300
queued_bytes{address="http://b",class="normal",peer="b"} 0
queued_bytes{address="http://b",class="urgent",peer="b"} 0
queued_events{address="http://b",class="bulk",peer="b"} 2
queued_events{address="http://b",class="normal",peer="b"} 0
queued_events{address="http://b",class="urgent",peer="b"} 0
round_trip_seconds{address="http://b",peer="b"} 0.25
through_timestamp_seconds{address="http://b",peer="b"} 5
up{address="",peer="c"} 0
up{address="http://b",peer="b"} 1
`)
}

func TestCutTransfersAreCounted(t *testing.T) {
	m := NewMetrics(false)
	for _, what := range []activity.Note{
		{Kind: activity.Transferred, Peer: "b", Size: 300, Detail: "cut"},
		{Kind: activity.Transferred, Peer: "b", Size: 100, Detail: "cut"},
		{Kind: activity.Transferred, Peer: "b", Detail: "down"},
		{Kind: activity.Transferred, Peer: "b", Size: 600},
		{Kind: activity.Fetched, Size: 50, Detail: "cut"},
	} {
		m.Observe(&what)
	}
	wantSeries(t, m, "databelt_state_", `
fetched_bytes_total 50
transfer_bytes_total{direction="fetched",outcome="cut",peer="_global"} 50
transfer_bytes_total{direction="sent",outcome="cut",peer="b"} 400
transfer_bytes_total{direction="sent",outcome="whole",peer="b"} 600
transfers_total{direction="fetched",outcome="cut",peer="_global"} 1
transfers_total{direction="sent",outcome="cut",peer="b"} 2
transfers_total{direction="sent",outcome="whole",peer="b"} 1
`)
}
