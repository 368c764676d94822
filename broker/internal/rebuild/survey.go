package rebuild

import (
	"cmp"
	"context"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// Damaged notes a record that cannot be read. place is its key, or its number in a lane.
func (s *Service) Damaged(in, place string) {
	if _, known := s.reported.LoadOrStore(in+" "+place, false); !known {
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
	if err := s.Ledger.EachDamaged(ctx, s.report); err != nil {
		return err
	}
	return cmp.Or(s.recallLost(ctx), s.MendNames(ctx))
}

func (s *Service) report(in, place string, value []byte) {
	if logged, _ := s.reported.Swap(in+" "+place, true); logged != true {
		s.Report.Log.Error("a stored record is damaged, and is not delivered; `databelt store check` lists all, and `store repair` removes them",
			"in", in, "record", place, "about", record.Describe(value))
	}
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
