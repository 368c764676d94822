package broker

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/state"
)

// The node that accepts a state also copies it to the global store, and deletes
// that copy with its own, which it keeps until every delivery is over.

// shareGlobally queues the copy of a new state. It runs behind deliveries.
func (n *node) shareGlobally(c *change, ref record.Ref) {
	if n.Global != nil {
		c.put(record.Shared, ref.ID, nil)
		c.enqueue(globalStage, &record.Delivery{State: &ref, Order: ref.ID})
	}
}

// unshare queues the deletion of a state's global copy, if this node made one.
func (n *node) unshare(ctx context.Context, stateID string) error {
	if _, shared, err := n.queue.Get(ctx, record.Shared, stateID); !shared || err != nil {
		return err
	}
	c := change{freeing: true}
	c.delete(record.Shared, stateID)
	c.enqueue(globalStage, &record.Delivery{State: &record.Ref{ID: stateID}, Order: stateID})
	return n.commit(&c)
}

// syncGlobal makes the global store have a state if this node still shares it, and lack it if not.
func (n *node) syncGlobal(ctx context.Context, job lane.Job) error {
	ref := *job.Delivery.State
	_, shared, err := n.queue.Get(ctx, record.Shared, ref.ID)
	switch {
	case err != nil || n.Global == nil:
	case !shared:
		err = n.Global.Delete(ctx, ref.ID)
	case ref.Digest != "":
		// A copy that cannot be made is dropped. Waiting for room would hold up the
		// deletions that make it.
		if err = n.copyToGlobal(ctx, ref); isLost(err) || errors.Is(err, state.ErrFull) {
			if !isLost(err) {
				n.warn(err, "a state gets no global copy", "workflow", ref.Workflow)
			}
			err = n.Global.Delete(ctx, ref.ID)
		}
	}
	if err != nil {
		return fmt.Errorf("the global store: %w", err)
	}
	c := change{freeing: true}
	c.remove(job)
	return n.commit(&c)
}

// copyToGlobal takes no pin, so that freeing the state ends the copy.
func (n *node) copyToGlobal(ctx context.Context, ref record.Ref) error {
	var chunk bytes.Buffer
	for offset := int64(0); offset < ref.Size; offset += state.ChunkSize {
		chunk.Reset()
		if _, err := n.vault.Read(ctx, ref.ID, offset, min(offset+state.ChunkSize, ref.Size), &chunk); err != nil {
			return err
		}
		if err := n.Global.Put(ctx, ref.ID, offset, chunk.Bytes()); err != nil {
			return err
		}
	}
	return n.Global.Seal(ctx, state.Info{ID: ref.ID, Size: ref.Size, Digest: ref.Digest})
}
