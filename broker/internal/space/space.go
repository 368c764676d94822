package space

import (
	"cmp"
	"context"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Manager applies Decide to a node's store.
type Manager struct {
	// Limit is --store-limit, or zero. Markup is as in Usage.
	Limit, Markup int64
	Ledger        *ledger.Ledger
	Payloads      *payload.Store
	Router        *routing.Router
	Uploads       Uploads

	mu sync.Mutex
	// promised is the room of requests that are admitted and not yet committed.
	promised map[record.Owner]int64
	sample   *sample
	// evicted has, for each Broker, the last grace timer that its search for room has passed.
	evicted map[record.Owner]ledger.Timer
	// breakerFreeAt is when BreakDeadlock may next look, in Unix nanoseconds.
	breakerFreeAt atomic.Int64
}

// Used returns the bytes that count against the limit.
func (m *Manager) Used() int64 { return m.Payloads.Used() + m.Ledger.Used() }

// Stored returns the part of Used that the store has been given already.
func (m *Manager) Stored() int64 { return m.Used() - m.Payloads.Unwritten() }

// Capacity returns the most that Used can be, or zero if no bound is known.
func (m *Manager) Capacity() int64 {
	if health := m.Ledger.Health(); m.Limit == 0 && health.Total > 0 {
		return health.Stored + health.Free
	}
	return m.Limit
}

// Recover counts the states of a store that the node has just opened.
func (m *Manager) Recover(ctx context.Context) error {
	return m.Payloads.Recount(ctx, func(state.Info) {})
}

// view is a Usage with the Brokers behind its numbers.
type view struct {
	Usage
	owner   record.Owner
	brokers []*routing.Broker
	held    map[record.Owner]int64
	// inGrace has the owners of the states that may be in their grace time.
	inGrace []record.Owner
}

func (m *Manager) view(owner record.Owner) *view {
	health := m.Ledger.Health()
	v := &view{owner: owner, brokers: m.Router.Table().AllBrokers(), held: map[record.Owner]int64{}, Usage: Usage{
		Limit: m.Limit, Total: health.Total, Markup: m.Markup, Largest: m.Payloads.Largest(), Unwritten: m.Payloads.Unwritten(),
	}}
	// Promises come first, so that a commit in between counts twice, and not never.
	m.mu.Lock()
	for each, bytes := range m.promised {
		v.held[each], v.Used = v.held[each]+bytes, v.Used+bytes
	}
	m.mu.Unlock()
	m.Payloads.Owners(func(each record.Owner, bytes int64) {
		v.held[each], v.Used, v.States = v.held[each]+bytes, v.Used+bytes, v.States+bytes
	})
	v.Growth = m.Ledger.Accounts(func(a record.Account, bytes int64) {
		v.held[a.Owner], v.Used = v.held[a.Owner]+bytes, v.Used+bytes
		if a.Use == record.ForGrace {
			v.inGrace = append(v.inGrace, a.Owner)
		}
	})
	v.Free = health.Free - withOverhead(v.Used-v.Unwritten-health.Stored) - v.Unwritten - v.Unwritten/100*m.Markup
	if v.Own.Held = v.held[owner]; !v.isKnown(owner) {
		// Work of the first release does not say whose it is, so it is bound only by the store.
		v.Own.Held = v.Used
		return v
	}
	for _, b := range v.brokers {
		if b.Owner == owner {
			v.Own.Quota = b.Quota
		} else {
			v.Others = append(v.Others, Holding{v.held[b.Owner], b.Quota})
		}
	}
	return v
}

func (v *view) broker(owner record.Owner) *routing.Broker {
	for _, b := range v.brokers {
		if b.Owner == owner {
			return b
		}
	}
	return nil
}

func (v *view) isKnown(owner record.Owner) bool { return v.broker(owner) != nil }

func (v *view) shortFor(w Work) shortage { return v.shortOf(w.Extra, w.Reserved+w.Earlier) }

// Admit returns nil if the node takes a Broker's work, and a *FullError if that has to wait.
func (m *Manager) Admit(ctx context.Context, owner record.Owner, w Work) error {
	return m.admit(ctx, owner, w, math.MaxInt64)
}

// admit is Admit for work that needs no room for a reply to a state larger than largest.
func (m *Manager) admit(ctx context.Context, owner record.Owner, w Work, largest int64) error {
	look := func() *view {
		v := m.view(owner)
		v.Largest = min(v.Largest, largest)
		return v
	}
	if look().shortFor(w) == nothing {
		return nil
	}
	v, evictErr := m.evict(ctx, w, look)
	if w.Class == Peer || w.Class == Passed {
		if err := m.addBacklog(ctx, v, w); err != nil {
			return err
		}
	}
	if Decide(w, v.Usage) == Admit {
		return nil
	}
	return cmp.Or[error](evictErr, m.explain(ctx, v, w))
}

// Promise is Admit for entries and rows of w.Extra bytes. They count from now until done
// is called, after their commit, so that concurrent requests see each other.
func (m *Manager) Promise(ctx context.Context, owner record.Owner, w Work) (done func(), err error) {
	bytes := w.Extra
	count := func(more int64) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.promised == nil {
			m.promised = map[record.Owner]int64{}
		}
		if m.promised[owner] += more; m.promised[owner] == 0 {
			delete(m.promised, owner)
		}
	}
	count(bytes)
	w.Extra, w.Reserved = 0, w.Reserved+bytes
	if err := m.Admit(ctx, owner, w); err != nil {
		count(-bytes)
		return nil, err
	}
	return func() { count(-bytes) }, nil
}

