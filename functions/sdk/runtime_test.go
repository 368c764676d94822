package sdk_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/fusion"
)

// With Triggers for /shout and /archive that follow each other, both steps run in one call.
func ExampleRuntime() {
	archive := func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
		return out.Forward(sdk.Event{Type: "text.archived"})
	}
	if err := sdk.ListenAndServe(context.Background(), sdk.Runtime{"/shout": shout, "/archive": archive}); err != nil {
		log.Fatal(err)
	}
}

func ofType(eventType string) filter.Spec {
	return filter.Spec{Attributes: map[string]string{"type": eventType}}
}

func step(name, eventType string, needs ...string) fusion.Step {
	return fusion.Step{Trigger: name, Path: "/" + name, Filter: ofType(eventType), Needs: needs}
}

// chain plans a on start, b on x and c on y.
func chain() *fusion.Plan {
	return &fusion.Plan{Steps: []fusion.Step{step("a", "start"), step("b", "x"), step("c", "y")}, Emits: []string{"x", "y"}}
}

func with(e sdk.Event, name, value string) sdk.Event {
	e.Attributes = map[string]string{name: value}
	return e
}

func TestFusedCall(t *testing.T) {
	fail := func(err error) sdk.Handler {
		return func(_ context.Context, _ *sdk.Input, out *sdk.Output) error {
			return errors.Join(out.Emit(text("y", "dropped")), err)
		}
	}
	release := make(chan struct{})
	defer close(release)
	type plan = *fusion.Plan
	for name, test := range map[string]struct {
		handlers sdk.Runtime
		change   func(plan)
		want     []string
	}{
		"data between steps is omitted": {
			want: []string{"x a 0 (omitted) b 200", "y b 1 (omitted) c 200", "z c 2 (data)"},
		},
		"passing on": {
			handlers: sdk.Runtime{"/a": forward("x"), "/b": forward("y"), "/c": forward("z")},
			change:   func(p plan) { p.Emits = []string{"y"} },
			want:     []string{"x a 0 (data) b 200", "y b 1 (omitted) c 200", "z c 2 (data)"},
		},
		"passing on to no step is by reference": {
			handlers: sdk.Runtime{"/a": forward("other")},
			want:     []string{"other (reference)"},
		},
		"a Trigger outside gets the data": {
			change: func(p plan) { p.Outside = []filter.Spec{ofType("y")} },
			want:   []string{"x a 0 (omitted) b 200", "y b 1 (data) c 200", "z c 2 (data)"},
		},
		"a filter does not pass": {
			change: func(p plan) { p.Steps[2].Filter.Attributes["subject"] = "other"; p.Emits = nil },
			want:   []string{"x a 0 (data) b 200", "y b 1 (data)"},
		},
		"fan-out with a failure": {
			handlers: sdk.Runtime{"/b": fail(sdk.Permanent(errors.New("no, never"))), "/c": emit()},
			change:   func(p plan) { p.Steps[2].Filter = ofType("x") },
			want:     []string{"x a 0 (data) b 400 no%2C+never c 202"},
		},
		"a panic": {
			handlers: sdk.Runtime{"/c": func(context.Context, *sdk.Input, *sdk.Output) error { panic("oh") }},
			want:     []string{"x a 0 (omitted) b 200", "y b 1 (data) c 500 the+function+panicked%3A+oh"},
		},
		"a step that ignores its timeout": {
			handlers: sdk.Runtime{"/b": func(context.Context, *sdk.Input, *sdk.Output) error { <-release; return nil }},
			change:   func(p plan) { p.Steps[1].TimeoutMillis = 1 },
			want:     []string{"x a 0 (data) b 500 the+step+ran+past+its+timeout+of+1ms"},
		},
		"the called step fails": {
			handlers: sdk.Runtime{"/a": fail(errors.New("busy"))},
			want:     []string{"500 busy"},
		},
		"no handler at the path": {
			change: func(p plan) { p.Steps[1].Path = "/elsewhere" },
			want:   []string{"x (data)"},
		},
		"other spellings of a path": {
			handlers: sdk.Runtime{"d/": emit()},
			change:   func(p plan) { p.Steps[1].Path = "//d" },
			want:     []string{"x a 0 (omitted) b 202"},
		},
		"a loop is left to the node": {
			handlers: sdk.Runtime{"/c": echo("x")},
			want:     []string{"x a 0 (omitted) b 200", "y b 1 (omitted) c 200", "x c 2 (data)"},
		},
		"a publishing run is left to the node": {
			handlers: sdk.Runtime{"/b": emit(text("y", "1"), with(text("y", "2"), "statename", "n"))},
			want:     []string{"x a 0 (data) b 200", "y b 1 (1)", "y b 1 (2)"},
		},
		"an expired event is left to the node": {
			handlers: sdk.Runtime{"/a": emit(with(text("x", "old"), "expirytime", "2001-01-01T00:00:00Z"))},
			want:     []string{"x (old)"},
		},
		"a foreign dataref is left to the node": {
			handlers: sdk.Runtime{"/a": emit(with(sdk.Event{Type: "x"}, "dataref", "https://example.com/x"))},
			want:     []string{"x (reference)"},
		},
		"a filter that does not compile": {
			change: func(p plan) { p.Outside = []filter.Spec{{Filters: []filter.Expression{{}}}} },
			want:   []string{"x (data)"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			node := &mockNode{data: []byte("data"), plan: chain()}
			if test.change != nil {
				test.change(node.plan)
			}
			runtime := sdk.Runtime{"/a": echo("x"), "/b": echo("y"), "/c": echo("z")}
			maps.Copy(runtime, test.handlers)
			got := node.call(t, runtime)
			got.want(t, test.want...)
			if node.reads.Load() != 1 || got.header.Get(fusion.RuntimeHeader) != fusion.Version {
				t.Errorf("%d reads, want 1; headers %v", node.reads.Load(), got.header)
			}
		})
	}
}

