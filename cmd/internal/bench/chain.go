package bench

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
)

const (
	// warmUp is a workflow that opens the connections, and is not measured.
	warmUp     = "warm-up"
	warmUpSize = 128 << 10
)

// chainNodes has the node of each step.
var chainNodes = []string{"sat-1", "sat-2", "sat-4", "sat-5"}

func stepName(i int) string { return fmt.Sprint("step-", i+1) }

// runChain fills in a case, whose policy, size and count of workflows are set.
func (r *runner) runChain(ctx context.Context, c *ChainCase) error {
	l, err := r.startLab(ctx, r.network.names(), nil)
	if err != nil {
		return err
	}
	defer l.Close()
	watch, functions := new(stopwatch), http.NewServeMux()
	url, err := l.Serve(functions)
	if err != nil {
		return err
	}
	workflow := lab.Workflow{Name: "chain", Options: lab.Options{"policy": string(c.Policy), "slo": r.SLO.String(), "grace": "1s"}}
	for i, node := range chainNodes {
		name := stepName(i)
		step := lab.Step{Name: name, Takes: name, URL: url + "/" + name, Options: lab.Options{"node": node}}
		if i+1 < len(chainNodes) {
			step.Options["emits"] = stepName(i + 1)
		}
		workflow.Steps = append(workflow.Steps, step)
		functions.Handle("/"+name, watch.watch(name, r.chainStep(i, c.Bytes, watch)))
	}
	if err := l.Apply(r.network.Topology, workflow); err != nil {
		return err
	}
	if err := runWorkflows(ctx, l, []string{warmUp}, warmUpSize); err != nil {
		return err
	}
	l.Notes.Take()
	l.Medium.Reset()

	workflows := make([]string, c.Workflows)
	for i := range workflows {
		workflows[i] = fmt.Sprint("run-", i+1)
	}
	started := time.Now()
	if err := runWorkflows(ctx, l, workflows, c.Bytes); err != nil {
		return err
	}
	usage := l.Medium.Usage()
	// A transfer's note may come just after its last byte was read. Closing waits for it.
	l.Close()
	handoffs, err := traceHandoffs(workflows, watch, l.Notes.Take())
	if err == nil {
		c.measure(r.network, r.SLO, started, handoffs, usage)
	}
	return err
}

// chainStep reads its whole input before it writes. The first step has none to
// read, and the last writes nothing.
func (r *runner) chainStep(i int, size int64, watch *stopwatch) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		size := size
		if workflowOf(in) == warmUp {
			size = warmUpSize
		}
		if i > 0 {
			if err := readWhole(in, size); err != nil {
				return err
			}
			watch.mark(workflowOf(in), stepName(i), readLastByte)
		}
		if i+1 == len(chainNodes) {
			return nil
		}
		return out.Emit(sdk.Event{Type: stepName(i + 1), ContentType: payloadType, Data: r.payload(size)})
	}
}

// runWorkflows starts them all at once, and waits for their ends.
func runWorkflows(ctx context.Context, l *lab.Lab, workflows []string, size int64) error {
	var posts errgroup.Group
	for _, workflow := range workflows {
		posts.Go(func() error { return l.Post(ctx, chainNodes[0], event(stepName(0), workflow, nil)) })
	}
	if err := posts.Wait(); err != nil {
		return err
	}
	calls := len(workflows) * len(chainNodes)
	return awaitCalls(ctx, l, calls, calls-len(workflows), size*int64(calls))
}

// traceHandoffs returns those of each workflow, in order.
func traceHandoffs(workflows []string, watch *stopwatch, notes lab.Record) (all []handoff, err error) {
	for _, workflow := range workflows {
		notes := notes.Of(workflow)
		for i := 1; i < len(chainNodes); i++ {
			h := handoff{
				producer: chainNodes[i-1], consumer: chainNodes[i], last: i+1 == len(chainNodes),
				written: watch.at(workflow, stepName(i-1), wroteFirstByte), read: watch.at(workflow, stepName(i), readLastByte),
			}
			read, _ := notes.Step(activity.Read, stepName(i))
			key, err := state.ParseKey(read.Key)
			stored, found := notes.State(activity.Stored, key.Node, read.Key)
			if err != nil || !found {
				return nil, fmt.Errorf("the nodes did not tell where the input of %s was stored in workflow %s", stepName(i), workflow)
			}
			h.holder, h.stored, h.readFrom = key.Node, stored.At, h.consumer
			if fetched, found := notes.State(activity.Fetched, h.consumer, read.Key); found {
				h.readFrom = fetched.Peer
			}
			all = append(all, h)
		}
	}
	return all, nil
}
