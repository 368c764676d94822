package link

import (
	"time"

	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/peering"
)

// load is what a queue has open.
type load struct {
	open int
	// unsent is the bytes that have yet to leave. weight stands for the memory that the open transfers take at both ends.
	unsent, weight int64
}

// hasRoom reports whether another transfer should begin. It takes two round trips to get going.
func (l load) hasRoom(way peering.Way) bool {
	lead := int64(way.Pace * (2*way.RoundTrip + 100*time.Millisecond).Seconds())
	return l.open == 0 || l.unsent < lead && l.weight < mostOpen(way)
}

func mostOpen(way peering.Way) int64 {
	return min(max(int64(4*way.Pace*way.RoundTrip.Seconds()), 8<<20), 32<<20)
}

func weightOf(size int64) int64 { return min(max(size, 128<<10), 1<<20) }

// Slot is the place of one open transfer. A nil Slot is that of a transfer which takes no turn.
type Slot struct {
	all   *Queues
	queue *queue
	rank  time.Time
	// The rest needs the lock.
	unsent, weight int64
	closed         bool
}

func (all *Queues) open(q *queue, size int64) *Slot {
	// The transport finishes transfers in the order of their ranks.
	if now := time.Now(); now.After(all.lastRank) {
		all.lastRank = now
	} else {
		all.lastRank = all.lastRank.Add(1)
	}
	s := &Slot{all: all, queue: q, rank: all.lastRank, unsent: size, weight: weightOf(size)}
	q.load = load{q.load.open + 1, q.load.unsent + s.unsent, q.load.weight + s.weight}
	return s
}

// Rank returns the transfer's place in its turn. One that takes no turn goes first, as someone is waiting for it.
func (s *Slot) Rank() time.Time {
	if s == nil {
		return time.Now().Add(-365 * 24 * time.Hour)
	}
	return s.rank
}

// SetUnsent says how many bytes are ready and have yet to leave.
func (s *Slot) SetUnsent(bytes int64) {
	if s == nil {
		return
	}
	q := s.queue
	way, known := s.all.Peers.Known(q.Node)
	s.all.mu.Lock()
	defer s.all.mu.Unlock()
	if known {
		q.way = way
	}
	if !s.closed {
		q.load.unsent, s.unsent = q.load.unsent+bytes-s.unsent, bytes
		s.all.advance(q)
	}
}

// Close ends the transfer.
func (s *Slot) Close() {
	if s != nil {
		s.all.mu.Lock()
		defer s.all.mu.Unlock()
		s.close()
		s.all.advance(s.queue)
	}
}

func (s *Slot) close() {
	if q := s.queue; !s.closed {
		s.closed, q.load = true, load{q.load.open - 1, q.load.unsent - s.unsent, q.load.weight - s.weight}
	}
}

// Messages returns the traffic of a Trigger's small events. They take turns with its Broker's payloads.
func Messages(r *routing.Route) peering.Traffic {
	return peering.Traffic{Class: r.Options.Priority, Turn: "events of " + r.Broker.ID}
}
