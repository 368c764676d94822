// Package dedupe remembers the source and id of the events that a Broker has taken, so that a repeat is not routed.
package dedupe

import (
	"context"
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
)

// Store is safe for concurrent use.
type Store struct{ Ledger *ledger.Ledger }

// Key is the same for an event and its repeats.
func Key(broker string, attributes event.Attributes) string {
	return record.DerivedID(broker, attributes.Get("source"), attributes.Get("id"))
}

// Claim is some keys that are the caller's, from reading them until its commit.
type Claim struct {
	// rows has those that are stored. A damaged one is empty.
	rows map[string]*record.Seen
}

// Claim reads some keys, which stay locked until cleanups run. A repeat that comes meanwhile waits for the outcome.
func (s *Store) Claim(ctx context.Context, keys []string, cleanups *group.Cleanups) (Claim, error) {
	c, keys := Claim{map[string]*record.Seen{}}, slices.Compact(slices.Sorted(slices.Values(keys)))
	for _, key := range keys {
		unlock, err := s.Ledger.Lock(ctx, record.Dedupe, key)
		if err != nil {
			return c, err
		}
		cleanups.Add(unlock)
	}
	// The first try may have ended in a commit that got no answer.
	if err := s.Ledger.Settle(); err != nil {
		return c, err
	}
	for _, key := range keys {
		switch seen, err := ledger.Get[record.Seen](ctx, s.Ledger, record.Dedupe, key); {
		case errors.Is(err, ledger.ErrDamaged):
			// A duplicate is better than a loss.
			c.rows[key] = new(record.Seen)
		case err != nil:
			return c, err
		case seen != nil:
			c.rows[key] = seen
		}
	}
	return c, nil
}

// First returns what was noted of the event that a key repeats, or nil.
func (c Claim) First(key string) *record.Seen {
	if seen := c.rows[key]; seen != nil && time.Now().Before(seen.Until) {
		return seen
	}
	return nil
}

// Remember notes an event in the commit that takes it.
func (c Claim) Remember(tx *ledger.Tx, key string, seen record.Seen) {
	timer := ledger.Timer{Due: seen.Until, Subject: key, Value: string(record.OwnedBy(seen.Broker))}
	if c.rows[key] == nil {
		tx.Insert(record.Dedupe, key, record.JSON(seen))
		tx.InsertTimer(record.DedupeTimers, timer)
	} else {
		tx.Put(record.Dedupe, key, record.JSON(seen))
		tx.SetTimer(record.DedupeTimers, timer)
	}
}

// Cost is about what Remember stores for an event.
const Cost = 640

// Forget deletes the rows whose time is over.
func (s *Store) Forget(ctx context.Context, timers []ledger.Timer) error {
	var (
		tx     ledger.Tx
		locked group.Cleanups
		keys   []string
	)
	defer locked.Run()
	for _, t := range timers {
		keys = append(keys, t.Subject)
	}
	c, err := s.Claim(ctx, keys, &locked)
	if err != nil {
		return err
	}
	for _, t := range timers {
		// A row that was made afresh has a timer of its own.
		if seen := c.rows[t.Subject]; seen != nil && seen.Until.UnixMilli() <= t.Due.UnixMilli() {
			tx.Delete(record.Dedupe, t.Subject)
		}
	}
	tx.ClearTimers(record.DedupeTimers, timers...)
	return s.Ledger.Commit(&tx)
}
