package deadletter

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
)

// Describe returns what the keeper of a replica needs in order to make a dead letter of it, or
// nil if there is no such letter. Each part of a join that has a replica becomes a letter of its own.
func (s *Store) Describe(ctx context.Context, id, replicaID string) (*record.Letter, error) {
	if !isID(id) {
		return nil, nil
	}
	letter, err := ledger.Get[record.DeadLetter](ctx, s.Ledger, record.DeadLetters, id)
	if letter == nil {
		return nil, ignoreDamage(err)
	}
	if i := slices.IndexFunc(letter.Delivery.Events(), func(e *record.Delivery) bool { return e.ReplicaID == replicaID }); i > 0 {
		id += "-" + strconv.Itoa(i)
	}
	return &record.Letter{ID: id, Failure: letter.Delivery.Failure, At: letter.At, Until: letter.Until}, nil
}

// Add stores another node's dead letter, and reports false if this node has it already.
// The row stays locked until cleanups run.
func (s *Store) Add(ctx context.Context, tx *ledger.Tx, d *record.Delivery, letter record.Letter, cleanups *group.Cleanups) (added bool, _ error) {
	if !isID(letter.ID) {
		return false, errors.New("the dead letter has no valid id")
	}
	// A damaged row is replaced.
	existing, err := ledger.GetLocked[record.DeadLetter](ctx, s.Ledger, record.DeadLetters, letter.ID, cleanups)
	if err = ignoreDamage(err); err != nil || existing != nil && len(existing.Delivery.Parts) >= len(d.Parts) {
		return false, err
	} else if existing != nil {
		// That is one part of a join, and this has more.
		remove(tx, letter.ID, existing)
		payload.Release(tx, existing.Delivery)
	}
	d.Failure = letter.Failure
	payload.Take(tx, d, "dead letter of")
	put(tx, letter.ID, record.DeadLetter{Delivery: d, At: letter.At, Until: letter.Until})
	return true, nil
}

// Withdraw deletes a dead letter that another node has, if it is still here. The row stays locked until cleanups run.
func (s *Store) Withdraw(ctx context.Context, tx *ledger.Tx, id string, cleanups *group.Cleanups) error {
	letter, err := ledger.GetLocked[record.DeadLetter](ctx, s.Ledger, record.DeadLetters, id, cleanups)
	if letter != nil {
		remove(tx, id, letter)
		payload.Release(tx, letter.Delivery)
	}
	return ignoreDamage(err)
}

func ignoreDamage(err error) error {
	if errors.Is(err, ledger.ErrDamaged) {
		return nil
	}
	return err
}
