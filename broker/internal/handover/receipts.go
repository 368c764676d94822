package handover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/state"
)

// OpUnfinished asks a sender which of some deliveries it may still offer again. Both
// the question and the answer list places in its lanes, by Trigger.
const OpUnfinished rpc.Op[map[string][]uint64, map[string][]uint64] = "unfinished"

const (
	// After an outage a receipt stays for lateRetention, since its sender may have passed
	// the delivery to a custodian meanwhile.
	lateRetention = 24 * time.Hour
	// maxReceipted bounds the deliveries that are remembered. Beyond it the oldest go.
	maxReceipted = 200_000
)

var errBeingTaken = errors.New("an earlier offer of the delivery is still being taken")

// Receipts remembers the deliveries that this node has taken, until their senders know that too.
type Receipts struct {
	Peers  peering.Network
	Router *routing.Router
	Ledger *ledger.Ledger
	// SettleLater arranges a call of Settle.
	SettleLater func()

	mu sync.Mutex
	// kept are the rows of the store, from the oldest, and taken has their ids.
	kept  []*receipt
	taken map[string]bool
	// settled has the ids of rows that have just been deleted, for an offer that was slow on its way.
	settled *group.Recent[string]
	// claimed has the ids of the offers that are being looked at.
	claimed map[string]bool
	// storeRun is the run of the store that all this is about.
	storeRun string
}

type receipt struct {
	record.Receipt
	key string
	// late is set once its sender has not answered, or still had one of its deliveries. confirmed is set once it has none.
	late, confirmed bool
	askAt           time.Time
}

// Recover reads the receipts of a store that may have lost writes.
func (r *Receipts) Recover(ctx context.Context) error {
	health, err := r.Ledger.Store.Check(ctx)
	var kept []*receipt
	if err == nil {
		err = ledger.Each(ctx, r.Ledger, record.Receipts, "", func(key string, row *record.Receipt) error {
			kept = append(kept, &receipt{Receipt: *row, key: key, late: true})
			return nil
		})
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept, r.taken, r.settled, r.storeRun = nil, map[string]bool{}, new(group.Recent[string]), (&ledger.Health{Health: health}).RunID()
	for _, each := range kept {
		r.add(each)
	}
	return err
}

func (r *Receipts) add(each *receipt) {
	r.kept = append(r.kept, each)
	for _, t := range each.Taken {
		r.taken[t.ID] = true
	}
}

func (r *Receipts) run() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.storeRun
}

// claim returns the run of the store that has taken a delivery before, or "". If none has, no other offer of it is looked at until cleanups run.
func (r *Receipts) claim(id string, cleanups *group.Cleanups) (takenBy string, _ error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case r.taken[id] || r.settled.Has(id):
		return r.storeRun, nil
	case r.claimed[id]:
		return "", errBeingTaken
	case r.claimed == nil:
		r.claimed = map[string]bool{}
	}
	r.claimed[id] = true
	cleanups.Add(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.claimed, id)
	})
	return "", nil
}

// commit commits a transaction that takes deliveries, together with their receipt.
func (r *Receipts) commit(tx *ledger.Tx, row record.Receipt) error {
	if len(row.Taken) == 0 {
		return r.Ledger.Commit(tx)
	}
	key, run := fmt.Sprintf("%011x%s", row.At.UnixMilli(), record.NewID()[:9]), r.run()
	tx.Put(record.Receipts, key, record.JSON(row))
	err := r.Ledger.Commit(tx)
	made := err == nil
	if err != nil && !errors.Is(err, state.ErrFull) {
		// The store may have made the commit and failed only to say so.
		made, _ = r.Ledger.Has(context.Background(), record.Receipts, key)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if !made || run != r.storeRun {
		// It vouches for nothing, and is only there to be deleted if it exists.
		row.Taken = nil
	}
	r.add(&receipt{Receipt: row, key: key, askAt: row.At.Add(time.Second)})
	r.SettleLater()
	return err
}

// Settle asks the senders about the receipts that are due, and deletes those that have served.
func (r *Receipts) Settle(ctx context.Context) error {
	bySender := map[string][]*receipt{}
	r.mu.Lock()
	for _, each := range r.kept {
		if !each.confirmed && !each.askAt.After(time.Now()) {
			bySender[each.From] = append(bySender[each.From], each)
		}
	}
	r.mu.Unlock()
	var asking sync.WaitGroup
	for sender, due := range bySender {
		asking.Go(func() {
			for page := range slices.Chunk(due, 64) {
				r.ask(ctx, sender, page)
			}
		})
	}
	asking.Wait()

	var tx ledger.Tx
	over, open := map[*receipt]bool{}, false
	r.mu.Lock()
	excess := len(r.taken) - maxReceipted
	for _, each := range r.kept {
		if excess > 0 || len(each.Taken) == 0 || each.confirmed && (!each.late || time.Since(each.At) >= lateRetention) {
			over[each], excess = true, excess-len(each.Taken)
			tx.Delete(record.Receipts, each.key)
		} else if !each.confirmed {
			open = true
		}
	}
	r.mu.Unlock()
	if tx.AllowWhenFull = true; open {
		r.SettleLater()
	}
	if err := r.Ledger.Commit(&tx); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept = slices.DeleteFunc(r.kept, func(each *receipt) bool {
		for i := 0; over[each] && i < len(each.Taken); i++ {
			delete(r.taken, each.Taken[i].ID)
			r.settled.Add(each.Taken[i].ID)
		}
		return over[each]
	})
	return nil
}

func (r *Receipts) ask(ctx context.Context, sender string, receipts []*receipt) {
	question := map[string][]uint64{}
	for _, each := range receipts {
		for _, t := range each.Taken {
			question[t.Trigger] = append(question[t.Trigger], t.Seq)
		}
	}
	var (
		unfinished map[string][]uint64
		err        error
	)
	if !r.Router.Gone(sender) {
		unfinished, err = OpUnfinished.Call(ctx, r.Peers, sender, question)
	}
	// A sender that has gone back to the first release does not know the question.
	if way, _ := r.Peers.Known(sender); way.Legacy {
		err = nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, each := range receipts {
		each.confirmed = err == nil && !slices.ContainsFunc(each.Taken, func(t record.Taken) bool { return slices.Contains(unfinished[t.Trigger], t.Seq) })
		each.late, each.askAt = each.late || !each.confirmed, ledger.NextCheck(each.At, 30*time.Second)
	}
}

// AnswerUnfinished serves OpUnfinished.
func (s *Service) AnswerUnfinished(_ context.Context, _ string, question map[string][]uint64) (map[string][]uint64, error) {
	unfinished := map[string][]uint64{}
	for trigger, places := range question {
		for _, seq := range places {
			if s.Ledger.Lanes.Has(record.SendStage.Lane(trigger), seq) {
				unfinished[trigger] = append(unfinished[trigger], seq)
			}
		}
	}
	return unfinished, nil
}
