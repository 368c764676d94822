package exchange

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// What one neighbour can make this node keep. An honest one stays far below.
const (
	maxHeld   = 128 << 20
	maxServed = 2 * maxCalls
	maxRoutes = 1 << 15
	// maxSignals bounds those that wait for a neighbour which asks for them and takes none.
	maxSignals = 4 * maxRoutes
	// heldPerFrame stands for the memory that a frame takes beside its data.
	heldPerFrame = 128
)

var errTooMuch = errors.New("it sent more than a node keeps for one neighbour")

// Session is what a Mux needs of one.
type Session interface {
	Wake()
	Drop(cause error)
	Figures() session.Figures
}

// neighbour is a node with which this one has had a session. It needs the Mux's lock.
type neighbour struct {
	name string
	// sessions has one for each link that is up, and active those that are to be used.
	sessions, active []Session
	queue            queue
	// held is the memory that its frames take, and served the exchanges that came from it.
	held, served int
	// routes are those that this node has relayed to or from it, written from its side.
	routes map[string]*relayRoute
	// relayed is the bytes of other nodes' frames that wait for it.
	relayed map[peering.Class]int64
}

func (n *neighbour) wake() {
	for _, s := range n.active {
		s.Wake()
	}
}

func (n *neighbour) signal(f frame) {
	if len(n.sessions) > 0 {
		n.queue.signals = append(n.queue.signals, f)
		n.wake()
	}
}

// reconsider lets the links that are about as good as the best share the traffic. The others stand by.
func (n *neighbour) reconsider() {
	if n.active = slices.Clone(n.sessions); len(n.sessions) > 1 {
		took := func(s Session) time.Duration {
			f := s.Figures()
			return route.Route{{Rate: f.Rate, Latency: f.RoundTrip}}.Time(1 << 20)
		}
		best := slices.MinFunc(n.sessions, func(a, b Session) int { return cmp.Compare(took(a), took(b)) })
		n.active = slices.DeleteFunc(n.active, func(s Session) bool { return s != best && !keepsUp(s.Figures(), best.Figures()) })
	}
	n.wake()
}

func keepsUp(f, best session.Figures) bool {
	return (f.Rate == 0 || f.Rate >= best.Rate/4) && f.RoundTrip <= 2*best.RoundTrip+50*time.Millisecond
}

// hold counts the memory of a frame from the neighbour, until release.
func (n *neighbour) hold(data []byte) piece {
	p := piece{data: buffer.Get(len(data)), from: n}
	copy(p.data, data)
	n.held += cap(p.data) + heldPerFrame
	return p
}

// piece is the data of a frame that has arrived.
type piece struct {
	offset int64
	data   []byte
	from   *neighbour
}

func (p piece) release() {
	p.from.held -= cap(p.data) + heldPerFrame
	buffer.Put(p.data)
}
