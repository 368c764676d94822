package lab_test

import (
	"context"
	"errors"
	"io"
	"os"
	"strings"
	"testing"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/cmd/internal/send"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
)

func TestLabDeliversAndLeavesNothing(t *testing.T) {
	for name, redis := range map[string]bool{"folder": false, "redis": true} {
		t.Run(name, func(t *testing.T) {
			if redis {
				testenv.Program(t, lab.RedisProgram)
			}
			temporary := t.TempDir()
			t.Setenv("TMPDIR", temporary)
			ctx, cancel := context.WithTimeout(t.Context(), testenv.Patience)
			defer cancel()
			must := func(err error) {
				t.Helper()
				if err != nil {
					t.Fatal(err)
				}
			}
			l, err := lab.Start(ctx, lab.Config{Nodes: []string{"a", "b"}, Redis: redis})
			must(err)
			defer l.Close()
			url, err := l.Serve(sdk.Handler(func(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
				if data, _ := io.ReadAll(in); string(data) != "good" {
					return sdk.Permanent(errors.New("not good"))
				}
				return nil
			}))
			must(err)
			topology := placement.Topology{Nodes: []placement.Node{{Name: "a"}, {Name: "b"}}, Links: []placement.Link{{From: "a", To: "b", Bandwidth: 1e9}}}
			on := func(node string) lab.Workflow {
				return lab.Workflow{Name: "w", Steps: []lab.Step{{Name: "take", Takes: "t", URL: url, Options: lab.Options{"node": node}}}}
			}
			if err := l.Apply(topology, on("c")); err == nil || !strings.Contains(err.Error(), "step take") {
				t.Errorf("a step on an unknown node gave %v", err)
			}
			must(l.Apply(topology, on("b")))
			deliver := func(data string) error {
				must(l.Post(ctx, "a", send.Request{Type: "t", Workflow: data, Stdin: strings.NewReader(data)}))
				return l.Notes.Await(ctx, 1, func(what activity.Note) bool { return what.Kind == activity.Finished })
			}

			must(deliver("good"))
			if call, _ := l.Notes.Take().Of("good").Step(activity.Attempted, "take"); call.Node != "b" || len(l.Medium.Usage()) != 2 {
				t.Errorf("called on node %q, with links %+v; want b, and both directions used", call.Node, l.Medium.Usage())
			}
			if dead, ok := errors.AsType[lab.DeadLetterError](deliver("bad")); !ok || dead.Step != "take" || !strings.Contains(dead.Reason, "not good") {
				t.Errorf("dead letter: %+v", dead)
			}
			l.Close()
			if left, _ := os.ReadDir(temporary); len(left) > 0 {
				t.Errorf("left behind: %v", left)
			}
		})
	}
}

func TestTableAlignsByCharacters(t *testing.T) {
	var text strings.Builder
	lab.Table{{"LINK", "SIZE", ""}, {"a → b", "1", "met"}}.Print(&text, "lrl")
	if want := "  LINK   SIZE\n  a → b     1  met\n"; text.String() != want {
		t.Errorf("got\n%swant\n%s", &text, want)
	}
}
