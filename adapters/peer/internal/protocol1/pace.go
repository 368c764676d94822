package protocol1

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// A stream is timed again after each gap in which it has moved retimeAfter bytes.
const (
	firstTimingGap, maxTimingGap = time.Millisecond, 250 * time.Millisecond
	retimeAfter                  = minWindow / 2
)

// streamTrips are the latest round trips on a peer's connections for streams,
// whose route may not be that of calls.
type streamTrips struct {
	// timing is set while a probe is under way.
	timing atomic.Bool

	mu     sync.Mutex
	latest []trip
}

type trip struct {
	ended time.Time
	took  time.Duration
}

// tripLife is short because routes change, and a round trip that is taken for
// shorter than it is leaves the link idle.
const tripLife = time.Second

func (s *streamTrips) add(took time.Duration) {
	const kept = 16
	s.mu.Lock()
	defer s.mu.Unlock()
	s.latest = slices.DeleteFunc(s.latest, func(t trip) bool { return time.Since(t.ended) > tripLife })
	if len(s.latest) == kept {
		s.latest = slices.Delete(s.latest, 0, 1)
	}
	s.latest = append(s.latest, trip{time.Now(), max(took, 1)})
}

// shortest leaves out those that ended before a stream was accepted.
func (s *streamTrips) shortest(accepted time.Time) time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	shortest := s.latest[len(s.latest)-1].took
	for _, t := range s.latest {
		if !t.ended.Before(accepted) {
			shortest = min(shortest, t.took)
		}
	}
	return shortest
}

// pace keeps the window of a stream that has just been accepted told of the round
// trip. The first one is often long because a node is busy, and the stream cannot
// time itself, as its frames wait for the receiver. So probes go beside it.
func (x *exchange) pace() {
	t, w, trips := x.transport, x.wire, &x.remote.streamTrips
	if !w.wantsReceipts.Load() {
		return
	}
	tell := func(roundTrip time.Duration) { w.window.update(0, roundTrip) }
	if x.kind == kindPull {
		tell = w.sendReceipt
	}
	accepted := time.Now()
	trips.add(accepted.Sub(x.began))
	tell(trips.shortest(accepted))
	if !t.enter() {
		return
	}
	ctx, stop := context.WithCancel(w.ctx)
	x.stopPacing = stop
	timedAt := w.streamed()
	go func() {
		defer t.tasks.Done()
		for gap := firstTimingGap; ; gap = min(gap*3/2, maxTimingGap) {
			select {
			case <-ctx.Done():
				return
			case <-time.After(gap):
			}
			if streamed := w.streamed(); streamed-timedAt >= retimeAfter {
				timedAt = streamed
				if t.timeStreams(w.remote); ctx.Err() == nil {
					tell(trips.shortest(accepted))
				}
			}
		}
	}()
}

func (t *Transport) timeStreams(r *remote) {
	if r.streamTrips.timing.Swap(true) {
		return
	}
	defer r.streamTrips.timing.Store(false)
	x, err := t.newExchange(t.ctx, kindProbe, r.name, "", nil)
	if err != nil {
		return
	}
	defer x.close()
	if x.bulk = true; x.open() != nil {
		return
	}
	f, err := x.first(x.open)
	took := time.Since(x.began)
	if _, err := x.conclude(f, err); err == nil {
		r.streamTrips.add(took)
	}
}
