package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// The node that accepts a state also copies it to the global store, and deletes
// that copy with its own, which it keeps until every delivery is over.

// Share queues the global copy of a new state. It runs behind deliveries.
func (m *Manager) Share(tx *ledger.Tx, ref record.Ref) {
	if m.Global != nil {
		tx.Put(record.Shared, ref.ID, nil)
		tx.Enqueue(record.GlobalStage, &record.Delivery{State: &ref, Order: ref.ID})
	}
}

// Unshare queues the deletion of a state's global copy, if this node made one.
func (m *Manager) Unshare(ctx context.Context, stateID string) error {
	if shared, err := m.Ledger.Has(ctx, record.Shared, stateID); !shared || err != nil {
		return err
	}
	tx := ledger.Tx{AllowWhenFull: true}
	tx.Delete(record.Shared, stateID)
	tx.Enqueue(record.GlobalStage, &record.Delivery{State: &record.Ref{ID: stateID}, Order: stateID})
	return m.Ledger.Commit(&tx)
}

// SyncGlobal makes the global store have a state if this node still shares it, and lack it if not.
func (m *Manager) SyncGlobal(ctx context.Context, job lane.Job) error {
	ref := *job.Delivery.State
	shared, err := m.Ledger.Has(ctx, record.Shared, ref.ID)
	switch {
	case err != nil || m.Global == nil:
	case !shared:
		err = m.Global.Delete(ctx, ref.ID)
	case ref.Digest != "":
		// A copy that cannot be made is dropped. Waiting for room would hold up the
		// deletions that make it.
		if err = m.copyToGlobal(ctx, ref); payload.IsLost(err) || errors.Is(err, state.ErrFull) {
			if !payload.IsLost(err) {
				m.Report.Warn(err, "a state gets no global copy", "workflow", ref.Workflow)
			}
			err = m.Global.Delete(ctx, ref.ID)
		}
	}
	if err != nil {
		return fmt.Errorf("the global store: %w", err)
	}
	var tx ledger.Tx
	tx.Remove(job)
	return m.Ledger.Commit(&tx)
}

// copyToGlobal takes no pin, so that freeing the state ends the copy.
func (m *Manager) copyToGlobal(ctx context.Context, ref record.Ref) error {
	var chunk bytes.Buffer
	for offset := int64(0); offset < ref.Size; offset += state.ChunkSize {
		chunk.Reset()
		if _, err := m.Payloads.Read(ctx, ref.ID, offset, min(offset+state.ChunkSize, ref.Size), &chunk); err != nil {
			return err
		}
		if err := m.Global.Put(ctx, ref.ID, offset, chunk.Bytes()); err != nil {
			return err
		}
	}
	return m.Global.Seal(ctx, state.Info{ID: ref.ID, Size: ref.Size, Digest: ref.Digest})
}
