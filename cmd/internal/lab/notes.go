package lab

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
)

// Notes keeps what the nodes tell of their work, until it is taken.
type Notes struct {
	mu   sync.Mutex
	kept Record
	// grown, if set, is closed by the next note.
	grown chan struct{}
}

func (n *Notes) add(what activity.Note) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.kept = append(n.kept, what)
	if n.grown != nil {
		close(n.grown)
		n.grown = nil
	}
}

// Take returns the notes so far, and forgets them.
func (n *Notes) Take() Record {
	n.mu.Lock()
	defer n.mu.Unlock()
	taken := n.kept
	n.kept = nil
	return taken
}

func (n *Notes) since(seen int) (Record, <-chan struct{}) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.grown == nil {
		n.grown = make(chan struct{})
	}
	return n.kept[min(seen, len(n.kept)):], n.grown
}

// DeadLetterError says that a step failed for good.
type DeadLetterError struct{ Step, Reason string }

func (e DeadLetterError) Error() string { return fmt.Sprintf("step %s failed: %q", e.Step, e.Reason) }

// Await waits until count of the notes not yet taken match. A dead letter among
// them ends the wait with a DeadLetterError.
func (n *Notes) Await(ctx context.Context, count int, matches func(activity.Note) bool) error {
	for seen := 0; ; {
		fresh, grown := n.since(seen)
		seen += len(fresh)
		for _, what := range fresh {
			if what.Kind == activity.DeadLettered {
				return DeadLetterError{StepName(what.Trigger), what.Detail}
			}
			if matches(what) {
				count--
			}
		}
		if count <= 0 {
			return nil
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// Record is notes in the order in which they came.
type Record []activity.Note

// Of returns the notes of one workflow.
func (r Record) Of(workflow string) Record {
	return slices.DeleteFunc(slices.Clone(r), func(what activity.Note) bool { return what.Workflow != workflow })
}

// Step returns the first note of a kind about a step.
func (r Record) Step(kind activity.Kind, step string) (activity.Note, bool) {
	return r.first(func(what activity.Note) bool { return what.Kind == kind && StepName(what.Trigger) == step })
}

// State returns a node's first note of a kind about a state, whichever holder its key names.
func (r Record) State(kind activity.Kind, node, key string) (activity.Note, bool) {
	wanted, err := state.ParseKey(key)
	return r.first(func(what activity.Note) bool {
		if err != nil || what.Kind != kind || what.Node != node {
			return false
		}
		its, err := state.ParseKey(what.Key)
		return err == nil && its.ID == wanted.ID
	})
}

func (r Record) first(matches func(activity.Note) bool) (activity.Note, bool) {
	if i := slices.IndexFunc(r, matches); i >= 0 {
		return r[i], true
	}
	return activity.Note{}, false
}
