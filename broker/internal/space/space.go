package space

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/state"
)

// Manager applies Decide to a node's store.
type Manager struct {
	// Limit is --store-limit, or zero.
	Limit    int64
	Ledger   *ledger.Ledger
	Payloads *payload.Store
	Uploads  Uploads
	// ReweighLater arranges another call of Reweigh.
	ReweighLater func()

	// queued is the weight of the deliveries, joins, replicas and dead letters in the store.
	queued atomic.Int64
	// unweighed is set while queued is known to be off.
	unweighed atomic.Bool
	// breakerFreeAt is when BreakDeadlock may next look, in Unix nanoseconds.
	breakerFreeAt atomic.Int64
}

// Used returns the bytes that count against the limit.
func (m *Manager) Used() int64 { return m.Payloads.Used() + max(m.queued.Load(), 0) }

// Stored returns the part of Used that the store has been given already.
func (m *Manager) Stored() int64 { return m.Used() - m.Payloads.Unwritten() }

// Capacity returns the most that Used can be, or zero if no bound is known.
func (m *Manager) Capacity() int64 {
	if health := m.Ledger.Health(); m.Limit == 0 && health.Total > 0 {
		return health.Stored + health.Free
	}
	return m.Limit
}

func (m *Manager) usage() Usage {
	health, used := m.Ledger.Health(), m.Used()
	return Usage{
		Used: used, Limit: m.Limit, Total: health.Total, Free: health.Free - withOverhead(used-health.Stored),
		States: m.Payloads.Used(), Largest: m.Payloads.Largest(), Unwritten: m.Payloads.Unwritten(),
	}
}

// CanEverFit reports whether work of a size would be admitted to an empty store.
func (m *Manager) CanEverFit(class Class, size int64) bool {
	return Decide(Work{Class: class, Size: size}, Usage{Limit: m.Limit}) != TooLarge
}

// Admit returns nil if the node takes the work, and state.ErrFull if it has to wait.
func (m *Manager) Admit(ctx context.Context, w Work) error {
	if m.usage().fits(w.Extra, w.Reserved) {
		return nil
	}
	evictErr := m.evict(ctx, w)
	u := m.usage()
	if w.Class == Peer {
		if err := m.addBacklog(ctx, &u); err != nil {
			return err
		}
	}
	if Decide(w, u) == Admit {
		return nil
	}
	return cmp.Or(evictErr, fmt.Errorf("%w: %s is waiting to be delivered", state.ErrFull, units.FormatSize(max(u.Used-w.Reserved, 0))))
}

// ForState returns the admission of a state's chunks. size is the state's, if that is known.
func (m *Manager) ForState(class Class, size int64) payload.Admit {
	return func(ctx context.Context, bytes int64) error {
		return m.Admit(ctx, Work{Class: class, Reserved: bytes, Ahead: size})
	}
}

// AdmitDelivery admits a peer's delivery or replica. It also reports whether the
// work is under way here already, so that its commit must pass a full store. ahead is the
// weight of others that are admitted and not yet committed.
func (m *Manager) AdmitDelivery(ctx context.Context, d *record.Delivery, ahead int64) (underWay bool, _ error) {
	// A delivery with a state was admitted when its state was.
	if d.Reply || d.State != nil {
		return true, nil
	}
	return false, m.Admit(ctx, Work{Class: Peer, Extra: ahead})
}

// evict ends grace times early, soonest first, until the work fits. It evicts nothing else.
func (m *Manager) evict(ctx context.Context, w Work) error {
	unlock, err := m.Ledger.Lock(ctx, record.GraceTimers, "")
	if err != nil {
		return err
	}
	defer unlock()
	for !m.usage().fits(w.Extra, w.Reserved) {
		timers, err := m.Ledger.Timers(ctx, record.GraceTimers, 1)
		if err != nil || len(timers) == 0 {
			return err
		}
		if err := m.Payloads.EndGrace(ctx, timers); err != nil {
			return err
		}
	}
	return nil
}

func (m *Manager) addBacklog(ctx context.Context, u *Usage) error {
	lanes, err := m.Ledger.Queue.Lanes(ctx)
	for name := range lanes {
		// A part on its way into a join may be about to become a call.
		s, _ := record.SplitLane(name)
		u.Calls = u.Calls || s == record.CallStage || s == record.JoinStage
		u.Sends = u.Sends || s == record.SendStage
	}
	return err
}

// BreakDeadlock lets one delivery into a node that is full of payloads and replicas
// which came ahead of their deliveries. They may all be waiting behind this one.
// If it reports true, call done once the delivery is queued or has failed.
func (m *Manager) BreakDeadlock(ctx context.Context) (done func(), ok bool) {
	freeAt := m.breakerFreeAt.Load()
	if time.Now().UnixNano() < freeAt || !m.breakerFreeAt.CompareAndSwap(freeAt, math.MaxInt64) {
		return nil, false
	}
	if u := m.usage(); !u.fits(0, 0) && u.Unwritten == 0 && m.addBacklog(ctx, &u) == nil && !u.Calls {
		if ahead, err := m.sentAhead(ctx); err == nil && Decide(Work{Class: Peer, Ahead: ahead}, u) == Admit {
			return func() { m.breakerFreeAt.Store(0) }, true
		}
	}
	// Every refused delivery comes again, and each look reads whole tables.
	m.breakerFreeAt.Store(time.Now().Add(250 * time.Millisecond).UnixNano())
	return nil, false
}
