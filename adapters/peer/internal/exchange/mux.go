// Package exchange carries calls and streams over sessions, and relays those of other nodes.
//
// Each direction of an exchange is a run of bytes. It is cut into frames, which may
// take different connections and routes, and are put together again by their offsets.
// That is why this is not HTTP/2, whose streams keep to one connection. No frame is
// sent twice: when a hop breaks, both ends of each exchange that used it are told.
package exchange

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// Config describes a node to its Mux.
type Config struct {
	Node string
	// Server serves the exchanges that other nodes begin.
	Server peering.Server
	// Routes returns the routes that are best for a stream of some size on idle links, or none if it knows none.
	Routes func(node string, size int64) []route.Route
}

// Mux is safe for concurrent use.
type Mux struct {
	config  Config
	codec   *codec
	ctx     context.Context
	cancel  context.CancelCauseFunc
	serving sync.WaitGroup

	// mu guards all that follows, and all neighbours, remotes and exchanges.
	mu         sync.Mutex
	neighbours map[string]*neighbour
	remotes    map[string]*remote
	exchanges  map[key]*exchange
	lastID     uint64
	// ended has the served exchanges whose frames may still be on their way, in two generations.
	ended [2]map[key]bool
}

// New returns a Mux, which the caller must close.
func New(config Config) *Mux {
	m := &Mux{
		config: config, codec: newCodec(), neighbours: map[string]*neighbour{}, remotes: map[string]*remote{}, exchanges: map[key]*exchange{},
		// A peer may remember the ids of this node's last run.
		lastID: uint64(rand.Uint32()), ended: [2]map[key]bool{{}, {}},
	}
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	return m
}

// Close breaks every exchange, and waits for the calls into the Server to return.
func (m *Mux) Close() {
	m.mu.Lock()
	m.cancel(session.ErrClosed)
	for _, x := range m.exchanges {
		x.fail(session.ErrClosed)
	}
	m.mu.Unlock()
	m.serving.Wait()
}

func (m *Mux) neighbour(name string) *neighbour {
	if m.neighbours[name] == nil {
		m.neighbours[name] = &neighbour{name: name, routes: map[string]*relayRoute{}, relayed: map[peering.Class]int64{}}
	}
	return m.neighbours[name]
}

// Opened adds a session with a neighbour.
func (m *Mux) Opened(name string, s Session) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.neighbour(name)
	n.sessions = append(n.sessions, s)
	n.reconsider()
}

// Closed ends a session, and with it every exchange that may have lost a frame there.
func (m *Mux) Closed(name string, s Session, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.neighbour(name)
	n.sessions = slices.DeleteFunc(n.sessions, func(other Session) bool { return other == s })
	n.reconsider()
	m.breakHop(m.config.Node, name, cause)
	m.breakRoutes(n)
	if len(n.sessions) == 0 {
		n.queue = queue{}
	}
}

// Reconsider says that the figures of some session have changed.
func (m *Mux) Reconsider() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, n := range m.neighbours {
		if len(n.sessions) > 1 {
			n.reconsider()
		}
	}
}

func (m *Mux) breakHop(a, b string, cause error) {
	for _, x := range m.exchanges {
		if slices.ContainsFunc(x.paths, func(p *path) bool { return p.crosses(a, b) }) {
			x.fail(cause)
		}
	}
}

// Fill is as in session.Handler.
func (m *Mux) Fill(name string, s Session, record []byte, size int, lowest peering.Class) (_ []byte, more bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n := m.neighbour(name); slices.Contains(n.active, s) {
		return n.queue.fill(record, size, lowest)
	}
	return record, false
}

// Receive is as in session.Handler.
func (m *Mux) Receive(name string, s Session, frames []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.neighbour(name)
	for len(frames) > 0 && slices.Contains(n.sessions, s) {
		f, rest, err := parseFrame(frames)
		if frames = rest; err == nil {
			err = m.dispatch(n, &f)
		}
		if err != nil {
			return err
		} else if n.held > maxHeld || n.served > maxServed || len(n.routes) > maxRoutes || len(n.queue.signals) > maxSignals {
			return errTooMuch
		}
	}
	return nil
}

func (m *Mux) dispatch(from *neighbour, f *frame) error {
	k := key{node: from.name, id: f.id, calling: !f.fromCaller}
	if f.route != "" {
		r, err := m.routeFrom(from, f.route)
		switch {
		case err != nil:
			return err
		case r.next != "":
			return m.relay(from, r, f)
		case f.kind == frameBroken:
			return m.heedBroken(r, f.offset)
		}
		k.node = r.nodes[0]
	}
	x := m.exchanges[k]
	switch {
	case f.kind == frameBroken:
		return errGarbled
	case x != nil:
	case k.calling && f.kind == frameCredit && f.offset == 0:
		from.signal(frame{kind: frameReset, fromCaller: true, route: reversed(f.route), id: f.id})
		return nil
	case k.calling || f.kind == frameCredit || m.ended[0][k] || m.ended[1][k] || m.ctx.Err() != nil:
		return nil
	case f.kind == frameReset:
		// It has overtaken the request.
		m.remember(k)
		return nil
	default:
		if x = m.accept(k, from); f.offset > 0 || f.route != "" {
			x.watchCaller(firstProbe)
		}
	}
	if f.kind != frameReset {
		if x.heardBy(from, f.route); x.err != nil {
			return nil
		}
	}
	switch f.kind {
	case frameData:
		return x.arrive(from, f)
	case frameCredit:
		return x.credit(f.offset)
	}
	x.resetThere = true
	x.fail(errors.New("the other node gave the exchange up"))
	return nil
}

// remember has the late frames of an exchange ignored.
func (m *Mux) remember(k key) {
	const remembered = 1 << 14
	if len(m.ended[0]) == remembered {
		m.ended = [2]map[key]bool{{}, m.ended[0]}
	}
	m.ended[0][k] = true
}

// Queued returns the bytes that wait for a neighbour, as in route.Hop, and those of them that this node only relays.
func (m *Mux) Queued(name string) (queued [3]int64, relayed map[peering.Class]int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n := m.neighbour(name)
	add := func(class peering.Class, size int64) {
		for i := range min(int(class-peering.Bulk)+1, len(queued)) {
			queued[i] += size
		}
	}
	for class, size := range n.relayed {
		add(class, size)
	}
	for _, turns := range n.queue.classes {
		for _, t := range turns {
			for _, s := range t.sources {
				if p, own := s.(*path); own {
					add(p.exchange.class, p.share())
				}
			}
		}
	}
	return queued, maps.Clone(n.relayed)
}
