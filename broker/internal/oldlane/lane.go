// Package lane works off one durable lane of deliveries with a bounded number
// of workers. An entry stays in the store until its work removes it. Memory
// holds a window of the lane, so a backlog of any length costs the same.
package lane

import (
	"container/heap"
	"container/list"
	"context"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/queue"
)

const (
	// window is how many deliveries are kept whole in memory, ready for a worker.
	window = 256
	// maxKnown bounds the entries tracked at all, at about 150 bytes each. Once
	// so many wait for a retry or their turn, later ones stay unread in the store.
	maxKnown = 50_000
	// storeRetry is the pause after a failed read.
	storeRetry = 250 * time.Millisecond
)

// Job is an entry that a worker has taken.
type Job struct {
	Lane     string
	Seq      uint64
	Delivery *record.Delivery
}

// Config joins a lane to its node.
type Config struct {
	Name  string
	Store queue.Store
	// Go starts a goroutine that the node waits for, or reports false.
	Go func(func()) bool
	// Limit returns how many jobs may run now. Call Poke when it rises.
	Limit func() int
	// Order returns a delivery's ordering key, or "". Of the entries with one key,
	// only the oldest is worked on, also while it waits for a retry.
	Order func(*record.Delivery) string
	// Work returns the zero time once it has removed the entry from the store,
	// and else the time at which to run it again, as the store then has it.
	Work func(Job) time.Time
	// Abandoned, if set, reports whether the entries are only to be cleared away,
	// which waits for no due time. Call Hurry when it becomes true.
	Abandoned func() bool
	// Damaged is told of an entry that cannot be decoded. It stays in the store.
	Damaged func(seq uint64, err error)
}

// Lane schedules one lane. While it has nothing to do it has no goroutine.
type Lane struct {
	Config
	ctx context.Context

	mu      sync.Mutex
	known   map[uint64]*entry
	ready   list.List
	delayed delayedEntries
	// turns holds, for each ordering key, its entries from the oldest.
	turns   map[string][]*entry
	running int
	// starting counts workers that have yet to take their first entry.
	starting int
	timer    *time.Timer
	loader
}

type entry struct {
	seq   uint64
	order string
	due   time.Time
	// delivery is nil when it has to be read from the store again.
	delivery *record.Delivery
}

// New returns a lane that takes its store to hold nothing for it, until Rescan.
// ctx bounds its reads.
func New(ctx context.Context, config Config) *Lane {
	return &Lane{Config: config, ctx: ctx, known: map[uint64]*entry{}, turns: map[string][]*entry{}}
}

// Offer tells of an entry that was just appended, which saves reading it back.
// Offers must come in the store's order.
func (l *Lane) Offer(seq uint64, delivery *record.Delivery) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.behind || l.ready.Len() >= window || len(l.known) >= maxKnown:
		l.behind, l.missed = true, true
	case seq > l.cursor:
		l.admit(seq, delivery)
	}
	l.dispatch()
}

// Poke starts whatever can start.
func (l *Lane) Poke() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(time.Now())
	l.dispatch()
}

// Hurry ends every wait for a retry.
func (l *Lane) Hurry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.delayed.Len() > 0 {
		l.ready.PushBack(heap.Pop(&l.delayed))
	}
	l.dispatch()
}

// Borrow takes a free worker's place, for work that is done elsewhere.
func (l *Lane) Borrow() (giveBack func(), free bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running >= l.Limit() {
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
	e := &entry{seq: seq, order: l.Order(delivery), due: delivery.Due, delivery: delivery}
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
	if e.due.IsZero() || !e.due.After(time.Now()) || l.Abandoned != nil && l.Abandoned() {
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
		l.timer = time.AfterFunc(time.Until(due), l.Poke)
	} else {
		l.timer.Reset(time.Until(due))
	}
}

// dispatch starts a worker for each ready entry within the limit, and the loader
// if the window is running low.
func (l *Lane) dispatch() {
	for limit := l.Limit(); l.running < limit && l.starting < l.ready.Len() && l.Go(l.work); {
		l.running++
		l.starting++
	}
	if l.behind && !l.loading && l.hasRoom() {
		l.loading = l.Go(l.load)
	}
}

func (l *Lane) work() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.starting--
	for l.ready.Len() > 0 && l.running <= l.Limit() {
		e := l.ready.Remove(l.ready.Front()).(*entry)
		l.dispatch()
		delivery := e.delivery
		e.delivery = nil
		l.mu.Unlock()
		again := l.run(e.seq, delivery)
		l.mu.Lock()
		if again.IsZero() {
			l.forget(e)
		} else {
			e.due = again
			l.schedule(e)
		}
	}
	l.running--
	l.dispatch()
}

func (l *Lane) run(seq uint64, delivery *record.Delivery) time.Time {
	if delivery == nil {
		stored, err := l.Store.Read(l.ctx, l.Name, seq-1, 1)
		if err != nil {
			// Pausing in the worker keeps the whole lane from spinning on a store that is down.
			l.pause()
			return time.Now()
		}
		if len(stored) == 0 || stored[0].Seq != seq {
			return time.Time{}
		}
		if delivery, err = record.Decode(stored[0].Value); err != nil {
			l.Damaged(seq, err)
			return time.Time{}
		}
	}
	return l.Work(Job{Lane: l.Name, Seq: seq, Delivery: delivery})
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

func (l *Lane) pause() {
	select {
	case <-time.After(storeRetry):
	case <-l.ctx.Done():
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
