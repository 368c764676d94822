package bench

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

const (
	deepestFusion = 5
	fusionRounds  = 5
	fused         = "fused"
	unfused       = "unfused"
)

// FusionCase is a chain of steps on one node, run both ways.
type FusionCase struct {
	Depth   int       `json:"depth"`
	Bytes   int64     `json:"bytes"`
	Fused   FusionRun `json:"fused"`
	Unfused FusionRun `json:"unfused"`
}

// FusionRun has the medians of several workflows.
type FusionRun struct {
	// Calls are those of a whole workflow, the storing of its input included.
	Calls StorageCalls `json:"calls"`
	// Seconds run from the first step's call until the last step's output is
	// stored, and the sink is called with it.
	Seconds float64 `json:"seconds"`
}

func (c FusionCase) saving() float64 { return 1 - c.Fused.Seconds/c.Unfused.Seconds }

// runFusion fills in a case, whose depth and size are set.
func (r *runner) runFusion(ctx context.Context, c *FusionCase) error {
	counter := new(callCounter)
	l, err := r.startLab(ctx, []string{node.DefaultName}, func(s *node.Settings) { s.WrapStore = counter.wrap })
	if err != nil {
		return err
	}
	defer l.Close()
	runtime, steps := r.fusionSteps(c.Depth, c.Bytes)
	url, err := l.Serve(runtime)
	if err != nil {
		return err
	}
	for i := range steps {
		steps[i].URL = url + "/" + steps[i].Name
	}
	// With the default grace time, nothing is freed while calls are being counted.
	if err := l.Apply(placement.Topology{}, lab.Workflow{Name: "fusion", Steps: steps}); err != nil {
		return err
	}

	runs := map[string][]FusionRun{}
	// Taking turns, both ways meet the same noise.
	for round := range fusionRounds {
		for _, way := range []string{fused, unfused} {
			calls := c.Depth + 1
			if way == fused {
				calls = 2
			}
			counter.take()
			if err := l.Post(ctx, node.DefaultName, event(fusionStep(way, 0), fmt.Sprint(way, round), r.payload(c.Bytes))); err != nil {
				return err
			}
			if err := awaitCalls(ctx, l, calls, calls-1, c.Bytes); err != nil {
				return err
			}
			notes := l.Notes.Take()
			first, called := notes.Step(activity.Attempted, fusionStep(way, 0))
			sink, reached := notes.Step(activity.Attempted, fusionStep(way, c.Depth))
			if !called || !reached {
				return fmt.Errorf("the %s steps did not run in %d calls", way, calls)
			}
			took := sink.At.Add(-sink.Took).Sub(first.At.Add(-first.Took))
			runs[way] = append(runs[way], FusionRun{counter.take(), took.Seconds()})
		}
	}
	c.Fused, c.Unfused = medianRun(runs[fused]), medianRun(runs[unfused])
	return nil
}

func fusionStep(way string, i int) string { return way + "-" + stepName(i) }

// fusionSteps returns two chains that differ only in their fusion group. Each
// step reads its input and writes new data of that size. A sink ends each chain,
// so that the last output has to be stored; it reads nothing.
func (r *runner) fusionSteps(depth int, size int64) (runtime sdk.Runtime, steps []lab.Step) {
	runtime = sdk.Runtime{}
	for way, group := range map[string]string{fused: fused, unfused: routes.NoFusion} {
		for i := range depth {
			name, next := fusionStep(way, i), fusionStep(way, i+1)
			steps = append(steps, lab.Step{Name: name, Takes: name, Options: lab.Options{"fusion-group": group, "emits": next}})
			runtime[name] = func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
				if err := readWhole(in, size); err != nil {
					return err
				}
				return out.Emit(sdk.Event{Type: next, ContentType: payloadType, Data: r.payload(size)})
			}
		}
		sink := fusionStep(way, depth)
		steps = append(steps, lab.Step{Name: sink, Takes: sink, Options: lab.Options{"fusion-group": routes.NoFusion}})
		runtime[sink] = func(context.Context, *sdk.Input, *sdk.Output) error { return nil }
	}
	return runtime, steps
}

func medianRun(runs []FusionRun) (median FusionRun) {
	slices.SortFunc(runs, func(a, b FusionRun) int { return cmp.Compare(a.Calls.Total, b.Calls.Total) })
	median.Calls = runs[len(runs)/2].Calls
	slices.SortFunc(runs, func(a, b FusionRun) int { return cmp.Compare(a.Seconds, b.Seconds) })
	median.Seconds = runs[len(runs)/2].Seconds
	return median
}
