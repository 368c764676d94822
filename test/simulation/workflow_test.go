package simulation

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

// successors is the workflow graph of testdata/cluster.yaml. Its steps are the
// Triggers, and the dead-letter sink of one.
var successors = map[string][]string{
	"relay": {"keep"},
	"first": {"second"}, "second": {"pass"}, "pass": {"archive"},
	"north": {"join"}, "south": {"join"}, "join": {"tally"}, "tally": {"count"},
	"reject": {"sink"},
}

// stepsOf returns the steps that must follow from an event of this type.
func stepsOf(kind string) []string {
	switch kind {
	case "fan":
		return append(stepsFrom("north"), "south")
	case "refuse":
		return append(stepsFrom("reject"), "audit")
	}
	return stepsFrom(kind)
}

// stepsFrom returns a step and all that depend on it.
func stepsFrom(step string) []string {
	steps := []string{step}
	for _, next := range successors[step] {
		steps = append(steps, stepsFrom(next)...)
	}
	return steps
}

func isReplicated(step string) bool { return step == "relay" || step == "keep" }

// workflow is one posted event and what has come of it.
type workflow struct {
	number int
	id     string
	// kind is the event's type.
	kind string
	// node is the index of the node that it is sent to first, at this time of its round.
	node int
	at   time.Duration
	size int
	// think is how long each of its calls takes, and flaky a step whose first call fails.
	think time.Duration
	flaky string
	// name is the named state that its tally updates.
	name string
	// previous is the event before it in its order.
	previous *workflow
	accepted chan struct{}

	// The rest is guarded by the run's lock.

	began time.Time
	// called has the steps that were ever called, and done those that got the right data and did their work.
	called, done []string
	// excused has the steps that a lost store may have taken with it.
	excused []string
	// replayed is set once its dead letter was replayed, from when audit takes it.
	replayed     bool
	joinTimeouts int
	// parent is the version on which its update last built.
	parent string
	risks
	notes []*activity.Note
}

// noise is where payloads come from, so that making and checking one costs nothing.
var noise = storetest.Payload(3 * state.ChunkSize)

func (w *workflow) payload() []byte {
	start := w.number * 7919 % (len(noise) - w.size)
	return noise[start : start+w.size]
}

func (w *workflow) isDone(step string) bool { return slices.Contains(w.done, step) }

func (w *workflow) isExcused(step string) bool { return slices.Contains(w.excused, step) }

// owed returns the steps that the cluster has yet to run.
func (w *workflow) owed() []string {
	return slices.DeleteFunc(stepsOf(w.kind), func(step string) bool { return w.isDone(step) || w.isExcused(step) })
}

func (w *workflow) String() string {
	return fmt.Sprintf("workflow %s (%s, %d bytes; done: %s; excused: %s)", w.id, w.kind, w.size, strings.Join(w.done, " "), strings.Join(w.excused, " "))
}
