package peer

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
	latest []time.Duration
}

func (s *streamTrips) add(took time.Duration) {
	const kept = 16
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.latest) == kept {
		s.latest = slices.Delete(s.latest, 0, 1)
	}
	s.latest = append(s.latest, max(took, 1))
}

func (s *streamTrips) shortest() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Min(s.latest)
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
	trips.add(time.Since(x.began))
	tell(trips.shortest())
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
					tell(trips.shortest())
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
