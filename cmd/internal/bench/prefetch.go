package bench

import (
	"context"
	"errors"
	"net/http"
	"time"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
)

// The nodes of the prefetch suite. The state and the event come by different links.
const (
	stateHome       = "sat-6"
	predecessorNode = "sat-2"
	consumerNode    = "sat-4"
)

const (
	predecessorStep = "predecessor"
	consumerStep    = "consumer"
	neededState     = "model"
)

// PrefetchCase is one step that needs a named state from another node.
type PrefetchCase struct {
	// Prefetch is false when the predecessor declares no emits, so that its node
	// cannot know what comes next.
	Prefetch bool  `json:"prefetch"`
	Bytes    int64 `json:"bytes"`
	// PredecessorSeconds is how long the step before runs, and WireSeconds the
	// least that the state's transfer can take.
	PredecessorSeconds float64 `json:"predecessorSeconds"`
	WireSeconds        float64 `json:"wireSeconds"`
	// StartedEarly says that the transfer began before the predecessor ended.
	StartedEarly bool `json:"startedEarly"`
	// From the predecessor's end, WaitSeconds run until the state is whole on
	// the step's node, and ReadySeconds until the step has read all of it.
	WaitSeconds  float64 `json:"waitSeconds"`
	ReadySeconds float64 `json:"readySeconds"`
}

func (r *runner) prefetchCases() (cases []PrefetchCase) {
	wire := r.network.route(stateHome, consumerNode).Time(r.StateSize).Seconds()
	// The margin covers the messages that start a transfer, which matter for a small state.
	long := max(1.5*wire, wire+0.25)
	for _, c := range []PrefetchCase{
		{Prefetch: true, PredecessorSeconds: long}, {Prefetch: true, PredecessorSeconds: wire / 2}, {Prefetch: true},
		{PredecessorSeconds: long},
	} {
		c.Bytes, c.WireSeconds = r.StateSize, wire
		cases = append(cases, c)
	}
	return cases
}

// runPrefetch fills in one of prefetchCases.
func (r *runner) runPrefetch(ctx context.Context, c *PrefetchCase) error {
	const workflow = "run"
	l, err := r.startLab(ctx, []string{stateHome, predecessorNode, consumerNode}, nil)
	if err != nil {
		return err
	}
	defer l.Close()
	watch := new(stopwatch)
	url, err := l.Serve(prefetchFunctions(c, watch))
	if err != nil {
		return err
	}
	steps := []lab.Step{
		{Name: predecessorStep, Takes: predecessorStep, URL: url + "/" + predecessorStep, Options: lab.Options{"node": predecessorNode}},
		{Name: consumerStep, Takes: consumerStep, URL: url + "/" + consumerStep, Options: lab.Options{"node": consumerNode, "needs": neededState}},
	}
	if c.Prefetch {
		steps[0].Options["emits"] = consumerStep
	}
	err = l.Apply(r.network.Topology, lab.Workflow{Name: "prefetch", Options: lab.Options{"states": neededState + "=" + stateHome}, Steps: steps})
	if err != nil {
		return err
	}
	publish := event(neededState, workflow, r.payload(c.Bytes))
	publish.Attributes = []string{"statename=" + neededState}
	if err := l.Post(ctx, stateHome, publish); err != nil {
		return err
	}
	if err := l.Post(ctx, predecessorNode, event(predecessorStep, workflow, nil)); err != nil {
		return err
	}
	if err := awaitCalls(ctx, l, len(steps), 1, c.Bytes); err != nil {
		return err
	}

	l.Close()
	notes := l.Notes.Take()
	read, _ := notes.Step(activity.Read, consumerStep)
	fetched, found := notes.State(activity.Fetched, consumerNode, read.Key)
	if !found {
		return errors.New("the node did not tell when the named state arrived")
	}
	due := watch.at(workflow, predecessorStep, ended)
	c.StartedEarly = fetched.At.Add(-fetched.Took).Before(due)
	c.WaitSeconds = max(fetched.At.Sub(due), 0).Seconds()
	c.ReadySeconds = watch.at(workflow, consumerStep, readLastByte).Sub(due).Seconds()
	return nil
}

func prefetchFunctions(c *PrefetchCase, watch *stopwatch) http.Handler {
	functions := http.NewServeMux()
	functions.Handle("/"+predecessorStep, sdk.Handler(func(ctx context.Context, in *sdk.Input, out *sdk.Output) error {
		select {
		case <-time.After(time.Duration(c.PredecessorSeconds * float64(time.Second))):
		case <-ctx.Done():
			return ctx.Err()
		}
		watch.mark(workflowOf(in), predecessorStep, ended)
		return out.Emit(sdk.Event{Type: consumerStep})
	}))
	functions.Handle("/"+consumerStep, sdk.Handler(func(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
		needed, err := in.Named(neededState)
		if err == nil {
			err = readWhole(needed, c.Bytes)
		}
		watch.mark(workflowOf(in), consumerStep, readLastByte)
		return err
	}))
	return functions
}
