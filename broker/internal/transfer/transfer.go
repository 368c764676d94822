// Package transfer moves states between nodes, and reads them from wherever a good copy is.
package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

// Manager makes all who want one state moved one way share one transfer.
type Manager struct {
	Self   string
	Peers  peering.Network
	Queues *link.Queues
	// Snapshot is as in dataplane.Config.
	Snapshot func() *placement.Snapshot
	Router   *routing.Router
	Ledger   *ledger.Ledger
	Payloads *payload.Store
	Space    *space.Manager
	Report   *report.Reporter
	// Global is the global store, or nil.
	Global state.Store
	// Background runs the transfers, so that no one caller can end one for the others.
	Background *group.Group
	// Carrying is told of each transfer, as in dataplane.Config.
	Carrying func(peer string, size int64) (done func())
	// Keepers, if set, returns the nodes that keep replicas for this one.
	Keepers func() []string

	mu  sync.Mutex
	all map[key]*transfer
}

// key has no peer for a transfer to this node.
type key struct{ stateID, peer string }

type transfer struct {
	// flowing is closed at the first byte of a fetch, or when the last of a push has left. done is closed at the end.
	flowing, done chan struct{}
	err           error
	ended         time.Time
	// expiry, if set, ends it at deadline, when nobody wants it any longer.
	expiry   *time.Timer
	deadline time.Time
}

// ErrOverdue ends a transfer whose deliveries are all past their deadlines.
var ErrOverdue = errors.New("the event is past its time")

const (
	// rememberPushes is how long a finished push spares the question whether the
	// peer has the state. If it has lost it meanwhile, it says so at the hand-over.
	rememberPushes = time.Minute
	// maxRemembered is the count of transfers at which the finished ones are forgotten.
	maxRemembered = 4096
)

// share returns the transfer for a key, and starts it if there is none. The caller has no use for it after deadline, if that is set.
func (m *Manager) share(k key, deadline time.Time, run func(context.Context, *transfer) error) *transfer {
	// Pin can wait for the store, so it comes before the lock.
	unpin := m.Payloads.Pin(k.stateID)
	m.mu.Lock()
	defer m.mu.Unlock()
	if t := m.all[k]; t != nil && (t.ended.IsZero() || time.Since(t.ended) < rememberPushes) {
		unpin()
		t.extend(deadline)
		return t
	}
	if m.all == nil {
		m.all = map[key]*transfer{}
	} else if len(m.all) >= maxRemembered {
		maps.DeleteFunc(m.all, func(_ key, t *transfer) bool { return !t.ended.IsZero() })
	}
	t := &transfer{flowing: make(chan struct{}), done: make(chan struct{})}
	ctx, cancel := context.WithCancelCause(m.Background.Context())
	if !deadline.IsZero() {
		t.deadline, t.expiry = deadline, time.AfterFunc(time.Until(deadline), func() { cancel(ErrOverdue) })
	}
	if m.Background.Go(func() {
		err := run(ctx, t)
		if err != nil {
			err = cmp.Or(context.Cause(ctx), err)
		}
		cancel(nil)
		unpin()
		m.mu.Lock()
		defer m.mu.Unlock()
		t.extend(time.Time{})
		if t.err, t.ended = err, time.Now(); err != nil || k.peer == "" {
			delete(m.all, k)
		}
		close(t.done)
	}) {
		m.all[k] = t
		return t
	}
	cancel(nil)
	unpin()
	t.err = context.Canceled
	close(t.done)
	return t
}

// extend needs the Manager's lock.
func (t *transfer) extend(deadline time.Time) {
	switch {
	case t.expiry == nil:
	case deadline.IsZero():
		t.expiry.Stop()
		t.expiry = nil
	case deadline.After(t.deadline):
		t.deadline = deadline
		t.expiry.Reset(time.Until(deadline))
	}
}

// UnderWay reports whether a state is being pushed to a peer, or just has been.
func (m *Manager) UnderWay(stateID, peer string) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.all[key{stateID, peer}]
	return t != nil && (t.ended.IsZero() || time.Since(t.ended) < rememberPushes)
}

// wait returns when the transfer ends, or when early is closed.
func (t *transfer) wait(ctx context.Context, early <-chan struct{}) error {
	select {
	case <-early:
		return nil
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Lacks notes that a peer lacks states that it was sent, so that the next Push
// sends them again. It returns the error to retry on, or nil if there are none.
func (m *Manager) Lacks(peer string, stateIDs ...string) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	var err error
	for _, id := range stateIDs {
		if t := m.all[key{id, peer}]; t != nil && !t.ended.IsZero() {
			delete(m.all, key{id, peer})
		}
		err = fmt.Errorf("node %s lacks state %s, which is sent again", peer, id)
	}
	return err
}
