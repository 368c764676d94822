package exchange

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"databelt.dev/databelt/internal/peering"
)

// maxCalls bounds the exchanges that a node has begun with one other. More wait their
// turn. Each counts once more for each callSize of its message, which the other node keeps.
const maxCalls, callSize = 4096, 16 << 10

type key struct {
	// node is the other end, and calling is set if this node began the exchange.
	node    string
	id      uint64
	calling bool
}

// remote is what the exchanges with one node share.
type remote struct {
	calls *semaphore.Weighted
	// untaken is the bytes that they have sent and it has not yet taken.
	untaken   int64
	exchanges int
}

// exchange is one end of a request and its answer. Its fields need the Mux's lock.
type exchange struct {
	key
	mux    *Mux
	remote *remote
	// ctx ends with the exchange, and err is why.
	ctx    context.Context
	cancel context.CancelCauseFunc
	err    error
	// changed wakes its reader and its writer.
	changed sync.Cond
	// paths are all that its frames have taken, either way.
	paths []*path
	// resetThere is set when the other end needs no reset.
	resetThere bool
	// via is the neighbour that a served exchange counts against.
	via   *neighbour
	probe *time.Timer

	sender
	receiver
}

func (m *Mux) remote(node string) *remote {
	if m.remotes[node] == nil {
		m.remotes[node] = &remote{calls: semaphore.NewWeighted(maxCalls)}
	}
	m.remotes[node].exchanges++
	return m.remotes[node]
}

func (m *Mux) leave(node string) {
	if m.remotes[node].exchanges--; m.remotes[node].exchanges == 0 {
		delete(m.remotes, node)
	}
}

func (m *Mux) newExchange(k key) *exchange {
	x := &exchange{key: k, mux: m, remote: m.remote(k.node)}
	x.changed.L, x.class = &m.mu, peering.Control
	x.ctx, x.cancel = context.WithCancelCause(context.Background())
	m.exchanges[k] = x
	return x
}

// fail ends the exchange, here and at the other end. What has arrived can still be read.
func (x *exchange) fail(cause error) {
	if x.err != nil {
		return
	}
	x.err = cause
	x.cancel(cause)
	x.changed.Broadcast()
	if x.dropUnsent(); x.probe != nil {
		x.probe.Stop()
	}
	delete(x.mux.exchanges, x.key)
	if !x.calling && !x.readToEnd {
		x.mux.remember(x.key)
	}
	for _, p := range x.paths {
		if !x.resetThere {
			p.signal(frameReset, 0)
		}
	}
	if x.via != nil && !x.started {
		x.free()
	}
}

var errFinished = errors.New("the exchange is over")

// close frees the exchange. Unless it is complete, the other end is told.
func (x *exchange) close(complete bool) {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	x.resetThere = x.resetThere || complete
	x.fail(errFinished)
	x.free()
}

func (x *exchange) free() {
	x.dropPieces()
	if x.mux.leave(x.node); x.via != nil {
		x.via.served, x.via.held = x.via.served-1, x.via.held-x.reserved
	}
}

// abort is fail for callers without the lock.
func (x *exchange) abort(cause error) {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	x.fail(cause)
}

// path is a route as one exchange uses it. It is a source.
type path struct {
	exchange *exchange
	nodes    []string
	// text is the route of its frames, and heard that of the frames which come back on it.
	text, heard string
	first       *neighbour
	// chosen is set if data may take it, and queued while it is in its neighbour's queue.
	chosen, queued bool
	rate           float64
	latency        time.Duration
	// busyUntil is when its narrowest hop will have passed on all that was sent, going by its rate.
	busyUntil time.Time
	// untaken is the bytes sent on it and not yet taken, which limit bounds.
	untaken, limit int64
}

func (x *exchange) pathBy(nodes []string) *path {
	for _, p := range x.paths {
		if slices.Equal(p.nodes, nodes) {
			return p
		}
	}
	p := &path{exchange: x, nodes: nodes, first: x.mux.neighbour(nodes[1]), limit: maxWindow}
	if len(nodes) > 2 {
		p.text = strings.Join(nodes, separator)
		p.heard = reversed(p.text)
	}
	x.paths = append(x.paths, p)
	return p
}

// heardBy notes the route of a frame that has arrived.
func (x *exchange) heardBy(from *neighbour, text string) {
	if slices.ContainsFunc(x.paths, func(p *path) bool { return p.heard == text }) {
		return
	}
	if len(x.paths) == maxPaths {
		x.fail(errors.New("it has taken too many routes"))
		return
	}
	nodes := []string{x.mux.config.Node, from.name}
	if text != "" {
		nodes = strings.Split(reversed(text), separator)
	}
	// An answer goes back the way that its request came.
	first := len(x.paths) == 0
	x.pathBy(nodes).chosen = first
}

func (p *path) crosses(a, b string) bool {
	i, j := slices.Index(p.nodes, a), slices.Index(p.nodes, b)
	return i >= 0 && j >= 0 && (i == j+1 || j == i+1)
}

func (p *path) frame(kind frameKind, offset int64) frame {
	x := p.exchange
	return frame{kind: kind, class: x.class, fromCaller: x.calling, route: p.text, turn: x.turn, id: x.id, offset: offset}
}

func (p *path) signal(kind frameKind, offset int64) { p.first.signal(p.frame(kind, offset)) }
