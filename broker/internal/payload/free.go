package payload

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// EndGrace ends the grace holds of some timers, due or not, and frees their states.
func (s *Store) EndGrace(ctx context.Context, timers []ledger.Timer) error {
	var tx ledger.Tx
	tx.ClearTimers(record.GraceTimers, timers...)
	for _, t := range timers {
		tx.Delete(record.Holds, t.Subject)
	}
	err := s.Ledger.Commit(&tx)
	for _, t := range timers {
		id, _, _ := strings.Cut(t.Subject, "/")
		if err == nil {
			err = s.freeIfUnheld(ctx, id, t.Value)
		}
		// A commit that failed may have been made, and then no timer comes back for these.
		if err != nil {
			s.freeLater(id)
		}
	}
	return err
}

func (s *Store) freeLater(id string) {
	s.addCandidates(id)
	s.FreeSoon()
}

func (s *Store) addCandidates(ids ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.freeCandidates == nil {
		s.freeCandidates = map[string]bool{}
	}
	for _, id := range ids {
		s.freeCandidates[id] = true
	}
}

// FreeCandidates frees the states that have lost their last pin and have no hold.
func (s *Store) FreeCandidates(ctx context.Context) error {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.freeCandidates))
	s.freeCandidates = nil
	s.mu.Unlock()
	for i, id := range ids {
		if err := s.freeIfUnheld(ctx, id, ""); err != nil {
			s.addCandidates(ids[i:]...)
			return err
		}
	}
	return nil
}

// Sweep searches the whole store for states with no hold, which a crash leaves behind.
func (s *Store) Sweep(ctx context.Context) error {
	var (
		unheld  []string
		scanErr error
	)
	err := s.Recount(ctx, func(info state.Info) {
		if scanErr == nil {
			var held bool
			if held, scanErr = s.isHeld(ctx, info.ID); !held {
				unheld = append(unheld, info.ID)
			}
		}
	})
	if err = errors.Join(err, scanErr); err != nil || len(unheld) == 0 {
		return err
	}
	if damaged, err := s.HasDamagedHold(ctx); damaged || err != nil {
		return cmp.Or(err, errors.New("a hold is damaged, so states that look unused stay until the node restarts"))
	}
	s.addCandidates(unheld...)
	s.FreeSoon()
	return nil
}

// HasDamagedHold reports whether a hold fails its checksum. Its key may then be wrong, so that its state looks unused.
func (s *Store) HasDamagedHold(ctx context.Context) (damaged bool, err error) {
	err = s.Ledger.Scan(ctx, record.Holds, "", "", func(row queue.Row) error {
		if _, damaged = queue.Damaged(row.Value); damaged {
			return ledger.ErrStop
		}
		return nil
	})
	return damaged, err
}

func (s *Store) isHeld(ctx context.Context, id string) (bool, error) {
	rows, err := s.Ledger.Queue.Scan(ctx, record.Holds, id+"/", "", 1)
	return len(rows) > 0, err
}

// freeIfUnheld frees a state that has no hold. key is its key, where that is known.
func (s *Store) freeIfUnheld(ctx context.Context, id, key string) error {
	freed, err := s.free(ctx, id, func() (bool, error) {
		held, err := s.isHeld(ctx, id)
		if !held && err == nil {
			err = s.BeforeFree(ctx, id)
		}
		return held, err
	})
	if parsed, parseErr := state.ParseKey(key); freed && err == nil && parseErr == nil {
		s.Report.Note(activity.Note{Kind: activity.Freed, Workflow: parsed.Workflow, Key: key})
	}
	return err
}
