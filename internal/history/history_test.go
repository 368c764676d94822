package history

import (
	"fmt"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"pgregory.net/rapid"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/routes"
)

func tell(h *History, what activity.Note) {
	what.At = time.Now()
	h.Observe(&what)
}

func TestANoteComesBackAsItWas(t *testing.T) {
	text := rapid.StringOfN(rapid.Rune().Filter(func(r rune) bool { return r != '/' }), 0, 100, -1)
	rapid.Check(t, func(t *rapid.T) {
		want := activity.Note{Kind: activity.Attempted, At: time.Unix(0, rapid.Int64().Draw(t, "at")), Size: rapid.Int64().Draw(t, "size"), Attempt: 3, Status: 503, Took: 1, Waited: -2, SLO: 3}
		for _, field := range []*string{&want.Workflow, &want.Event, &want.Type, &want.Broker, &want.Trigger, &want.Peer, &want.Key, &want.Detail} {
			*field = text.Draw(t, "text")
		}
		for range rapid.IntRange(0, 4).Draw(t, "attributes") {
			want.Attributes = append(want.Attributes, event.Attribute{Name: text.Draw(t, "name"), Value: text.Draw(t, "value"), Kind: event.Integer})
		}
		h := New(0)
		h.Observe(&want)
		if got, _ := h.Workflow(want.Workflow, "", 10); len(got) != 1 || got[0].Altered || !reflect.DeepEqual(got[0].Note, want) {
			t.Fatalf("got %+v\nwant %+v", got, want)
		}
	})
}

func TestAHugeNoteIsShortenedAndStillFound(t *testing.T) {
	h, huge := New(0), strings.Repeat("x", 1<<20)
	what := activity.Note{Kind: activity.Accepted, Workflow: "w", Event: huge, Type: huge, Broker: huge, Trigger: huge, Peer: huge, Key: huge, Detail: huge}
	for range 1000 {
		what.Attributes = append(what.Attributes, event.Text("name", huge[:2000]))
	}
	tell(h, what)
	if entries, _ := h.Workflow("w", "", 10); len(entries) != 1 || !entries[0].Altered || len(h.WithEvent(huge, 1)) != 1 {
		t.Errorf("%d entries", len(entries))
	}
}

func TestTheOldestGoFirstAndSetbacksOutlastHealthyTraffic(t *testing.T) {
	h := New(8 * segmentSize)
	tell(h, activity.Note{Kind: activity.Accepted, Workflow: "old", Event: "e"})
	tell(h, activity.Note{Kind: activity.DeadLettered, Workflow: "old", Event: "e"})
	start := time.Now()
	for i := range 50_000 {
		tell(h, activity.Note{Kind: activity.Finished, Workflow: fmt.Sprint("w", i), Event: "e"})
	}
	if entries, _ := h.Workflow("old", "", 10); len(entries) != 1 || entries[0].Kind != activity.DeadLettered {
		t.Errorf("%+v", entries)
	}
	if recent := h.Recent(2); len(recent) != 2 || recent[0].Workflow != "w49999" || recent[1].Workflow != "w49998" {
		t.Errorf("%+v", recent)
	}
	held := 0
	for _, s := range append(h.routine.segments, h.setbacks.segments...) {
		held += cap(s.records)
	}
	if held > 8*segmentSize || h.Since().Before(start) {
		t.Errorf("holds %d bytes, whole since %s", held, h.Since())
	}
}

func TestALongWorkflowIsCutButNotTheEventAskedFor(t *testing.T) {
	h := New(1 << 20)
	for i := range 100 {
		tell(h, activity.Note{Kind: activity.Accepted, Workflow: "w", Event: fmt.Sprint(i)})
	}
	entries, cut := h.Workflow("w", "7", 10)
	if !cut || len(entries) != 11 || entries[0].Event != "7" || entries[1].Event != "90" {
		t.Errorf("cut %t: %+v", cut, entries)
	}
}

func TestReadersMeetOnlyWholeRecordsWhileWritersWrapAround(t *testing.T) {
	h := New(0)
	var writing sync.WaitGroup
	for range 4 {
		writing.Go(func() {
			for i := range 5000 {
				tell(h, activity.Note{Kind: activity.Read, Workflow: "w", Size: int64(i % 50), Detail: strings.Repeat("d", i%50)})
			}
		})
	}
	for range 30 {
		for _, e := range h.Workflows([]string{"w"}, 1000)["w"] {
			if len(e.Detail) != int(e.Size) {
				t.Errorf("%+v", e)
			}
		}
	}
	writing.Wait()
}

type filters struct{ reason string }

