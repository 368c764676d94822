package protocol1

import (
	"slices"
	"sync"
	"sync/atomic"
)

// The most idle connections that are kept to one peer.
const (
	maxIdleCalls   = 512
	maxIdleStreams = 64
)

// remote is what a transport keeps about one peer.
type remote struct {
	name        string
	meter       meter
	streamTrips streamTrips
	// skew is how far its clock is ahead of ours, in nanoseconds.
	skew atomic.Int64
	// untimed counts the bytes compressed for want of a known rate.
	untimed atomic.Int64

	down atomic.Bool
	// outage is set from a failure until an exchange of our own succeeds. It is
	// changed under the transport's lock.
	outage atomic.Pointer[outage]

	mu             sync.Mutex
	calls, streams []*wire
}

func (r *remote) pool(bulk bool) (idle *[]*wire, limit int) {
	if bulk {
		return &r.streams, maxIdleStreams
	}
	return &r.calls, maxIdleCalls
}

// take returns the idle connection that was used last, so that spare ones expire.
func (r *remote) take(bulk bool, address string) *wire {
	r.mu.Lock()
	defer r.mu.Unlock()
	idle, _ := r.pool(bulk)
	for len(*idle) > 0 {
		last := len(*idle) - 1
		w := (*idle)[last]
		*idle = slices.Delete(*idle, last, last+1)
		if w.address == address && w.ctx.Err() == nil {
			return w
		}
		w.fail(errFinished)
	}
	return nil
}

func (r *remote) keep(bulk bool, w *wire) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if idle, limit := r.pool(bulk); len(*idle) < limit && w.ctx.Err() == nil {
		*idle = append(*idle, w)
		return
	}
	w.fail(errFinished)
}

func (r *remote) forget(w *wire) {
	r.mu.Lock()
	defer r.mu.Unlock()
	same := func(other *wire) bool { return other == w }
	r.calls, r.streams = slices.DeleteFunc(r.calls, same), slices.DeleteFunc(r.streams, same)
}

// closeIdle closes the idle connections, but for those to the address given.
func (r *remote) closeIdle(except string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range slices.Concat(r.calls, r.streams) {
		if w.address != except {
			w.fail(errFinished)
		}
	}
}
