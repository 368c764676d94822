package memnet

import (
	"slices"
	"time"
)

// Condition is the state of the way between two hosts. The zero value is a perfect link.
type Condition struct {
	// Cut resets the open connections and refuses new ones.
	Cut bool
	// Stalled accepts connections and holds their bytes, so each end hears silence.
	Stalled bool
	// BlackHole loses the bytes on their way and tells neither end. The open connections
	// stay silent for good, as when a NAT forgets them, and a dial waits for the link.
	BlackHole bool
	// Delay is the latency of each direction.
	Delay time.Duration
	// Rate is in bytes a second for each direction, shared by its connections. Zero is no limit.
	Rate int
}

// and returns the condition of two parts of a way, one after the other.
func (c Condition) and(other Condition) Condition {
	if c.Rate == 0 || other.Rate != 0 && other.Rate < c.Rate {
		c.Rate = other.Rate
	}
	return Condition{
		Cut: c.Cut || other.Cut, Stalled: c.Stalled || other.Stalled, BlackHole: c.BlackHole || other.BlackHole,
		Delay: c.Delay + other.Delay, Rate: c.Rate,
	}
}

// window is how much one direction of a connection holds before its writer waits.
// Like TCP's, it grows to a round trip of the link, so that one connection can fill it.
func (c Condition) window() int {
	return max(capacity, int(2*c.Delay.Seconds()*float64(c.Rate)))
}

type direction struct{ from, to string }

// link is one direction between two hosts.
type link struct {
	// Condition is in force: the pair's own, together with those of both hosts.
	Condition
	own Condition

	pipes     map[*pipe]struct{}
	carried   int
	busyUntil time.Time
	// triggers are in the order of their counts, which are all above carried.
	triggers []trigger
}

// trigger acts, under the lock, on the byte with which a link's count reaches at.
type trigger struct {
	at  int
	act func(last *byte)
}

func (n *Network) link(from, to string) *link {
	d := direction{from, to}
	l := n.links[d]
	if l == nil {
		l = &link{pipes: map[*pipe]struct{}{}}
		n.links[d] = l
		n.refresh(d)
	}
	return l
}

// Set sets the condition between two hosts, in both directions.
func (n *Network) Set(a, b string, condition Condition) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.set(a, b, condition)
}

func (n *Network) set(a, b string, condition Condition) {
	for _, d := range []direction{{a, b}, {b, a}} {
		n.link(d.from, d.to).own = condition
		n.refresh(d)
	}
}

// SetHost sets a condition between a host and all others, on top of those of Set.
// The host's connections to itself are spared.
func (n *Network) SetHost(name string, condition Condition) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.host(name).condition = condition
	for d := range n.links {
		if d.from == name || d.to == name {
			n.refresh(d)
		}
	}
}

func (n *Network) refresh(d direction) {
	l := n.links[d]
	if l.Condition = l.own; d.from != d.to {
		l.Condition = l.own.and(n.host(d.from).condition).and(n.host(d.to).condition)
	}
	if l.Cut {
		l.reset()
	}
	for p := range l.pipes {
		p.lost = p.lost || l.BlackHole
		p.wake()
	}
}

func (l *link) reset() {
	for p := range l.pipes {
		p.reset()
	}
	l.busyUntil = time.Time{}
}

// Bytes returns how many bytes one host has read from another, over all their connections.
func (n *Network) Bytes(from, to string) int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.link(from, to).carried
}

// SetAfter calls Set once exactly count more bytes, at least one, have gone from one host to the other.
func (n *Network) SetAfter(from, to string, count int, condition Condition) {
	n.after(from, to, count, func(*byte) { n.set(from, to, condition) })
}

// FlipBitAfter flips one bit, in the last of the next count bytes from one host to the other.
func (n *Network) FlipBitAfter(from, to string, count int) {
	n.after(from, to, count, func(last *byte) { *last ^= 1 })
}

func (n *Network) after(from, to string, count int, act func(*byte)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	l := n.link(from, to)
	l.triggers = append(l.triggers, trigger{l.carried + max(count, 1), act})
	slices.SortStableFunc(l.triggers, func(a, b trigger) int { return a.at - b.at })
}

// untilTrigger shortens a read so that it ends where the next trigger acts.
func (l *link) untilTrigger(size int) int {
	if len(l.triggers) == 0 {
		return size
	}
	return min(size, l.triggers[0].at-l.carried)
}

func (l *link) count(read []byte) {
	l.carried += len(read)
	for len(l.triggers) > 0 && l.triggers[0].at == l.carried {
		due := l.triggers[0]
		l.triggers = l.triggers[1:]
		due.act(&read[len(read)-1])
	}
}

// book gives a connection its next turn on a link with a Rate. It returns how
// many of the bytes the turn carries, and when it ends.
func (l *link) book(size int, now time.Time) (int, time.Time) {
	// Short turns let a small message pass between the pieces of a large one.
	const turnsPerSecond = 50
	size = min(size, max(l.Rate/turnsPerSecond, 1))
	if l.busyUntil.Before(now) {
		l.busyUntil = now
	}
	l.busyUntil = l.busyUntil.Add(time.Duration(size) * time.Second / time.Duration(l.Rate))
	return size, l.busyUntil
}
