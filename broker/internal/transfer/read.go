package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"

	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// maxReadFailures bounds how often one read fails at one place before it gives up.
const maxReadFailures = 5

// Read copies a state from offset up to end to w, from wherever it is. It
// repairs a corrupt chunk from another copy on the way.
func (m *Manager) Read(ctx context.Context, ref record.Ref, offset, end int64, w io.Writer) error {
	defer m.Payloads.Pin(ref.ID)()
	for failures := 0; ; failures++ {
		reached, err := m.Payloads.Read(ctx, ref.ID, offset, end, w)
		if reached > offset {
			offset, failures = reached, 0
		}
		switch {
		case failures == maxReadFailures && payload.IsLost(err):
			return errors.Join(m.discard(ctx, ref), fmt.Errorf("state %s cannot be read: %w", ref.Key(), err))
		case errors.Is(err, state.ErrCorrupt):
			err = m.repair(ctx, ref, offset)
		case errors.Is(err, state.ErrNotFound):
			err = m.relocate(ctx, ref, offset, failures > 0)
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// relocate looks for the bytes at offset, which the local store turned out to lack.
func (m *Manager) relocate(ctx context.Context, ref record.Ref, offset int64, again bool) error {
	if here, err := m.Payloads.Has(ctx, ref); err != nil {
		return err
	} else if !here && again {
		// A fetch that has just broken off still looks as if it flowed. Only its end tells.
		return m.Fetch(ctx, ref)
	} else if !here {
		return m.Locate(ctx, ref, Want{})
	}
	// Either it has just arrived, or it is sealed and has lost that chunk since.
	if _, err := m.Payloads.Read(ctx, ref.ID, offset, offset+1, io.Discard); !payload.IsLost(err) {
		return err
	}
	return m.repair(ctx, ref, offset)
}

func (m *Manager) repair(ctx context.Context, ref record.Ref, offset int64) error {
	start := offset - offset%state.ChunkSize
	var chunk bytes.Buffer
	err := m.fromAnySource(ref, func(source string) error {
		chunk.Reset()
		return m.copyFrom(ctx, source, fetchRequest{ID: ref.ID, Offset: start, End: min(start+state.ChunkSize, ref.Size)}, &chunk)
	})
	if errors.Is(err, ErrGone) {
		return errors.Join(fmt.Errorf("%w: %s is corrupt, and there is no other copy", ErrGone, ref.Key()), m.discard(ctx, ref))
	} else if err != nil {
		return err
	}
	if m.Report.Allows("corrupt " + ref.ID) {
		m.Report.Log.Warn("mending a corrupt state from another copy", "workflow", ref.Workflow, "key", ref.Key(), "offset", start)
	}
	return m.Payloads.Repair(ctx, ref.ID, start, chunk.Bytes())
}

// discard deletes a copy that is beyond repair, so that no delivery counts on it.
func (m *Manager) discard(ctx context.Context, ref record.Ref) error {
	writer, err := m.Payloads.Resume(ctx, ref.ID, nil)
	if err != nil {
		return err
	}
	defer writer.Close()
	return writer.Discard(ctx)
}

// RangeReader copies one state from offset up to end.
type RangeReader func(offset, end int64, w io.Writer) error

// Open finds a state for a subscriber. While the local store is down or full,
// the bytes come straight from another copy.
func (m *Manager) Open(ctx context.Context, ref record.Ref) (RangeReader, error) {
	err := m.Ledger.Health().Err
	if err == nil {
		err = m.Locate(ctx, ref, Want{})
	}
	read := func(offset, end int64, w io.Writer) error { return m.Read(ctx, ref, offset, end, w) }
	if err == nil || !errors.Is(err, ErrGone) && m.fromAnySource(ref, func(source string) error {
		read = func(offset, end int64, w io.Writer) error {
			return m.copyFrom(ctx, source, fetchRequest{ID: ref.ID, Offset: offset, End: end}, w)
		}
		return read(0, 1, io.Discard)
	}) == nil {
		return read, nil
	}
	return nil, err
}
