package exchange

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// relayRoute is a route that frames have come by, as this node is part of it.
type relayRoute struct {
	text, back string
	nodes      []string
	// place is this node's among nodes. next is the node after it, or empty at the route's end.
	place int
	next  string
	// waiting has the frames that are yet to be passed on.
	waiting map[relayKey]*relayed
}

type relayKey struct {
	class peering.Class
	turn  uint16
}

// routeFrom checks a route by which a neighbour sends, and remembers it until their session ends.
func (m *Mux) routeFrom(from *neighbour, text string) (*relayRoute, error) {
	if r := from.routes[text]; r != nil {
		return r, nil
	}
	r := &relayRoute{text: text, back: reversed(text), nodes: strings.Split(text, separator), waiting: map[relayKey]*relayed{}}
	r.place = slices.Index(r.nodes, m.config.Node)
	distinct := slices.Compact(slices.Sorted(slices.Values(r.nodes)))
	if r.place < 1 || r.nodes[r.place-1] != from.name || len(r.nodes) < 3 || len(distinct) < len(r.nodes) || distinct[0] == "" {
		return nil, fmt.Errorf("it sent a frame by the impossible route %q", text)
	}
	if r.place+1 < len(r.nodes) {
		r.next = r.nodes[r.place+1]
	}
	from.routes[text] = r
	return r, nil
}

// relay passes a frame on, or tells its sender that it cannot.
func (m *Mux) relay(from *neighbour, r *relayRoute, f *frame) error {
	next := m.neighbours[r.next]
	if next == nil || len(next.sessions) == 0 {
		if f.kind != frameBroken {
			from.signal(frame{kind: frameBroken, route: r.back, offset: int64(len(r.nodes) - 1 - r.place)})
		}
		return nil
	}
	// If the next hop breaks, the sender has to be told. The way back of a valid route is valid.
	_, _ = m.routeFrom(next, r.back)
	if f.kind != frameData {
		// The other half is for this node's own signals, so that the next one is not blamed.
		if len(next.queue.signals) >= maxSignals/2 {
			return errTooMuch
		}
		next.signal(*f)
		return nil
	}
	k := relayKey{f.class, f.turn}
	if r.waiting[k] == nil {
		r.waiting[k] = &relayed{route: r, key: k, to: next, since: time.Now()}
		next.queue.add(f.class, f.turn, r.waiting[k])
	}
	kept := relayedFrame{frame: *f, piece: from.hold(f.data)}
	kept.frame.data = kept.piece.data
	r.waiting[k].frames = append(r.waiting[k].frames, kept)
	next.relayed[f.class] += int64(len(f.data))
	next.wake()
	return nil
}

// breakRoutes tells the far ends of the routes through a neighbour that frames may be lost.
func (m *Mux) breakRoutes(n *neighbour) {
	for _, r := range n.routes {
		// What came before the break would reach the far end only after this signal.
		if r.drop(); r.next != "" {
			// Over another link, the neighbour may have sent on since it saw the break itself.
			n.signal(frame{kind: frameBroken, route: r.back, offset: int64(len(r.nodes) - 1 - r.place)})
		}
		if next := m.neighbours[r.next]; next != nil {
			next.signal(frame{kind: frameBroken, route: r.text, offset: int64(r.place)})
			if back := next.routes[r.back]; back != nil {
				back.drop()
				delete(next.routes, r.back)
			}
		}
	}
	clear(n.routes)
}

func (r *relayRoute) drop() {
	for _, w := range r.waiting {
		for _, f := range w.frames {
			w.to.relayed[w.key.class] -= int64(len(f.frame.data))
			f.piece.release()
		}
		w.frames = nil
	}
	clear(r.waiting)
}

func (m *Mux) heedBroken(r *relayRoute, place int64) error {
	if place < 1 || place >= int64(r.place) {
		return errGarbled
	}
	a, b := r.nodes[place], r.nodes[place-1]
	m.breakHop(a, b, fmt.Errorf("the link from %s to %s is down", a, b))
	return nil
}

// relayed is the frames of one route, class and turn that wait on this node. It is a source.
type relayed struct {
	route  *relayRoute
	key    relayKey
	to     *neighbour
	since  time.Time
	frames []relayedFrame
}

type relayedFrame struct {
	frame frame
	piece piece
}

func (w *relayed) waiting() bool   { return len(w.frames) == 0 }
func (w *relayed) rank() time.Time { return w.since }

// appendFrame cuts a frame that is too long for this link.
func (w *relayed) appendFrame(record []byte, size int) (_ []byte, done bool) {
	if len(w.frames) == 0 {
		return record, true
	}
	f := &w.frames[0].frame
	size = min(size, len(f.data))
	record = append(f.appendHead(record, size), f.data[:size]...)
	w.to.relayed[w.key.class] -= int64(size)
	if f.data, f.offset = f.data[size:], f.offset+int64(size); len(f.data) == 0 {
		w.frames[0].piece.release()
		w.frames[0], w.frames = relayedFrame{}, w.frames[1:]
	}
	if len(w.frames) == 0 {
		delete(w.route.waiting, w.key)
	}
	return record, len(w.frames) == 0
}