func TestAChainKeepsInMemoryOnlyThePayloadsThatItStillNeeds(t *testing.T) {
	t.Setenv("TMPDIR", t.TempDir()+"/missing")
	// A call has memory for two of these.
	large := make([]byte, 12<<20)
	emitLarge := func(eventTypes ...string) sdk.Handler {
		return func(_ context.Context, _ *sdk.Input, out *sdk.Output) (err error) {
			for _, eventType := range eventTypes {
				err = errors.Join(err, out.Emit(sdk.Event{Type: eventType, Data: bytes.NewReader(large)}))
			}
			return err
		}
	}
	got := (&mockNode{plan: chain()}).call(t, sdk.Runtime{"/a": emitLarge("x"), "/b": emitLarge("y"), "/c": emitLarge("z")})
	if len(got.events) != 3 || len(got.events[2].data) != len(large) {
		t.Errorf("three steps gave %d events", len(got.events))
	}
	// What is passed on is still needed, so the third payload finds no room.
	got = (&mockNode{plan: chain()}).call(t, sdk.Runtime{"/a": emitLarge("x"), "/b": forward("y"), "/c": emitLarge("z", "z")})
	if len(got.events) != 2 || len(got.events[1].data) != len(large) {
		t.Errorf("three steps, of which the last cannot spool, gave %d events", len(got.events))
	}
}

func TestRuntimeWithoutAPlan(t *testing.T) {
	node := &mockNode{data: []byte("data"), states: map[string]string{"n": "1"}}
	node.call(t, sdk.Runtime{"/a": echo("x"), "/b": echo("y")}).want(t, "x (data)")
	node.call(t, sdk.Runtime{"/a": show("x", "n")}).want(t, "x (w:n:n=1)")
	got := node.call(t, sdk.Runtime{})
	got.want(t, `404 no function at "/a"`)
	if got.header.Get(fusion.RuntimeHeader) != fusion.Version {
		t.Error("the runtime did not announce itself")
	}
}

func TestInnerEventLooksDelivered(t *testing.T) {
	var seen map[string]string
	(&mockNode{plan: chain()}).call(t, sdk.Runtime{
		"/a": emit(sdk.Event{Type: "x", Data: strings.NewReader("new"), Attributes: map[string]string{
			"id": "second", "workflowid": "mine", "knativebrokerttl": "3", "stateparent": "none", "kept": "yes",
			"dataref": "http://node/stale", "statekey": "w:n:stale", "statesize": "1", "fusionref": "http://node/stale",
		}}),
		"/b": func(_ context.Context, in *sdk.Input, _ *sdk.Output) error { seen = in.Attributes(); return nil },
	})
	want := map[string]string{
		"specversion": "1.0", "id": "second", "source": "/a", "type": "x", "causationid": "first", "workflowid": "w",
		"kept": "yes", "knativearrivaltime": seen["knativearrivaltime"],
	}
	if !maps.Equal(seen, want) {
		t.Errorf("the step saw %v, want %v", seen, want)
	}
}