// ForState returns the admission of a state's chunks. Of w it uses Class, Extra, Earlier and Ahead.
func (m *Manager) ForState(id string, w Work) payload.Admit {
	// The state must not come to stand in its own way as it grows.
	largest := m.Payloads.Largest()
	return func(ctx context.Context, more, total int64) error {
		w := w
		w.Reserved, w.Earlier = more, w.Earlier+total-more
		if w.Ahead > 0 {
			w.Ahead = max(w.Ahead, total)
		}
		return m.admit(ctx, record.OwnerOfID(id), w, largest)
	}
}

// AdmitDelivery admits a peer's delivery or replica. It also reports whether the
// work is under way here already, so that its commit must pass a full store. ahead is the
// weight of others that are admitted and not yet committed.
func (m *Manager) AdmitDelivery(ctx context.Context, d *record.Delivery, ahead int64) (underWay bool, _ error) {
	switch owner := record.OwnerOf(d.Broker); {
	case d.State != nil && d.State.Node == m.Router.Self:
		// It was admitted when its state was.
		return true, nil
	case d.Reply || d.State != nil:
		err := m.Admit(ctx, owner, Work{Class: Passed, Extra: ahead})
		return err == nil, err
	default:
		return false, m.Admit(ctx, owner, Work{Class: Peer, Extra: ahead})
	}
}

// addBacklog fills in what only work from elsewhere is judged by.
func (m *Manager) addBacklog(ctx context.Context, v *view, w Work) error {
	lanes, err := m.Ledger.Queue.Lanes(ctx)
	known := v.isKnown(v.owner)
	for name := range lanes {
		s, trigger := record.SplitLane(name)
		r := m.Router.Table().Route(trigger)
		if known && (r == nil || r.Broker.Owner != v.owner) {
			continue
		}
		// Two Brokers that pass events to each other must not wait for each other.
		passesOn := w.Class == Passed && r != nil && strings.HasPrefix(r.Subscriber.URL, routing.OwnScheme)
		// A part on its way into a join may be about to become a call.
		v.Calls = v.Calls || (s == record.CallStage || s == record.JoinStage) && !passesOn
		v.Sends = v.Sends || s == record.SendStage
	}
	for owner, uses := range m.uses(ctx, v, w) {
		if owner == v.owner || !known {
			v.Dead += uses[record.ForDeadLetters]
		}
		if owner == v.owner || owner == record.NoOwner || !known {
			v.Remembered += uses[record.ForRepeats]
		}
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
	if m.isDeadlocked(ctx) {
		return func() { m.breakerFreeAt.Store(0) }, true
	}
	// Every refused delivery comes again, and each look reads whole tables.
	m.breakerFreeAt.Store(time.Now().Add(250 * time.Millisecond).UnixNano())
	return nil, false
}

func (m *Manager) isDeadlocked(ctx context.Context) bool {
	var ahead map[record.Owner]int64
	for _, b := range m.Router.Table().AllBrokers() {
		v, w := m.view(b.Owner), Work{Class: Peer}
		if v.shortFor(w) == nothing || v.Unwritten > 0 || m.addBacklog(ctx, v, w) != nil || v.Calls {
			continue
		}
		if ahead == nil {
			var err error
			if ahead, err = m.sentAhead(ctx); err != nil {
				return false
			}
		}
		if w.Ahead = ahead[b.Owner] + ahead[record.NoOwner]; Decide(w, v.Usage) == Admit {
			return true
		}
	}
	return false
}
