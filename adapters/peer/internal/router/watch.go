package router

import (
	"context"
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/exchange"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/rpc"
)

// OpWatch asks a relay about its link to a neighbour. It answers when that differs
// from what the asker knows, so a watch costs nothing while nothing changes.
const OpWatch rpc.Op[watchRequest, report] = "peer/watch"

type watchRequest struct {
	To    string  `json:"to"`
	Known *report `json:"known,omitempty"`
}

// report describes a hop, as in route.Hop.
type report struct {
	Up      bool          `json:"up,omitempty"`
	Rate    float64       `json:"rate,omitempty"`
	Pace    float64       `json:"pace,omitempty"`
	Latency time.Duration `json:"latency,omitempty"`
	Queued  [3]int64      `json:"queued,omitzero"`
}

func (r report) isSound() bool {
	return r.Latency >= 0 && r.Latency <= time.Hour && min(r.Rate, r.Pace, float64(slices.Min(r.Queued[:]))) >= 0
}

func (r report) differs(other report) bool {
	figures := func(r report) session.Figures {
		return session.Figures{Rate: r.Rate, Pace: r.Pace, RoundTrip: 2 * r.Latency}
	}
	for i, queued := range r.Queued {
		// Half a second more or less, and half as much again, is worth a message.
		if most, least := max(queued, other.Queued[i]), min(queued, other.Queued[i]); r.Rate > 0 && float64(most-least) > r.Rate/2 && 2*most > 3*least {
			return true
		}
	}
	return r.Up != other.Up || figures(r).Differ(figures(other))
}

// watch follows another node's hop. It needs the Router's lock.
type watch struct {
	// to is the route to the relay.
	to     route.Route
	report *report
	stop   context.CancelFunc
}

func (r *Router) watch(hop [2]string, to route.Route) {
	if w := r.watches[hop]; w != nil {
		w.to = to
	} else if r.ctx.Err() == nil {
		ctx, stop := context.WithCancel(r.ctx)
		w = &watch{to: to, stop: stop}
		r.watches[hop] = w
		r.tasks.Go(func() { r.keepWatching(ctx, hop[1], w) })
	}
}

func (r *Router) keepWatching(ctx context.Context, next string, w *watch) {
	var known *report
	for gap := time.Duration(0); ; {
		r.mu.Lock()
		request := exchange.Request{Routes: []route.Route{w.to}, Traffic: peering.Traffic{Class: peering.Control}, Op: string(OpWatch)}
		r.mu.Unlock()
		answer, err := OpWatch.Via(watchRequest{To: next, Known: known}, func(message []byte) ([]byte, error) {
			request.Message = message
			return r.Mux.Call(ctx, request)
		})
		// While the relay is out of reach its hop is unknown. If it gives no sound answer, the hop is down.
		seen := &answer
		if known, gap = seen, min(2*gap+25*time.Millisecond, time.Second); errors.Is(err, peering.ErrUnreachable) {
			known, seen = nil, nil
		} else if err != nil || !answer.isSound() {
			known, seen = nil, new(report)
		} else {
			gap = 0
		}
		if ctx.Err() != nil {
			return
		}
		r.mu.Lock()
		if before := w.report; (before == nil) != (seen == nil) || seen != nil && *before != *seen {
			w.report = seen
			r.stir()
		}
		r.mu.Unlock()
		select {
		case <-time.After(gap):
		case <-ctx.Done():
		}
	}
}

// AnswerWatch serves OpWatch.
func (r *Router) AnswerWatch(ctx context.Context, _ string, request watchRequest) (report, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, listed := r.graph.Host(request.To); listed && request.To != r.Node {
		r.watchers[request.To]++
		r.plan(request.To, true)
		defer func() {
			if r.watchers[request.To]--; r.watchers[request.To] == 0 {
				delete(r.watchers, request.To)
			}
		}()
	}
	s := &search{began: time.Now(), tries: map[*session.Link]int64{}}
	for ctx.Err() == nil {
		_, stirred := r.catchUp()
		h := route.Hop{To: request.To}
		c := r.ownHop(&h)
		now := report{Up: c == up, Rate: h.Rate, Pace: h.Pace, Latency: h.Latency}
		if now.Up {
			now.Queued, _ = r.Mux.Queued(request.To)
		}
		// The first answer waits for a link that may be about to come up.
		decided := request.Known != nil || c == up || c == legacy || !r.try(s, request.To) || c == down && time.Since(s.began) > shortSearch/2
		if decided && (request.Known == nil || now.differs(*request.Known)) {
			return now, nil
		}
		r.mu.Unlock()
		select {
		case <-stirred:
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
		r.mu.Lock()
	}
	return report{}, ctx.Err()
}
