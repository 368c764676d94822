package transfer

import (
	"context"
	"math/bits"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/placement"
)

const (
	evacuationInterval = 5 * time.Second
	// evacuationLead is well above evacuationInterval, as all states of a node leave it at once.
	evacuationLead = 30 * time.Second
	// maxEvacuations is enough to fill a link. More would only mean that the end of
	// the contact finds many states half fetched.
	maxEvacuations = 16
)

// Evacuator fetches the states of waiting deliveries before their holder is out of reach.
type Evacuator struct {
	transfers *Manager
	snapshot  func() *placement.Snapshot
	running   chan struct{}
	// fetching has the ids of the states that take a place in running.
	fetching sync.Map
}

// NewEvacuator returns an Evacuator that goes by the network as snapshot gives it.
func NewEvacuator(transfers *Manager, snapshot func() *placement.Snapshot) *Evacuator {
	return &Evacuator{transfers: transfers, snapshot: snapshot, running: make(chan struct{}, maxEvacuations)}
}

// RoundUp keeps four significant bits of a size, so that similar sizes can share a forecast.
func RoundUp(size int64) int64 {
	step := int64(1) << max(bits.Len64(uint64(size))-4, 16)
	return (size + step - 1) / step * step
}

// Watch sets a timer for each state of a delivery that another node holds.
func (e *Evacuator) Watch(tx *ledger.Tx, d *record.Delivery) {
	if !e.snapshot().Model().Changes() {
		return
	}
	for _, part := range d.Events() {
		if part.State != nil && part.State.Node != e.transfers.Self {
			tx.SetTimer(record.EvacuationTimers, ledger.Timer{Due: time.Now(), Subject: record.HoldKey(part.State.ID, part.Hold)})
		}
	}
}

// Check fetches the states of some timers whose holders are about to leave.
func (e *Evacuator) Check(ctx context.Context, timers []ledger.Timer) error {
	type origin struct {
		holder string
		size   int64
	}
	var tx ledger.Tx
	tx.ClearTimers(record.EvacuationTimers, timers...)
	m, snapshot, leaving := e.transfers, e.snapshot(), map[origin]bool{}
	for _, t := range timers {
		hold, err := ledger.Get[record.Hold](ctx, m.Ledger, record.Holds, t.Subject)
		done := hold == nil
		if !done {
			done, err = m.Payloads.Has(ctx, hold.Ref)
		}
		if err != nil {
			return err
		} else if done {
			continue
		}
		from := origin{hold.Ref.Node, RoundUp(hold.Ref.Size)}
		if _, known := leaving[from]; !known {
			request := placement.Request{Source: from.holder, Subscriber: m.Self, Size: from.size, Margin: placement.NodeMargin, AtOnce: true}
			decision, move := snapshot.MoveOn(request, evacuationLead)
			// When it is too late for the whole state, what still gets through is kept.
			leaving[from] = move || !decision.Reachable
		}
		if leaving[from] {
			e.fetch(ctx, hold.Ref)
		}
		tx.SetTimer(record.EvacuationTimers, ledger.Timer{Due: time.Now().Add(evacuationInterval), Subject: t.Subject})
	}
	return m.Ledger.Commit(&tx)
}

// fetch waits for its turn and starts a fetch. If that fails, the state's timer tries again.
func (e *Evacuator) fetch(ctx context.Context, ref record.Ref) {
	if _, underWay := e.fetching.LoadOrStore(ref.ID, true); underWay {
		return
	}
	select {
	case e.running <- struct{}{}:
		e.transfers.Background.Go(func() {
			_ = e.transfers.Fetch(ctx, ref)
			e.fetching.Delete(ref.ID)
			<-e.running
		})
	case <-ctx.Done():
	}
}