func TestNeedThatHangsOnAnInnerEvent(t *testing.T) {
	plan := chain()
	plan.States, plan.Steps[1].Needs = []string{"unborn"}, []string{"unborn", "sum/{subject}", "{lacking}"}
	node := &mockNode{plan: plan, late: map[string]string{"sum/a b": "7"}}
	node.call(t, sdk.Runtime{
		"/a": emit(sdk.Event{Type: "x", Subject: "a b"}, sdk.Event{Type: "x", Subject: "a b"}, sdk.Event{Type: "x", Subject: "c"}),
		"/b": show("z", "unborn", "sum/a b", "sum/c", ""),
	}).want(t, "x a 0 () b 200", "x a 0 () b 200", "x a 0 () b 200", "z b 1 (w:n:sum/a b=7)", "z b 2 (w:n:sum/a b=7)", "z b 3 ()")
	if node.reads.Load() != 3 {
		t.Errorf("%d reads, want the grouped one and one for each late name", node.reads.Load())
	}
}

// vandal is a writer that overwrites what it is handed.
type vandal struct{ kept []byte }

func (v *vandal) Write(p []byte) (int, error) {
	v.kept = append(v.kept, p...)
	clear(p)
	return len(p), nil
}

func ransack(r io.Reader) string {
	var v vandal
	_, _ = io.Copy(&v, r)
	return string(v.kept)
}

// Every step of a random tree tries all that the SDK offers, and spoils whatever
// it is given. Each must still see exactly its own inputs.
func TestStepReachesOnlyItsOwnInputs(t *testing.T) {
	names := []string{"n0", "n1", "n2", "late", "unborn"}
	probes := append([]string{"joined", "input", fusion.PlanPart, "", "w:n:n0", "N0", "./n0"}, names...)
	rapid.Check(t, func(t *rapid.T) {
		node := &mockNode{
			data: []byte("data for start"), inline: rapid.Bool().Draw(t, "inline"),
			states: map[string]string{"n0": "v-n0", "n1": "v-n1", "n2": "v-n2", "joined": "v-joined"},
			late:   map[string]string{"late": "v-late"},
			plan:   &fusion.Plan{States: []string{"n0", "n1", "n2", "unborn"}},
		}
		var mu sync.Mutex
		seen, want := map[string][]string{}, map[string][]string{}
		runtime := sdk.Runtime{}
		for i := range rapid.IntRange(2, 6).Draw(t, "steps") {
			name, listens := string(rune('a'+i)), "start"
			if i > 0 {
				listens = string(rune('a' + rapid.IntRange(0, i-1).Draw(t, "cause")))
			}
			needs := rapid.SliceOfDistinct(rapid.SampledFrom(names), rapid.ID).Draw(t, "needs")
			node.plan.Steps = append(node.plan.Steps, step(name, listens, needs...))
			want[name] = []string{listens, "data for " + listens}
			for _, probe := range probes {
				if probe != "unborn" && slices.Contains(needs, probe) || probe == "joined" && i == 0 {
					want[name] = append(want[name], "v-"+probe)
				}
			}
			runtime["/"+name] = func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
				attributes := in.Attributes()
				found := []string{in.Attribute("type"), ransack(in)}
				for _, probe := range probes {
					if named, err := in.Named(probe); err == nil {
						found = append(found, ransack(named))
						named.Key = "spoilt"
					}
				}
				for _, hint := range []string{"dataref", "fusionref", "fusionkeys"} {
					attributes["asked for "+hint] = in.Attribute(hint)
				}
				if all := fmt.Sprint(attributes); strings.Contains(all, "http") || strings.Contains(all, "w:n:") || i > 0 && in.Key() != "" {
					found = append(found, all, in.Key())
				}
				mu.Lock()
				seen[name] = found
				mu.Unlock()
				data := []byte("data for " + name)
				defer clear(data)
				defer clear(attributes)
				return out.Emit(sdk.Event{Type: name, Data: bytes.NewReader(data)})
			}
		}
		if got := node.call(t, runtime); got.status != http.StatusOK || !maps.EqualFunc(seen, want, slices.Equal) {
			t.Fatalf("the steps saw\n%q, want\n%q\nin a call that gave\n%s", seen, want, got)
		}
	})
}
