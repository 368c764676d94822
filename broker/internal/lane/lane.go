// Package lane works off one durable lane of deliveries with a bounded number
// of workers. An entry stays in the store until its work removes it. Memory
// holds a window of the lane, so a backlog of any length costs the same.
package lane

import (
	"container/heap"
	"container/list"
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
)

const (
	// window is how many deliveries are kept whole in memory, ready for a worker.
	window = 256
	// maxKnown bounds the entries tracked at all, at about 150 bytes each. Once
	// so many wait for a retry or their turn, later ones stay unread in the store.
	maxKnown = 50_000
	// storeRetry is the pause after a failed read of a page.
	storeRetry = 250 * time.Millisecond
)

// Job is an entry that a worker has taken.
type Job struct {
	Stage    record.Stage
	Lane     string
	Seq      uint64
	Delivery *record.Delivery

	lane *Lane
}

// Outcome says how a job ended. It is zero if the job removed its entry from the
// store. Otherwise the job runs again, with the entry as the store then has it.
type Outcome struct {
	// Due is the time at which it runs again.
	Due time.Time
	// Park names the condition that it waits for instead.
	Park string
	// BlocksAll says that every entry of the lane would wait for it, so there is no use in reading more.
	BlocksAll bool
	// Wasted slows the lane down, for a job that did costly work in vain.
	Wasted bool
}

// Lane schedules one lane. While it has nothing to do it has no goroutine.
type Lane struct {
	set     *Set
	name    string
	stage   record.Stage
	trigger string

	mu      sync.Mutex
	known   map[uint64]*entry
	ready   list.List
	delayed delayedEntries
	// turns holds, for each ordering key, its entries from the oldest. Only the
	// oldest is worked on, also while it waits.
	turns   map[string][]*entry
	running int
	// starting counts workers that have yet to take their first entry.
	starting int
	// suspended counts the jobs that are under way without a worker.
	suspended int
	// wasted counts the jobs of the last second whose work was wasted.
	wasted int
	timer  *time.Timer
	loader
	parking
}

type entry struct {
	seq   uint64
	order string
	due   time.Time
	// parkedOn is the condition that it last waited for, if any.
	parkedOn string
	// delivery is nil when it has to be read from the store again.
	delivery *record.Delivery
}

// Offer tells of an entry that was just appended, which saves reading it back.
// Offers must come in the store's order.
func (l *Lane) Offer(seq uint64, delivery *record.Delivery) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.behind || l.ready.Len() >= window || l.isFull():
		l.behind, l.missed = true, true
	case seq > l.cursor:
		l.admit(seq, delivery)
	}
	l.dispatch()
}

// poke starts whatever can start.
func (l *Lane) poke() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(time.Now())
	l.dispatch()
}

// limit returns how many jobs may run now. Suspended jobs take memory and room
// in the store, so no more start once there is a window of them.
func (l *Lane) limit() int {
	if l.suspended >= window {
		return 0
	}
	return l.set.Limit(l.stage, l.trigger) - l.wasted
}

// slowDown lowers the limit by one for a second. Without that, a node that can store
// no reply would run its whole backlog through the function, and then all of it again.
func (l *Lane) slowDown() {
	l.wasted++
	time.AfterFunc(time.Second, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.wasted--
		l.dispatch()
	})
}

// Suspend gives the job's worker to the next entry until resume is called. It is
// for a wait in mid-job, where parking would lose the work done so far.
func (j Job) Suspend() (resume func()) {
	shift := func(jobs int) {
		j.lane.mu.Lock()
		defer j.lane.mu.Unlock()
		j.lane.suspended += jobs
		j.lane.running -= jobs
		j.lane.dispatch()
	}
	shift(+1)
	return func() { shift(-1) }
}

// Borrow takes a free worker's place, for work that is done elsewhere.
func (l *Lane) Borrow() (giveBack func(), free bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running >= l.limit() {
		return nil, false
	}
	l.running++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.running--
		l.dispatch()
	}, true
}

// MayHold reports whether the lane may have an entry with an ordering key.
func (l *Lane) MayHold(order string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.behind || len(l.turns[order]) > 0
}

func (l *Lane) admit(seq uint64, delivery *record.Delivery) {
	l.cursor = seq
	e := &entry{seq: seq, due: delivery.Due, delivery: delivery}
	if l.stage != record.SinkStage {
		e.order = delivery.Order
	}
	l.known[seq] = e
	if e.order != "" {
		l.turns[e.order] = append(l.turns[e.order], e)
		if len(l.turns[e.order]) > 1 {
			if len(l.known) > window {
				e.delivery = nil
			}
			return
		}
	}
	l.schedule(e)
}

