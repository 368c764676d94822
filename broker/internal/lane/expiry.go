package lane

import (
	"container/heap"
	"math"
	"time"
)

const (
	// sweepGap bounds how often a lane looks through all its entries.
	sweepGap       = time.Second
	overdueWorkers = 32
)

// Rules are what a Trigger's annotations ask of one of its lanes.
type Rules struct {
	NewestFirst bool
	// Expire has an entry run as Overdue at its event's expirytime, or at MaxAge if that is set.
	// It then waits for no worker, turn or condition.
	Expire bool
	MaxAge time.Duration
}

// expiry is the part of a Lane that finds the overdue entries.
type expiry struct {
	// sweepAt is when sweeper fires, or zero.
	sweeper          *time.Timer
	sweepAt, sweptAt time.Time
	overdue          []*entry
	overdueRunning   int
	// rereadAt is when the entries that were skipped are next looked at.
	rereadAt time.Time
}

func (l *Lane) followRules() {
	if l.set.Rules == nil {
		return
	}
	l.rules = l.set.Rules(l.stage, l.trigger)
	if l.ready.newestFirst != l.rules.NewestFirst {
		l.ready.newestFirst = l.rules.NewestFirst
		heap.Init(&l.ready)
	}
	for _, e := range l.known {
		l.watchDeadline(e)
	}
}

// deadline is in Unix nanoseconds.
func (l *Lane) deadline(e *entry) int64 {
	deadline := int64(math.MaxInt64)
	if l.rules.Expire && e.expires != 0 {
		deadline = e.expires
	}
	if l.rules.Expire && l.rules.MaxAge > 0 {
		deadline = min(deadline, e.started+int64(min(l.rules.MaxAge, 1<<60)))
	}
	return deadline
}

func (l *Lane) watchDeadline(e *entry) {
	deadline := l.deadline(e)
	if deadline == math.MaxInt64 {
		return
	}
	at := time.Unix(0, deadline)
	if earliest := l.sweptAt.Add(sweepGap); at.Before(earliest) {
		at = earliest
	}
	if !l.sweepAt.IsZero() && !at.Before(l.sweepAt) {
		return
	}
	if l.sweepAt = at; l.sweeper == nil {
		l.sweeper = time.AfterFunc(time.Until(at), l.sweep)
	} else {
		l.sweeper.Reset(time.Until(at))
	}
}

func (l *Lane) sweep() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.set.Workers.Context().Err() != nil {
		return
	}
	now := time.Now()
	l.sweepAt, l.sweptAt = time.Time{}, now
	l.overdue = append(l.overdue, l.withdraw(func(e *entry) bool { return l.deadline(e) <= now.UnixNano() })...)
	for _, e := range l.known {
		if !e.taken {
			l.watchDeadline(e)
		}
	}
	for l.overdueRunning < min(len(l.overdue), overdueWorkers) && l.set.Workers.Go(l.workOverdue) {
		l.overdueRunning++
	}
	if l.skipped && len(l.overdue) > 0 && now.After(l.rereadAt) {
		// The skipped entries are older still.
		l.behind, l.missed, l.rewind, l.rereadAt = true, true, true, now.Add(time.Minute)
	}
	l.dispatch()
}

func (l *Lane) workOverdue() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for len(l.overdue) > 0 && l.set.Workers.Context().Err() == nil {
		e := l.overdue[0]
		l.overdue[0], l.overdue = nil, l.overdue[1:]
		l.runEntry(e, Job{Overdue: true})
		l.dispatch()
	}
	l.overdueRunning--
}
