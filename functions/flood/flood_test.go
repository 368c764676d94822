package flood_test

import (
	"strings"
	"testing"

	steps "databelt.dev/databelt/functions/flood"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/functions/sdk/sdktest"
	"databelt.dev/databelt/internal/flood"
	"databelt.dev/databelt/internal/flood/render"
	"databelt.dev/databelt/internal/flood/scene"
	"databelt.dev/databelt/internal/testkit/testenv"
)

func run(tb testing.TB, step sdk.Handler, data []byte, named map[string]sdktest.State) []sdktest.Event {
	tb.Helper()
	events, err := sdktest.Run(tb.Context(), step, sdktest.Call{Data: data, Named: named, Attributes: map[string]string{"subject": "drone-7"}})
	if err != nil {
		tb.Fatal(err)
	}
	return events
}

func parse[T flood.Flight | flood.Report | flood.Summary](tb testing.TB, event sdktest.Event, eventType string) *T {
	tb.Helper()
	document, err := flood.Parse[T](event.Data)
	if err != nil || event.Attributes["type"] != eventType || event.Attributes["subject"] != "drone-7" {
		tb.Fatalf("want a %s about drone-7, got %v, error %v", eventType, event.Attributes, err)
	}
	return document
}

// workflow runs the four steps, and returns Alarm's events.
func workflow(tb testing.TB, batch, radar []byte) []sdktest.Event {
	tb.Helper()
	events := []sdktest.Event{{Data: batch}}
	for _, step := range []sdk.Handler{steps.Ingest, steps.Detect, steps.Map, steps.Alarm} {
		events = run(tb, step, events[0].Data, map[string]sdktest.State{"sar": {Data: radar}})
	}
	return events
}

func synthetic(tb testing.TB) (batch, radar []byte) {
	tb.Helper()
	frames, _, err := scene.Frames(1, scene.Centre)
	if err != nil {
		tb.Fatal(err)
	}
	radar, _ = scene.Radar(1)
	return frames.Archive, radar
}

func TestTheStepsFitTogether(t *testing.T) {
	batch, radar := synthetic(t)
	report := parse[flood.Report](t, workflow(t, batch, radar)[1], flood.TypeReport)
	if len(report.People) != 7 || len(report.Dropped) != 2 || report.Water.Status != flood.Mapped || report.Workflow != "test" {
		t.Errorf("report: %+v", report)
	}
	plain, plainErr := render.Picture(report, render.Extras{})
	rich, richErr := render.Picture(report, render.Extras{Radar: radar, Frames: batch})
	if plainErr != nil || richErr != nil || len(rich) <= len(plain) {
		t.Errorf("pictures of %d and %d bytes, errors %v and %v", len(plain), len(rich), plainErr, richErr)
	}
}

const onePerson = `{"version": 1, "frames": [{"name": "a", "width": 100, "height": 100,
	"pose": {"latitude": 1, "longitude": 2, "altitude": 50, "fov": 74}, "boxes": [{"x": 45, "y": 45, "width": 10, "height": 10}]}]}`

func TestMapKeepsThePeopleWhenItHasNoScene(t *testing.T) {
	for status, named := range map[string]map[string]sdktest.State{flood.NoScene: nil, flood.Unreadable: {"sar": {Data: []byte("<html>")}}} {
		flight := parse[flood.Flight](t, run(t, steps.Map, []byte(onePerson), named)[0], flood.TypeMapped)
		if water := flight.Water; water.Status != status || water.Detail == "" || water.Fraction != nil || len(flight.Frames[0].Boxes) != 1 {
			t.Errorf("want %q, got %+v", status, water)
		}
	}
}

func TestAlarmBuildsOnTheVersionThatItRead(t *testing.T) {
	var named map[string]sdktest.State
	for i, parent := range []string{sdk.NoParent, "w:cloud:1"} {
		events := run(t, steps.Alarm, []byte(onePerson), named)
		summary, report := parse[flood.Summary](t, events[0], flood.TypeSummary), parse[flood.Report](t, events[1], flood.TypeReport)
		if a := events[0].Attributes; a["statename"] != "summary" || a["stateparent"] != parent || summary.People != i+1 || report.Totals != summary.Totals {
			t.Errorf("update %d: attributes %v, summary %+v, report %+v", i, a, summary, report)
		}
		named = map[string]sdktest.State{"summary": {Key: "w:cloud:1", Data: events[0].Data}}
	}
}

func TestBadDataIsNotRetried(t *testing.T) {
	for want, c := range map[string]struct {
		step sdk.Handler
		call sdktest.Call
	}{
		"want a JPEG":          {steps.Ingest, sdktest.Call{Data: []byte("text")}},
		"Ingest's output":      {steps.Detect, sdktest.Call{Data: []byte("\xff\xd8\xff")}},
		"not a flood document": {steps.Map, sdktest.Call{Data: []byte("text")}},
		"outside its":          {steps.Map, sdktest.Call{Data: []byte(strings.Replace(onePerson, "45", "1e300", 1))}},
		"summary: the document has version 2": {steps.Alarm, sdktest.Call{
			Data: []byte(onePerson), Named: map[string]sdktest.State{"summary": {Data: []byte(`{"version": 2}`)}},
		}},
	} {
		if _, err := sdktest.Run(t.Context(), c.step, c.call); !sdk.IsPermanent(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want a permanent one with %q", err, want)
		}
	}
}

func BenchmarkWorkflow(b *testing.B) {
	b.Run("synthetic", func(b *testing.B) {
		batch, radar := synthetic(b)
		for b.Loop() {
			workflow(b, batch, radar)
		}
	})
	b.Run("real", func(b *testing.B) {
		radar, centre, err := flood.LoadRadar(testenv.Data(b, "flood", "sar", "India_900498_S1Hand.tif"))
		if err != nil {
			b.Fatal(err)
		}
		batch, err := flood.PackFolder(b.Context(), testenv.Data(b, "flood", "frames"), centre)
		if err != nil {
			b.Fatal(err)
		}
		for b.Loop() {
			workflow(b, batch.Archive, radar)
		}
	})
}
