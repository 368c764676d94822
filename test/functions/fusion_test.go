package functions_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// trial is one run of a workflow, on a Broker of its own.
type trial struct {
	workflow
	name string
	end  *sink

	mu        sync.Mutex
	sightings []string
	// attributes are all that the steps saw of each event, less the clock's.
	attributes []string
	// inner counts the runs of steps in a call that was made to another.
	inner int
}

type calledPath struct{}

func (tr *trial) handler(index int) sdk.Handler {
	s, path := tr.Steps[index], fmt.Sprint("/s", index)
	return func(ctx context.Context, in *sdk.Input, out *sdk.Output) error {
		data, err := io.ReadAll(in)
		if err != nil {
			return err
		}
		seen := sighting(path, in.Attribute("id"), in.Attribute("type"), in.Attribute("colour"), data)
		attributes := in.Attributes()
		attributes["knativearrivaltime"] = fmt.Sprint(attributes["knativearrivaltime"] != "")
		attributes["workflowid"] = fmt.Sprint(attributes["workflowid"] == tr.name)
		delete(attributes, "traceparent")
		tr.mu.Lock()
		again := slices.Contains(tr.sightings, seen)
		tr.sightings = append(tr.sightings, seen)
		tr.attributes = append(tr.attributes, fmt.Sprint(path, attributes))
		if ctx.Value(calledPath{}) != path {
			tr.inner++
		}
		tr.mu.Unlock()

		// Emitting comes first, to show that a failing step's events are dropped.
		for j, e := range s.Emits {
			next := sdk.Event{Type: fmt.Sprint("t", e.Type), Attributes: values{
				"id": childID(in.Attribute("id"), index, j), "colour": e.Colour, "workflowid": "overridden",
			}}
			if e.Size == passOn {
				err = errors.Join(err, out.Forward(next))
			} else {
				next.Data = bytes.NewReader(e.dataFrom(data))
				err = errors.Join(err, out.Emit(next))
			}
		}
		switch {
		case s.Fault == "permanent":
			return sdk.Permanent(errors.New("never"))
		case s.Fault == "once" && !again:
			return errors.New("not yet")
		case s.Fault == "always":
			panic("always")
		}
		return err
	}
}

// manifests serves the steps and returns their Broker and Triggers.
func (tr *trial) manifests(t *testing.T, group string) string {
	runtime := sdk.Runtime{}
	for i := range tr.Steps {
		runtime[fmt.Sprint("/s", i)] = tr.handler(i)
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		runtime.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), calledPath{}, r.URL.Path)))
	}))
	t.Cleanup(server.Close)

	text := broker(tr.name, values{"threshold": fmt.Sprint(threshold, "B")}, tr.end)
	for i, s := range tr.Steps {
		emits := map[string]bool{}
		for _, e := range s.Emits {
			emits[fmt.Sprint("t", e.Type)] = true
		}
		options := values{"fusion-group": group, "emits": strings.Join(slices.Sorted(maps.Keys(emits)), ",")}
		if s.Outside {
			options["fusion-group"] = "none"
		}
		filter := fmt.Sprintf("type = 't%d'", s.Listens)
		if s.Colour != "" {
			filter += fmt.Sprintf(" AND colour = '%s'", s.Colour)
		}
		text += trigger(tr.name, fmt.Sprint(tr.name, "-", i), filter, fmt.Sprint(server.URL, "/s", i), options)
	}
	for _, watched := range tr.Watched {
		text += trigger(tr.name, fmt.Sprint(tr.name, "-watcher-", watched), fmt.Sprintf("type = 't%d'", watched),
			tr.end.url+"/watcher", values{"payload": "data"})
	}
	return text
}

func (tr *trial) seen() []string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	sightings := slices.Clone(tr.sightings)
	for _, e := range tr.end.of(tr.name) {
		sightings = append(sightings, sighting(e.path, e.Get("id"), e.Get("type"), e.Get("colour"), e.data))
	}
	return sightings
}

// Each random workflow runs twice on a real node, and both runs must give what a
// model says: the same runs of steps, retries, watched events and dead letters.
func TestFusedAndUnfusedGiveTheSameEvents(t *testing.T) {
	defer slog.SetDefault(slog.Default())
	slog.SetDefault(slog.New(slog.DiscardHandler)) // Steps panic on purpose.
	rapid.Check(t, func(rt *rapid.T) {
		w := workflows.Draw(rt, "workflow")
		if !t.Run("", func(t *testing.T) { compareTrials(t, w) }) {
			rt.Fatalf("%+v", w)
		}
	})
}

func compareTrials(t *testing.T, w workflow) {
	end := startSink(t)
	fused, unfused := &trial{workflow: w, name: "fused", end: end}, &trial{workflow: w, name: "unfused", end: end}
	data := bytes.Repeat([]byte("x"), w.Size)
	want := w.expect("first", 0, "red", data)
	n := rig.Single(t, rig.Options{
		InProcess: true, Manifests: fused.manifests(t, "group") + unfused.manifests(t, "none"),
		// Syncing a folder would take most of the time.
		Configure: func(_ *rig.Node, settings *node.Settings) { settings.Backend = memstore.New().Open() },
	})
	for _, tr := range []*trial{fused, unfused} {
		post(t, n.URL+"/default/"+tr.name, values{"type": "t0", "id": "first", "colour": "red", "workflowid": tr.name}, data)
	}
	testenv.Eventually(t, func() error {
		for _, tr := range []*trial{fused, unfused} {
			if got := tr.seen(); len(got) < len(want) {
				return fmt.Errorf("%s:\n%s\nwant:\n%s", tr.name, lines(got), lines(want))
			}
		}
		return nil
	})
	// The node finishes its deliveries first, so that one too many would show.
	// Stop would also wait five seconds for any connection that a function has opened and not used.
	n.Inside.Drain(t.Context())
	for _, tr := range []*trial{fused, unfused} {
		if got := tr.seen(); lines(got) != lines(want) {
			t.Errorf("%s:\n%s\nwant:\n%s", tr.name, lines(got), lines(want))
		}
	}
	if lines(fused.attributes) != lines(unfused.attributes) {
		t.Errorf("fused, the steps saw:\n%s\nunfused:\n%s", lines(fused.attributes), lines(unfused.attributes))
	}
	if fused.inner == 0 || unfused.inner != 0 {
		t.Errorf("%d steps ran inside another's call when fused, and %d when unfused", fused.inner, unfused.inner)
	}
}
