package protocol1

import (
	"container/heap"
	"sync"
	"time"
)

const (
	helloLifetime = time.Minute
	maxNonces     = 1 << 16
)

// gate admits each hello at most once. A hello must be stamped between the
// gate's creation and now, by the receiver's own clock, so one that was admitted
// before a restart is not admitted after it. A sender whose clock differs is
// told the time, and tries again.
type gate struct {
	mu       sync.Mutex
	capacity int
	// floor is the earliest stamp for which every hello is still remembered.
	floor     int64
	seen      map[string]struct{}
	byAge     sightings
	nextAlarm int64
}

func newGate(now int64, capacity int) *gate {
	return &gate{capacity: capacity, floor: now, seen: map[string]struct{}{}}
}

func (g *gate) admit(h hello, now int64) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.floor = max(g.floor, now-int64(helloLifetime))
	if _, again := g.seen[h.nonce]; again || h.stamp < g.floor {
		return false
	}
	// A hello from the future is remembered too, or it could be played once its time came.
	g.seen[h.nonce] = struct{}{}
	heap.Push(&g.byAge, sighting{h.stamp, h.nonce})
	for len(g.byAge) > g.capacity || g.byAge[0].stamp < g.floor {
		oldest := heap.Pop(&g.byAge).(sighting)
		delete(g.seen, oldest.nonce)
		g.floor = max(g.floor, min(oldest.stamp, now)+1)
		if len(g.byAge) == 0 {
			break
		}
	}
	return h.stamp <= now
}

// alarm reports whether a stranger is worth a line in the log: only the first
// after a quiet spell is, as a node with the wrong secret keeps probing.
func (g *gate) alarm(now int64) bool {
	const quiet = 10 * time.Minute
	g.mu.Lock()
	defer g.mu.Unlock()
	due := now >= g.nextAlarm
	g.nextAlarm = now + int64(quiet)
	return due
}

type sighting struct {
	stamp int64
	nonce string
}

type sightings []sighting

func (s sightings) Len() int           { return len(s) }
func (s sightings) Less(i, j int) bool { return s[i].stamp < s[j].stamp }
func (s sightings) Swap(i, j int)      { s[i], s[j] = s[j], s[i] }
func (s *sightings) Push(x any)        { *s = append(*s, x.(sighting)) }
func (s *sightings) Pop() any {
	last := (*s)[len(*s)-1]
	*s = (*s)[:len(*s)-1]
	return last
}
