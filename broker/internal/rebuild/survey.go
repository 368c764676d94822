package rebuild

import (
	"cmp"
	"context"
	"strconv"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// place is an entry or a row.
type place struct {
	in, key string
	seq     uint64
}

// Damaged notes a record that cannot be read. It needs no Value.
func (s *Service) Damaged(r queue.Record) {
	if _, known := s.reported.LoadOrStore(place{r.In, r.Key, r.Seq}, false); !known {
		s.suspect.Store(true)
		s.SurveySoon()
	}
}

// Survey names the events in damaged records, and has their replicas take over.
func (s *Service) Survey(ctx context.Context) (err error) {
	if !s.suspect.Swap(false) {
		return nil
	}
	defer func() {
		if err != nil {
			s.suspect.Store(true)
		}
	}()
	lostEvents := false
	err = s.Ledger.EachDamaged(ctx, func(r queue.Record) {
		s.report(ctx, r)
		lostEvents = true
	})
	if lostEvents && err == nil {
		err = s.forgetRepeats(ctx)
	}
	if err != nil {
		return err
	}
	return cmp.Or(s.recallLost(ctx), s.Names.Mend(ctx))
}

func (s *Service) report(ctx context.Context, r queue.Record) {
	if logged, _ := s.reported.Swap(place{r.In, r.Key, r.Seq}, true); logged == true {
		return
	}
	about := r.Value
	if slot, shared := record.SlotOf(r); shared && record.Identify(about).Event == "" {
		// After an error, the record is named without its event.
		about, _, _ = s.Ledger.Queue.Get(ctx, record.Events, slot.Event)
	}
	s.Report.Log.Error("a stored record is damaged, and is left out; `databelt store check` lists all, and `store repair` removes them",
		"in", r.In, "record", cmp.Or(r.Key, strconv.FormatUint(r.Seq, 10)), "about", record.Describe(about))
}

// forgetRepeats lets senders send lost events again. A damaged record cannot be trusted to say which those are.
func (s *Service) forgetRepeats(ctx context.Context) error {
	w := &writer{ledger: s.Ledger}
	err := s.Ledger.Scan(ctx, record.Dedupe, "", "", func(row queue.Row) error {
		return w.change(func(tx *ledger.Tx) { tx.Delete(record.Dedupe, row.Key) })
	})
	return cmp.Or(err, w.flush())
}

// recallLost marks the guards that have no readable delivery.
func (s *Service) recallLost(ctx context.Context) error {
	lost := map[string]bool{}
	err := s.Ledger.Scan(ctx, record.Replicated, "", "", func(row queue.Row) error {
		if string(row.Value) != record.GuardDamaged {
			lost[row.Key] = true
		}
		return nil
	})
	// One search can miss a delivery that is moving. A mistake would only make a duplicate.
	for searches := 0; searches < 2 && len(lost) > 0 && err == nil; searches++ {
		err = s.Ledger.EachHeld(ctx, func(held ledger.Held) error {
			for _, e := range held.Events {
				delete(lost, e.ReplicaID)
			}
			return nil
		})
	}
	w := &writer{ledger: s.Ledger}
	for id := range lost {
		var pending bool
		if err == nil {
			pending, err = s.Ledger.Has(ctx, record.Replicated, id)
		}
		if pending {
			err = w.change(func(tx *ledger.Tx) {
				tx.Put(record.Replicated, id, []byte(record.GuardDamaged))
				tx.SetTimer(record.GuardTimers, ledger.Timer{Due: time.Now().Add(routes.DefaultOptions().Retention), Subject: id})
			})
		}
	}
	if w.written > 0 {
		s.Report.Log.Warn("asking the replicas of damaged deliveries to take over", "count", w.written)
	}
	return cmp.Or(err, w.flush())
}

// ForgetGuards deletes the marks that recallLost made long ago.
func (s *Service) ForgetGuards(ctx context.Context, timers []ledger.Timer) error {
	var tx ledger.Tx
	tx.ClearTimers(record.GuardTimers, timers...)
	for _, t := range timers {
		if value, _, err := s.Ledger.Queue.Get(ctx, record.Replicated, t.Subject); err != nil {
			return err
		} else if string(value) == record.GuardDamaged {
			tx.Delete(record.Replicated, t.Subject)
		}
	}
	return s.Ledger.Commit(&tx)
}
