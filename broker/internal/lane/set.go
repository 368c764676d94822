package lane

import (
	"container/heap"
	"sync"

	"databelt.dev/databelt/broker/internal/events"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// Set is all the lanes of a node. It makes each when that is first asked for.
type Set struct {
	Store queue.Store
	// Workers owns the goroutines, and its context bounds the reads.
	Workers *group.Group
	// Limit returns how many jobs of a lane may run now. Call Refresh when it rises.
	Limit func(s record.Stage, trigger string) int
	Work  func(Job) Outcome
	// Rules, if set, returns those of a lane. Call Refresh when they change.
	Rules func(s record.Stage, trigger string) Rules
	// Abandoned reports whether a Trigger's entries are only to be cleared away or passed on,
	// which waits for nothing. Call Refresh when it becomes true.
	Abandoned func(trigger string) bool
	// Damaged is told of an entry that cannot be decoded. It stays in the store.
	Damaged func(lane string, seq uint64, err error)
	// Events reads the entries that share their event.
	Events events.Reader
	// Budget bounds the calls of all lanes together.
	Budget Budget

	byName sync.Map
}

// Get returns a lane. A new one takes the store to hold nothing for it, until Rescan.
func (s *Set) Get(name string) *Lane {
	l, found := s.byName.Load(name)
	if !found {
		stage, trigger := record.SplitLane(name)
		made := &Lane{
			set: s, name: name, stage: stage, trigger: trigger, known: map[uint64]*entry{}, turns: map[string][]*entry{},
			parking: parking{parked: map[string]*waitlist{}, wakesOf: map[*entry][]string{}},
		}
		made.account = account{name: name, wake: made.useGrants}
		if l, found = s.byName.LoadOrStore(name, made); !found {
			made.mu.Lock()
			made.followRules()
			made.mu.Unlock()
		}
	}
	return l.(*Lane)
}

// Has reports whether an entry may still be in a lane.
func (s *Set) Has(name string, seq uint64) bool {
	found, exists := s.byName.Load(name)
	if !exists {
		return false
	}
	l := found.(*Lane)
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.known[seq] != nil || l.skipped || l.behind && (l.rewind || seq > l.cursor)
}

// Refresh has every lane look again at its limit and at all that is parked.
func (s *Set) Refresh() {
	s.each(func(l *Lane) {
		l.followRules()
		count := l.limit()
		if s.Abandoned(l.trigger) {
			count = maxKnown
			for l.delayed.Len() > 0 {
				heap.Push(&l.ready, heap.Pop(&l.delayed))
			}
		}
		l.wake("", count)
	})
}

// WakeMany fills the workers with the jobs whose condition starts with prefix.
func (s *Set) WakeMany(prefix string) { s.each(func(l *Lane) { l.wake(prefix, l.limit()) }) }

// WakeOne runs, in each lane, the first job of each condition that starts with prefix.
func (s *Set) WakeOne(prefix string) { s.each(func(l *Lane) { l.wake(prefix, 1) }) }

func (s *Set) each(visit func(*Lane)) {
	for _, each := range s.byName.Range {
		l := each.(*Lane)
		l.mu.Lock()
		visit(l)
		l.mu.Unlock()
	}
}