func (l *Lane) schedule(e *entry) {
	if e.due.IsZero() || !e.due.After(time.Now()) || l.set.Abandoned(l.trigger) {
		l.ready.PushBack(e)
		return
	}
	e.delivery = nil
	heap.Push(&l.delayed, e)
	if l.delayed[0] == e {
		l.wakeAt(e.due)
	}
}

// release makes the entries that are due ready.
func (l *Lane) release(now time.Time) {
	for l.delayed.Len() > 0 && !l.delayed[0].due.After(now) {
		l.ready.PushBack(heap.Pop(&l.delayed))
	}
	if l.delayed.Len() > 0 {
		l.wakeAt(l.delayed[0].due)
	}
}

func (l *Lane) wakeAt(due time.Time) {
	if l.timer == nil {
		l.timer = time.AfterFunc(time.Until(due), l.poke)
	} else {
		l.timer.Reset(time.Until(due))
	}
}

// dispatch starts a worker for each ready entry within the limit, and the loader
// if the window is running low.
func (l *Lane) dispatch() {
	for limit := l.limit(); l.running < limit && l.starting < l.ready.Len() && l.set.Workers.Go(l.work); {
		l.running++
		l.starting++
	}
	if l.behind && !l.loading && l.hasRoom() {
		l.loading = l.set.Workers.Go(l.load)
	}
}

func (l *Lane) work() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.starting--
	for l.ready.Len() > 0 && l.running <= l.limit() {
		e := l.ready.Remove(l.ready.Front()).(*entry)
		l.dispatch()
		delivery := e.delivery
		e.delivery, l.wakesOf[e] = nil, nil
		l.mu.Unlock()
		outcome := l.run(e.seq, delivery)
		l.mu.Lock()
		missedWake := slices.ContainsFunc(l.wakesOf[e], func(prefix string) bool { return strings.HasPrefix(outcome.Park, prefix) })
		if delete(l.wakesOf, e); e.parkedOn != "" && outcome.Park == "" {
			l.unpark(e.parkedOn, followers)
		}
		if outcome.Wasted {
			l.slowDown()
		}
		switch e.due, e.parkedOn = outcome.Due, outcome.Park; {
		case outcome == Outcome{}:
			l.forget(e)
		case outcome.Park != "" && !missedWake:
			l.park(e, outcome.BlocksAll)
		default:
			// This includes a job whose condition may have come true while it ran.
			l.schedule(e)
		}
	}
	l.running--
	l.dispatch()
}

func (l *Lane) run(seq uint64, delivery *record.Delivery) Outcome {
	if delivery == nil {
		stored, err := l.set.Store.Read(l.set.Workers.Context(), l.name, seq-1, 1)
		if err != nil {
			return Outcome{Park: "store"}
		}
		if len(stored) == 0 || stored[0].Seq != seq {
			return Outcome{}
		}
		if delivery, err = record.Decode(stored[0].Value); err != nil {
			l.set.Damaged(l.name, seq, err)
			return Outcome{}
		}
	}
	return l.set.Work(Job{Stage: l.stage, Lane: l.name, Seq: seq, Delivery: delivery, lane: l})
}

func (l *Lane) forget(e *entry) {
	delete(l.known, e.seq)
	if l.loading {
		l.finished = append(l.finished, e.seq)
	}
	if e.order == "" {
		return
	}
	if rest := l.turns[e.order][1:]; len(rest) > 0 {
		l.turns[e.order] = rest
		l.schedule(rest[0])
	} else {
		delete(l.turns, e.order)
	}
}

// delayedEntries is a heap by due time, then by arrival.
type delayedEntries []*entry

func (d delayedEntries) Len() int      { return len(d) }
func (d delayedEntries) Swap(i, j int) { d[i], d[j] = d[j], d[i] }
func (d *delayedEntries) Push(e any)   { *d = append(*d, e.(*entry)) }

func (d delayedEntries) Less(i, j int) bool {
	if d[i].due.Equal(d[j].due) {
		return d[i].seq < d[j].seq
	}
	return d[i].due.Before(d[j].due)
}

func (d *delayedEntries) Pop() any {
	last := len(*d) - 1
	e := (*d)[last]
	(*d)[last] = nil
	*d = (*d)[:last]
	return e
}
