package exchange

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

// A stream's window bounds what it has sent and its receiver has not taken. That is the
// receiver's memory, and what a cut loses. Beyond ownWindow, all streams to one node share sharedWindow.
const (
	ownWindow, usualWindow, maxWindow = 16 << 10, 2 << 20, 24 << 20
	sharedWindow                      = 32 << 20
)

// sender is the outgoing direction of an exchange.
type sender struct {
	class peering.Class
	turn  uint16
	rank  time.Time
	// unsent are whole blocks, of which the first has been sent up to begun.
	unsent      [][]byte
	begun       int
	unsentBytes int
	// toCome is the bytes of the stream that its writer has yet to give, as far as is known.
	toCome      int64
	sent, taken int64
	window      int64
	// shares says which path took each run of the bytes that are not yet taken.
	shares []share
	// pace is that of its routes together, and quick is set if compressing would only slow them down.
	pace  float64
	quick bool
}

type share struct {
	end  int64
	path *path
}

// use has data take some routes from now on. It reports false if one of them has lost its session.
func (x *exchange) use(routes []route.Route) bool {
	var roundTrip time.Duration
	for _, r := range routes {
		if len(x.mux.neighbour(r[0].To).sessions) == 0 {
			return false
		}
		roundTrip = max(roundTrip, 2*r.Latency())
	}
	for _, p := range x.paths {
		p.chosen = false
	}
	x.pace, x.quick = 0, roundTrip < 2*time.Millisecond
	for _, r := range routes {
		p := x.pathBy(r.Nodes())
		p.chosen, p.rate, p.latency, p.limit = true, r.Rate(), r.Latency(), maxWindow
		if len(r) > 1 || len(routes) > 1 {
			// A link's own window paces only its first hop. This keeps relays' queues short, and gives each route its share.
			p.limit = max(int64(cmp.Or(p.rate, r.Pace())*(3*roundTrip+150*time.Millisecond).Seconds()), 4*creditEvery)
		}
		x.pace, x.quick = x.pace+r.Pace(), x.quick && (p.rate == 0 || p.rate > 100e6)
	}
	x.window = min(max(int64(3*x.pace*roundTrip.Seconds()), usualWindow), maxWindow)
	x.queue()
	return true
}

// pathOf returns nil for a route that the exchange has not taken.
func (x *exchange) pathOf(r route.Route) *path {
	nodes := r.Nodes()
	if i := slices.IndexFunc(x.paths, func(p *path) bool { return slices.Equal(p.nodes, nodes) }); i >= 0 {
		return x.paths[i]
	}
	return nil
}

// queue has the links ask for what is unsent.
func (x *exchange) queue() {
	for _, p := range x.paths {
		if p.chosen && x.unsentBytes > 0 {
			if !p.queued {
				p.queued = true
				p.first.queue.add(x.class, x.turn, p)
			}
			p.first.wake()
		}
	}
}

// write queues a block from buffer.Get, and waits until little enough is unsent.
func (x *exchange) write(block []byte) error {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	if x.err == nil {
		x.unsent, x.unsentBytes = append(x.unsent, block), x.unsentBytes+len(block)
		x.queue()
	}
	return x.awaitUnsent(int(min(max(x.pace/50, 16<<10), 512<<10)))
}

func (x *exchange) flush() error {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	return x.awaitUnsent(0)
}

func (x *exchange) awaitUnsent(most int) error {
	for x.err == nil && x.unsentBytes > most {
		x.changed.Wait()
	}
	return x.err
}

func (x *exchange) dropUnsent() {
	for _, block := range x.unsent {
		buffer.Put(block)
	}
	x.unsent, x.unsentBytes = nil, 0
	x.advance(x.sent)
}

func (x *exchange) credit(taken int64) error {
	if taken > x.sent {
		return errors.New("it took bytes that were never sent")
	} else if taken > x.taken {
		x.advance(taken)
		x.queue()
	}
	return nil
}

func (x *exchange) advance(taken int64) {
	wasFull := x.remote.untaken >= sharedWindow
	x.remote.untaken -= taken - x.taken
	for x.taken < taken {
		s := x.shares[0]
		end := min(s.end, taken)
		s.path.untaken, x.taken = s.path.untaken-(end-x.taken), end
		if end == s.end {
			x.shares = x.shares[1:]
		}
	}
	if wasFull && x.remote.untaken < sharedWindow {
		for _, n := range x.mux.neighbours {
			n.wake()
		}
	}
}

func (p *path) rank() time.Time { return p.exchange.rank }

func (p *path) waiting() bool {
	x := p.exchange
	untaken := x.sent - x.taken
	return x.unsentBytes == 0 || !p.chosen ||
		untaken >= ownWindow && (untaken >= max(x.window, usualWindow) || p.untaken >= p.limit || x.remote.untaken >= sharedWindow || p.isLate())
}

// isLate reports whether another path would have all the rest there before this one had the next byte.
func (p *path) isLate() bool {
	x := p.exchange
	return len(x.paths) > 1 && p.rate > 0 && slices.ContainsFunc(x.paths, func(other *path) bool {
		return other != p && other.chosen && other.rate > 0 &&
			other.backlog()+other.latency+other.timeFor(x.toCome+int64(x.unsentBytes)) < p.backlog()+p.latency
	})
}

// backlog returns how long a new byte would queue. What is untaken bounds it, in case the path is faster than its rate.
func (p *path) backlog() time.Duration {
	return min(max(time.Until(p.busyUntil), 0), p.timeFor(p.untaken))
}

func (p *path) timeFor(size int64) time.Duration {
	return time.Duration(float64(size) / p.rate * float64(time.Second))
}

// share returns how much of the rest of the stream will take this path.
func (p *path) share() int64 {
	var all float64
	for _, other := range p.exchange.paths {
		if other.chosen {
			all += other.rate
		}
	}
	rest := p.exchange.toCome + int64(p.exchange.unsentBytes)
	if all > p.rate {
		return int64(float64(rest) * p.rate / all)
	}
	return rest
}

func (p *path) appendFrame(record []byte, size int) (_ []byte, done bool) {
	x := p.exchange
	if !p.waiting() {
		block := x.unsent[0]
		size = min(size, len(block)-x.begun)
		f := p.frame(frameData, x.sent)
		record = append(f.appendHead(record, size), block[x.begun:x.begun+size]...)
		if x.begun += size; x.begun == len(block) {
			buffer.Put(block)
			x.unsent[0], x.unsent, x.begun = nil, x.unsent[1:], 0
		}
		x.unsentBytes, x.sent = x.unsentBytes-size, x.sent+int64(size)
		if len(x.paths) > 1 && p.rate > 0 {
			p.busyUntil = time.Now().Add(p.backlog() + p.timeFor(int64(size)))
		}
		p.untaken, x.remote.untaken = p.untaken+int64(size), x.remote.untaken+int64(size)
		if last := len(x.shares) - 1; last >= 0 && x.shares[last].path == p {
			x.shares[last].end = x.sent
		} else {
			x.shares = append(x.shares, share{x.sent, p})
		}
		x.changed.Broadcast()
	}
	p.queued = x.unsentBytes > 0 && p.chosen
	return record, !p.queued
}
