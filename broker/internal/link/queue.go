// Package link decides which waiting payloads start to cross to another node. Only as
// many are open as it takes to fill the way there, so that a cut finds most of them
// finished or not begun. Among those that are open, the transport goes by class and turn.
package link

import (
	"cmp"
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/internal/peering"
)

// Condition starts the condition of each job that waits for its payload's turn.
const Condition = "turn on the link to "

const (
	// gather is how long a queue that was idle lets a backlog line up, since its jobs wake in no set order.
	gather = 10 * time.Millisecond
	// claimTime is how long a job has to take up its turn.
	claimTime = 2 * time.Second
)

// Queues has a queue for each node, class and Broker. It is safe for concurrent use.
type Queues struct {
	Peers peering.Network

	mu     sync.Mutex
	queues map[Flow]*queue
	// tickets has those that wait, or have been given their turn and not yet used it.
	tickets  map[jobID]*ticket
	lastRank time.Time
}

// Flow is the payloads that share a queue.
type Flow struct {
	Node, Broker string
	Class        peering.Class
}

type jobID struct {
	lane string
	seq  uint64
}

type queue struct {
	Flow
	way  peering.Way
	load load
	// waiting has the tickets of oldest-first Triggers, and those of newest-first ones, each from the oldest.
	waiting      [2][]*ticket
	waitingBytes int64
	// newestNext alternates between the two.
	newestNext bool
	// gathering is set while a timer is about to give out turns.
	gathering bool
}

type ticket struct {
	job     lane.Job
	started time.Time
	size    int64
	newest  bool
	queue   *queue
	// slot is set once it has its turn.
	slot *Slot
}

func (t *ticket) compare(other *ticket) int {
	return cmp.Or(t.started.Compare(other.started), cmp.Compare(t.job.Seq, other.job.Seq), strings.Compare(t.job.Lane, other.job.Lane))
}

func (q *queue) list(newest bool) *[]*ticket {
	if newest {
		return &q.waiting[1]
	}
	return &q.waiting[0]
}

func (q *queue) hasWaiting() bool { return len(q.waiting[0])+len(q.waiting[1]) > 0 }

func (all *Queues) queue(f Flow, way peering.Way) *queue {
	if all.queues == nil {
		all.queues, all.tickets = map[Flow]*queue{}, map[jobID]*ticket{}
	}
	if all.queues[f] == nil {
		all.queues[f] = &queue{Flow: f}
	}
	all.queues[f].way = way
	return all.queues[f]
}

// Enter returns a slot for size bytes of a job if it is their turn, and else a lane.Wait.
// The job is woken when its turn comes. If it ends in any other way, call Leave.
func (all *Queues) Enter(job lane.Job, f Flow, way peering.Way, size int64, newestFirst bool) (*Slot, error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	id, wait := jobID{job.Lane, job.Seq}, lane.Wait{For: Condition + f.Node}
	if t := all.tickets[id]; t != nil && t.queue.Flow != f {
		all.remove(t)
	} else if t != nil && t.slot != nil {
		delete(all.tickets, id)
		return t.slot, nil
	} else if t != nil {
		return nil, wait
	}
	q := all.queue(f, way)
	// One that has to keep an order has no rivals among its own.
	backlog := time.Since(job.Delivery.Started) > 5*gather && job.Delivery.Order == ""
	if !q.hasWaiting() && q.load.hasRoom(way) && (!backlog || q.load.open > 0) {
		return all.open(q, size), nil
	}
	t := &ticket{job: job, started: job.Delivery.Started.Round(0), size: size, newest: newestFirst, queue: q}
	t.job.Delivery = nil
	list := q.list(newestFirst)
	i, _ := slices.BinarySearchFunc(*list, t, (*ticket).compare)
	*list, q.waitingBytes, all.tickets[id] = slices.Insert(*list, i, t), q.waitingBytes+size, t
	if !q.gathering && q.load.open == 0 {
		q.gathering = true
		time.AfterFunc(gather, func() {
			all.mu.Lock()
			defer all.mu.Unlock()
			q.gathering = false
			all.advance(q)
		})
	}
	return nil, wait
}

// Leave gives up a job's place, if it has one.
func (all *Queues) Leave(job lane.Job) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if t := all.tickets[jobID{job.Lane, job.Seq}]; t != nil {
		all.remove(t)
	}
}

func (all *Queues) remove(t *ticket) {
	delete(all.tickets, jobID{t.job.Lane, t.job.Seq})
	if q := t.queue; t.slot != nil {
		t.slot.close()
	} else {
		list := q.list(t.newest)
		i, _ := slices.BinarySearchFunc(*list, t, (*ticket).compare)
		*list, q.waitingBytes = slices.Delete(*list, i, i+1), q.waitingBytes-t.size
	}
	all.advance(t.queue)
}

// advance gives out turns while there is room.
func (all *Queues) advance(q *queue) {
	for !q.gathering && q.hasWaiting() && q.load.hasRoom(q.way) {
		t := q.next()
		id := jobID{t.job.Lane, t.job.Seq}
		if !t.job.Wake() {
			delete(all.tickets, id)
			continue
		}
		t.slot = all.open(q, t.size)
		time.AfterFunc(claimTime, func() {
			all.mu.Lock()
			defer all.mu.Unlock()
			if all.tickets[id] == t {
				all.remove(t)
			}
		})
	}
	if !q.gathering && !q.hasWaiting() && q.load.open == 0 && all.queues[q.Flow] == q {
		delete(all.queues, q.Flow)
	}
}

func (q *queue) next() (t *ticket) {
	oldest, newest := q.list(false), q.list(true)
	if q.newestNext = len(*oldest) == 0 || len(*newest) > 0 && !q.newestNext; q.newestNext {
		t, *newest = (*newest)[len(*newest)-1], (*newest)[:len(*newest)-1]
	} else {
		t, *oldest = (*oldest)[0], (*oldest)[1:]
	}
	q.waitingBytes -= t.size
	return t
}

// TryEarly returns a slot for a payload that is still being uploaded, or nil if it has to take its turn later.
func (all *Queues) TryEarly(f Flow, way peering.Way) *Slot {
	all.mu.Lock()
	defer all.mu.Unlock()
	q := all.queue(f, way)
	// Slow uploads must not take all the places.
	if q.hasWaiting() || !q.load.hasRoom(way) || q.load.weight >= mostOpen(way)/2 {
		return nil
	}
	return all.open(q, 0)
}

// Backlog returns the bytes that wait for their turn ahead of a new payload of some class.
func (all *Queues) Backlog(node string, class peering.Class) (bytes int64) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for f, q := range all.queues {
		if f.Node == node && f.Class >= class {
			bytes += q.waitingBytes
		}
	}
	return bytes
}
