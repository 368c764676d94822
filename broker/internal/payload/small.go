package payload

import (
	"context"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
)

// A small payload that a call reads by key is no state of its own. For its grace time it is kept inside a hold.

const smallHold = "small"

type small struct {
	record.Hold
	Data []byte `json:"data"`
}

// KeepSmall keeps a small payload under a fresh id for the grace time.
func KeepSmall(tx *ledger.Tx, ref record.Ref, data []byte, grace time.Duration) {
	if grace == 0 {
		return
	}
	key, until := record.HoldKey(ref.ID, smallHold), time.Now().Add(grace)
	// The hold has no size, since the state store has nothing.
	ref.Size = 0
	tx.Insert(record.Holds, key, record.JSON(small{record.Hold{Ref: ref, Until: until}, data}))
	tx.InsertTimer(record.GraceTimers, ledger.Timer{Due: until, Subject: key, Value: ref.Key()})
}

// Small returns a payload from KeepSmall, or nil.
func (s *Store) Small(ctx context.Context, ref record.Ref) ([]byte, error) {
	if ref.Size > record.InlineLimit {
		return nil, nil
	}
	kept, err := ledger.Get[small](ctx, s.Ledger, record.Holds, record.HoldKey(ref.ID, smallHold))
	if kept == nil {
		return nil, err
	}
	return kept.Data, nil
}
