// Package rebuild makes good the loss of single records. Holds, timers and guards follow
// from the deliveries and names, so those that damage or `store repair` took are made again.
// A delivery that is lost comes back from its replica, if it has one.
package rebuild

import (
	"cmp"
	"context"
	"encoding/json"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/state"
)

// Service is safe for concurrent use.
type Service struct {
	Ledger   *ledger.Ledger
	Payloads *payload.Store
	Report   *report.Reporter
	Names    *names.Service
	// SetAside is as in dataplane.Config.
	SetAside func(ctx context.Context, id string) (where string, _ error)
	// SurveySoon arranges a call of Survey.
	SurveySoon func()

	// recovered is set after the first Recover. Later ones run beside other work, which would make their view out of date.
	recovered bool
	// reported has the places of the damaged records that are known, and suspect is set when there is a new one.
	reported sync.Map
	suspect  atomic.Bool
}

// Recover rebuilds a store that was repaired, or has a damaged hold. It must come before anything is freed.
func (s *Service) Recover(ctx context.Context) error {
	if s.recovered {
		return nil
	}
	needed, err := s.Ledger.Has(ctx, queue.RepairedTable, queue.RepairedKey)
	if !needed && err == nil {
		needed, err = s.Payloads.HasDamagedHold(ctx)
	}
	if needed && err == nil {
		err = s.rebuild(ctx)
	}
	s.recovered = err == nil
	return err
}

func (s *Service) rebuild(ctx context.Context) error {
	if err := s.Ledger.Unstage(ctx); err != nil {
		return err
	}
	w := &writer{ledger: s.Ledger, wanted: map[string]bool{}}
	for _, step := range []func(context.Context, *writer) error{s.restoreSlots, s.restoreHolds, s.dropUnwantedHolds, s.restoreTimers} {
		if err := step(ctx, w); err != nil {
			return err
		} else if err := w.flush(); err != nil {
			return err
		}
	}
	for _, step := range []func(context.Context) error{s.Names.Mend, s.forgetRepeats, s.recallLost, s.setAsideUnheld} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	s.Report.Log.Info("rebuilt what follows from the records that the store has left", "rows", w.written)
	w.tx.Delete(queue.RepairedTable, queue.RepairedKey)
	return w.flush()
}

// writer commits a page of changes at a time.
type writer struct {
	ledger           *ledger.Ledger
	tx               ledger.Tx
	pending, written int
	// wanted has the keys of the holds that deliveries and names need.
	wanted map[string]bool
}

func (w *writer) change(add func(*ledger.Tx)) error {
	add(&w.tx)
	if w.pending, w.written = w.pending+1, w.written+1; w.pending < ledger.PageSize {
		return nil
	}
	return w.flush()
}

func (w *writer) flush() error {
	tx := w.tx
	w.tx, w.pending, tx.AllowWhenFull = ledger.Tx{}, 0, true
	return w.ledger.Commit(&tx)
}

// restore calls add if a row is absent or damaged.
func (w *writer) restore(ctx context.Context, table, key string, add func(*ledger.Tx)) error {
	value, found, err := w.ledger.Queue.Get(ctx, table, key)
	if _, damaged := queue.Damaged(value); err != nil || found && !damaged {
		return err
	}
	return w.change(add)
}

func (s *Service) restoreHolds(ctx context.Context, w *writer) error {
	want := func(name string, hold record.Hold) error {
		key := record.HoldKey(hold.Ref.ID, name)
		w.wanted[key] = true
		return w.restore(ctx, record.Holds, key, func(tx *ledger.Tx) { payload.Hold(tx, name, hold) })
	}
	wantAll := func(events []*record.Delivery) (err error) {
		for _, e := range events {
			if e.State != nil && err == nil {
				err = want(e.Hold, record.Hold{Ref: *e.State, For: "delivery to " + e.Trigger})
			}
		}
		return err
	}
	err := s.Ledger.EachHeld(ctx, func(held ledger.Held) error {
		for _, e := range held.Events {
			var letterID []byte
			if held.Table == record.DeadLetters {
				letterID = []byte(held.Key)
			}
			if e.ReplicaID == "" {
				continue
			} else if err := w.restore(ctx, record.Replicated, e.ReplicaID, func(tx *ledger.Tx) { tx.Put(record.Replicated, e.ReplicaID, letterID) }); err != nil {
				return err
			}
		}
		return wantAll(held.Events)
	})
	if err == nil {
		err = ledger.Each(ctx, s.Ledger, record.Replicas, "", func(_ string, kept *record.Replica) error { return wantAll(kept.Delivery.Events()) })
	}
	if err != nil {
		return err
	}
	return s.Names.Holds(ctx, want)
}

// dropUnwantedHolds ends the holds of lost records, which nothing else would ever end.
func (s *Service) dropUnwantedHolds(ctx context.Context, w *writer) error {
	return ledger.Each(ctx, s.Ledger, record.Holds, "", func(key string, hold *record.Hold) error {
		switch {
		case !hold.Until.IsZero():
			return w.change(func(tx *ledger.Tx) {
				tx.SetTimer(record.GraceTimers, ledger.Timer{Due: hold.Until, Subject: key, Value: hold.Ref.Key()})
			})
		case hold.Ask != "" || w.wanted[key]:
			return nil
		}
		return w.change(func(tx *ledger.Tx) { tx.Delete(record.Holds, key) })
	})
}

// timed has the table of timers for each table whose rows end at a time.
var timed = map[string]string{
	record.DeadLetters: record.DeadLetterTimers, record.Joins: record.JoinTimers, record.Updates: record.UpdateTimers,
	record.NameVersions: record.NameVersionTimers,
}

func (s *Service) restoreTimers(ctx context.Context, w *writer) error {
	for table, timers := range timed {
		subjects := map[string]bool{}
		if err := s.Ledger.Scan(ctx, timers, "", "", func(row queue.Row) error {
			_, subject, _ := strings.Cut(row.Key, "/")
			subjects[subject] = true
			return nil
		}); err != nil {
			return err
		}
		if err := s.Ledger.Scan(ctx, table, "", "", func(row queue.Row) error {
			due := endOf(table, row.Value)
			if subjects[row.Key] || due.IsZero() {
				return nil
			}
			return w.change(func(tx *ledger.Tx) { tx.SetTimer(timers, ledger.Timer{Due: due, Subject: row.Key}) })
		}); err != nil {
			return err
		}
	}
	return nil
}

// endOf returns when a row's timer is due, or the zero time if it needs none.
func endOf(table string, value []byte) time.Time {
	if table == record.Updates {
		return time.Now().Add(routes.DefaultOptions().Retention)
	}
	var row struct{ Until, Deadline time.Time }
	// A damaged row keeps its zero times.
	_ = json.Unmarshal(value, &row)
	return cmp.Or(row.Until, row.Deadline)
}

// setAsideUnheld keeps the payloads that lost records may have been about from being freed.
func (s *Service) setAsideUnheld(ctx context.Context) error {
	if s.SetAside == nil {
		return nil
	}
	count, last := 0, ""
	err := s.Payloads.States.Walk(ctx, func(info state.Info) error {
		holds, err := s.Ledger.Queue.Scan(ctx, record.Holds, info.ID+"/", "", 1)
		if len(holds) == 0 && err == nil {
			last, err = s.SetAside(ctx, info.ID)
			count++
		}
		return err
	})
	if count > 0 {
		s.Report.Log.Error("set aside payloads that no record accounts for", "count", count, "last", last)
	}
	return err
}