func (f *filters) Unmatched(event.Attributes) map[string]string {
	return map[string]string{"t": f.reason}
}

func TestOnlyTheLatestFiltersAreKept(t *testing.T) {
	h := New(0)
	for i := range keptVersions + 1 {
		tell(h, activity.Note{Kind: activity.Accepted, Workflow: "w", Broker: "default/b", Filters: &filters{fmt.Sprint(i)}})
	}
	entries, _ := h.Workflow("w", "", 10)
	if h.Unmatched(entries[0]) != nil || h.Unmatched(entries[1])["t"] != "1" {
		t.Errorf("%v, %v", h.Unmatched(entries[0]), h.Unmatched(entries[1]))
	}
	if h.Apply(&routes.Document{}); h.Unmatched(entries[1]) != nil {
		t.Error("a deleted Broker's filters are kept")
	}
}

func TestATransferIsInFlightUntilItEnds(t *testing.T) {
	h, sent := New(0), activity.Note{Kind: activity.Sending, Node: "a", Peer: "b", Key: "k"}
	tell(h, sent)
	if flights := h.Flights(time.Now().Add(time.Hour)); len(flights) != 1 || flights[0].To != "b" {
		t.Errorf("%+v", flights)
	}
	sent.Kind = activity.Transferred
	for range 2 * maxFlights {
		tell(h, sent)
	}
	if later, all := h.Flights(time.Now().Add(time.Hour)), h.Flights(time.Time{}); len(later) != 0 || len(all) != maxFlights {
		t.Errorf("%d later, %d in all", len(later), len(all))
	}
}

func TestStatus(t *testing.T) {
	type step struct {
		kind          activity.Kind
		event, detail string
	}
	accepted, elected, dead := step{activity.Accepted, "e", ""}, step{activity.Elected, "e", ""}, step{activity.DeadLettered, "e", "400"}
	finished, part := step{activity.Finished, "e", ""}, step{activity.Joined, "first", "second"}
	for name, test := range map[string]struct {
		steps []step
		want  string
	}{
		"no Trigger":         {[]step{accepted}, "unmatched"},
		"published":          {[]step{{activity.Accepted, "e", "name"}}, "done"},
		"queued":             {[]step{accepted, elected}, "running"},
		"read afterwards":    {[]step{elected, finished, {activity.Read, "e", ""}}, "done"},
		"dead":               {[]step{elected, dead}, "failed"},
		"replayed":           {[]step{dead, {activity.Replayed, "e", "id"}}, "running"},
		"mended":             {[]step{dead, {activity.Replayed, "e", "id"}, finished}, "done"},
		"dropped":            {[]step{dead, {activity.Finished, "e", "dropped"}}, "failed"},
		"too old":            {[]step{accepted, elected, {activity.Expired, "e", "old"}}, "expired"},
		"one of two too old": {[]step{finished, {activity.Expired, "other", "old"}}, "expired"},
		"too old in a join":  {[]step{part, {activity.Expired, "first", "old"}}, "expired"},
		"too old for a join": {[]step{part, {activity.Expired, "e", "old"}}, "running"},
		"half a join":        {[]step{part}, "running"},
		"a repeated part":    {[]step{part, {activity.Finished, "again", activity.RepeatedPart}}, "running"},
		"a join":             {[]step{part, {activity.Joined, "e", ""}, finished}, "done"},
		"a join timed out":   {[]step{part, {activity.DeadLettered, "first", "late"}}, "failed"},
		"forwarded to none":  {[]step{accepted, elected, {activity.Forwarded, "e", ""}}, "unknown"},
	} {
		var entries []Entry
		for _, s := range test.steps {
			entries = append(entries, Entry{Note: activity.Note{Kind: s.kind, Event: s.event, Detail: s.detail, Trigger: "t", At: time.Unix(10, 0)}})
		}
		if got := Count("a", entries, time.Time{}).Status(); got != test.want {
			t.Errorf("%s: %s, want %s", name, got, test.want)
		}
		if got := Count("a", entries, time.Unix(11, 0)).Status(); test.want == "running" && got != "unknown" {
			t.Errorf("%s, before the record is whole: %s", name, got)
		}
	}
}

func TestRecordingAllocatesNothing(t *testing.T) {
	h := New(0)
	what := activity.Note{Kind: activity.Accepted, Workflow: "w", Event: "e", Filters: &filters{}, Attributes: event.Attributes{event.Text("source", "/test")}}
	if allocations := testing.AllocsPerRun(10_000, func() { tell(h, what) }); allocations > 0 {
		t.Errorf("%v allocations for each note", allocations)
	}
}
