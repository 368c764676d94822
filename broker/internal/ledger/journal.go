package ledger

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

const (
	// maxBatchBytes keeps a merged commit from stalling the store.
	maxBatchBytes = 4 << 20
	// A deferrable change waits so long for another commit to join, or until so many wait.
	maxDeferral = 5 * time.Millisecond
	maxDeferred = 32
	// maxKeptOps bounds the memory that is reused from one merged commit to the next.
	maxKeptOps = 1024
)

// change is a set of ops that take effect together.
type change struct {
	ops                       []queue.Op
	allowWhenFull, deferrable bool
	// known has what some of the places that it changes cost now, and events those that its entries refer to.
	known  []prior
	events []source
	// slots are those that its staged entries take.
	slots map[string]bits
	// done, if set, is told the outcome before commit returns, with each Append's
	// Seq filled in. Changes are told one at a time, in the store's order.
	done func(error)
}

// journal merges concurrent commits into one call to the store. A lone commit goes
// at once, on its caller's goroutine. Those that arrive meanwhile go together in the next call.
type journal struct {
	store func(*change) error

	mu      sync.Mutex
	busy    bool
	waiting []*request
	// timer is set while deferrable changes wait for a leader.
	timer *time.Timer
	// merged is reused by whoever leads.
	merged []queue.Op
}

type request struct {
	change
	err error
	// turn gets true when the request is to lead the next batch, and false when
	// another has committed it.
	turn chan bool
}

// commit applies the change. It takes no context: a batch is many callers' work,
// and none of them may cancel it for the rest.
func (j *journal) commit(c change) error {
	own := &request{change: c}
	j.mu.Lock()
	if j.busy || own.deferrable {
		own.turn = make(chan bool, 1)
		j.waiting = append(j.waiting, own)
		j.appoint(false)
		j.mu.Unlock()
		if lead := <-own.turn; !lead {
			return own.err
		}
		j.mu.Lock()
	} else {
		// A leader comes first, so that it is in its own batch.
		j.busy, j.waiting = true, slices.Insert(j.waiting, 0, own)
	}
	batch := j.takeBatch()
	j.mu.Unlock()

	j.write(batch)
	for _, r := range batch {
		if r.done != nil {
			r.done(r.err)
		}
		if r != own {
			r.turn <- false
		}
	}

	j.mu.Lock()
	j.busy = false
	j.appoint(false)
	j.mu.Unlock()
	return own.err
}

// appoint makes the first waiting request the leader, unless there is one or all can wait.
func (j *journal) appoint(overdue bool) {
	switch {
	case j.busy || len(j.waiting) == 0:
	case overdue || len(j.waiting) >= maxDeferred || slices.ContainsFunc(j.waiting, func(r *request) bool { return !r.deferrable }):
		j.busy = true
		j.waiting[0].turn <- true
	case j.timer == nil:
		j.timer = time.AfterFunc(maxDeferral, func() {
			j.mu.Lock()
			defer j.mu.Unlock()
			j.appoint(true)
		})
	}
}

func (j *journal) takeBatch() []*request {
	if j.timer != nil {
		j.timer.Stop()
		j.timer = nil
	}
	count, size := 0, 0
	for ; count < len(j.waiting) && size < maxBatchBytes; count++ {
		for _, op := range j.waiting[count].ops {
			size += len(op.Value)
		}
	}
	batch := j.waiting[:count:count]
	j.waiting = append([]*request(nil), j.waiting[count:]...)
	return batch
}

func (j *journal) write(batch []*request) {
	if len(batch) == 1 {
		batch[0].err = j.store(&batch[0].change)
		return
	}
	all := change{ops: j.merged[:0], allowWhenFull: true}
	for _, r := range batch {
		all.ops, all.known, all.events = append(all.ops, r.ops...), append(all.known, r.known...), append(all.events, r.events...)
		if all.slots == nil && r.slots != nil {
			all.slots = map[string]bits{}
		}
		maps.Copy(all.slots, r.slots)
		all.allowWhenFull = all.allowWhenFull && r.allowWhenFull
	}
	err := j.store(&all)
	rest := all.ops
	for _, r := range batch {
		rest = rest[copy(r.ops, rest):]
		r.err = err
	}
	if clear(j.merged[:cap(j.merged)]); len(all.ops) <= maxKeptOps {
		clear(all.ops)
		j.merged = all.ops
	}

	if all.allowWhenFull || !errors.Is(err, state.ErrFull) {
		return
	}
	// New work must not keep out the changes that would make room for it.
	var allowed []*request
	for _, r := range batch {
		if r.allowWhenFull {
			allowed = append(allowed, r)
		}
	}
	if len(allowed) > 0 {
		j.write(allowed)
	}
}
