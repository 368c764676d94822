package protocol1

import (
	"context"
	"errors"
	"sync"
	"time"
)

const (
	firstProbeGap = 25 * time.Millisecond
	maxProbeGap   = time.Second
)

// outage is a spell in which a peer cannot be reached. It outlasts a call from
// that peer, so a link that works one way only is logged once, not at each call.
type outage struct {
	began        time.Time
	stopProbing  context.CancelFunc
	blamedSecret bool
}

// Up implements peering.Client.
func (t *Transport) Up(node string) bool {
	if _, ok := t.address(node); !ok {
		return false
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.remotes[node]
	return r == nil || !r.down.Load()
}

// Changed implements peering.Client.
func (t *Transport) Changed() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.changed
}

// Refresh tells the transport that the topology has changed.
func (t *Transport) Refresh() {
	t.Prune()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.announce()
}

// Prune lets go of the addresses that the topology no longer has.
func (t *Transport) Prune() {
	for _, r := range t.known() {
		address, listed := t.address(r.name)
		r.closeIdle(address)
		if !listed {
			t.endOutage(r)
		}
	}
}

// announce needs the lock.
func (t *Transport) announce() {
	close(t.changed)
	t.changed = make(chan struct{})
}

// setDown needs the lock.
func (t *Transport) setDown(r *remote, down bool) {
	if r.down.Swap(down) != down {
		t.announce()
	}
}

func (t *Transport) calledBy(r *remote) {
	if r.down.Load() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.setDown(r, false)
	}
}

func (t *Transport) reached(r *remote) {
	if r.outage.Load() == nil {
		return
	}
	if o := t.endOutage(r); o != nil {
		t.config.Log.Info("peer is back", "peer", r.name, "after", time.Since(o.began).Round(time.Millisecond))
	}
}

func (t *Transport) endOutage(r *remote) *outage {
	t.mu.Lock()
	defer t.mu.Unlock()
	o := r.outage.Swap(nil)
	if o != nil {
		o.stopProbing()
	}
	t.setDown(r, false)
	return o
}

// lost records a failure. That of a probe begins no outage: it may be the late
// echo of one that is over.
func (t *Transport) lost(r *remote, cause error, probe bool) {
	t.mu.Lock()
	o := r.outage.Load()
	if t.ctx.Err() != nil || probe && o == nil {
		t.mu.Unlock()
		return
	}
	begins := o == nil
	if begins {
		ctx, cancel := context.WithCancel(t.ctx)
		o = &outage{began: time.Now(), stopProbing: cancel}
		r.outage.Store(o)
		r.closeIdle("")
		t.tasks.Go(func() { t.probe(ctx, r) })
	}
	wrongSecret := errors.Is(cause, errWrongSecret)
	news := begins || wrongSecret && !o.blamedSecret
	o.blamedSecret = o.blamedSecret || wrongSecret
	if !probe {
		t.setDown(r, true)
	}
	t.mu.Unlock()
	if news {
		t.config.Log.Warn("peer is out of reach", "peer", r.name, "error", cause)
	}
}

// probe does not wait for one probe before the next: on a link that swallows
// everything, each takes many seconds to fail.
func (t *Transport) probe(ctx context.Context, r *remote) {
	var probes sync.WaitGroup
	defer probes.Wait()
	for gap := firstProbeGap; ; gap = min(2*gap, maxProbeGap) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(gap):
		}
		if _, listed := t.address(r.name); !listed {
			t.endOutage(r)
			return
		}
		probes.Go(func() { _, _ = t.ask(ctx, kindProbe, r.name, "", nil, nil) })
	}
}
