//go:build linux

package power

import (
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"sync"

	"databelt.dev/databelt/test/internal/rig"
)

// The types of events. The subscriber has a Trigger and a path for each of heldBack, and for look.
const (
	// plain events end at the subscriber.
	plain = "plain"
	// ask events get a reply of type answer.
	ask    = "ask"
	answer = "answer"
	// left and right are the parts of a join.
	left, right = "left", "right"
	join        = "join"
	// count events have the subscriber add their id to the named state tally.
	count = "count"
	tally = "tally"
	// scene events are posted as the next version of the named state of that name.
	scene = "scene"
	// look events have the subscriber read both named states.
	look = "look"
)

// heldBack are the Triggers whose calls the subscriber may leave waiting.
var heldBack = []string{plain, ask, answer, join, count}

// event is one that the test posts. Its workflow is named after the work that it is a part of.
type event struct{ kind, workflow string }

func (e event) id() string { return e.workflow + "." + e.kind }

// data depends on the seed and the id alone, so that the subscriber knows what it should get.
func (e event) data() []byte {
	id := fnv.New64()
	_, _ = id.Write([]byte(e.id()))
	random := rand.New(rand.NewPCG(*seed, id.Sum64()))
	var size int
	switch choice := random.IntN(100); {
	case choice < 35:
		size = 1 + random.IntN(500)
	case choice < 90: // These stay in the queue, and make it grow.
		size = 64<<10 - random.IntN(48<<10)
	case choice < 99:
		size = 64<<10 + random.IntN(600<<10)
	default: // The folder store starts to sync one of this size while it still arrives.
		size = 2<<20 + random.IntN(1<<20)
	}
	return rig.Payload(random.Uint64(), size)
}

// sceneData returns a version of the named state scene, which begins with its number.
func sceneData(version int) []byte {
	return append(fmt.Appendln(nil, version), event{scene, fmt.Sprint(version)}.data()...)
}

// workload gives the senders their events.
type workload struct {
	mu     sync.Mutex
	random *rand.Rand
	made   int
	// unanswered got no 202, and go first. late are the second parts of joins, which often come after a cut.
	unanswered, late []event
}

func (w *workload) next() event {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.unanswered) > 0 {
		return takeFirst(&w.unanswered)
	}
	if w.random.IntN(100) < len(w.late) {
		return takeFirst(&w.late)
	}
	w.made++
	e := event{[]string{plain, plain, ask, left, count}[w.random.IntN(5)], fmt.Sprint("w", w.made)}
	if e.kind == left {
		w.late = append(w.late, event{right, e.workflow})
	}
	return e
}

func takeFirst(events *[]event) event {
	first := (*events)[0]
	*events = (*events)[1:]
	return first
}

func (w *workload) sendAgain(e event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.unanswered = append(w.unanswered, e)
}

// takeRest returns the events that must still be posted for all work so far to finish.
func (w *workload) takeRest() []event {
	w.mu.Lock()
	defer w.mu.Unlock()
	rest := slices.Concat(w.unanswered, w.late)
	w.unanswered, w.late = nil, nil
	return rest
}
