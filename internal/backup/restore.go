package backup

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

const (
	// A restore commits once it has so many ops or bytes.
	batchOps   = 4096
	batchBytes = 1 << 20
	// seqGap is more Seqs than a node gives out between its backup and its end.
	seqGap = 1 << 40
)

// restorer fills one store.
type restorer struct {
	store    Target
	file     io.ReaderAt
	summary  Summary
	progress Progress
	// placeholder is an entry whose Seq the store is to go on from.
	placeholder queue.Record
}

// Restore fills an empty store from a backup that Verify has described. Until it
// has finished, a node refuses the store, and another Restore starts afresh.
func Restore(ctx context.Context, file io.ReaderAt, summary Summary, store Target, progress Progress) error {
	if err := prepare(ctx, store); err != nil {
		return err
	}
	r := &restorer{store: store, file: file, summary: summary, progress: progress}
	if err := store.Load(ctx, func(put func(queue.Record) error) error { return r.loadRecords(ctx, put) }); err != nil {
		return err
	}
	before, err := store.Check(ctx)
	if err != nil {
		return err
	}
	if err := r.replayChanges(ctx); err != nil {
		return err
	}
	if err := r.restoreStates(ctx); err != nil {
		return err
	}
	if err := checkSameRun(ctx, store, before); err != nil {
		return err
	}
	ops := []queue.Op{r.placeholder.Remove(), unfinishedMark.Remove()}
	if summary.Damaged > 0 {
		ops = append(ops, queue.Op{Verb: queue.Put, In: queue.RepairedTable, Key: queue.RepairedKey})
	}
	return store.Queue().Commit(ctx, ops, true)
}

// eachFrame reads the file from its start, up to the first frame of the kind last or to its end.
func (r *restorer) eachFrame(ctx context.Context, last kind, visit func(*frameReader, kind, []byte) error) error {
	frames, err := newFrameReader(io.NewSectionReader(r.file, 0, r.summary.Bytes))
	for k := headerFrame; err == nil && k != last && k != endFrame; {
		var body []byte
		if k, body, err = frames.next(); err == nil {
			err = cmp.Or(ctx.Err(), visit(frames, k, body))
		}
	}
	return err
}

func (r *restorer) eachOp(ctx context.Context, want kind, visit func(queue.Op) error) error {
	return r.eachFrame(ctx, stateFrame, func(frames *frameReader, k kind, body []byte) error {
		if k != want {
			return nil
		}
		if k == scannedFrame {
			r.progress(frames.offset, r.summary.Bytes)
		}
		ops, _ := decodeOps(bytes.Clone(body)) // Verify has.
		for _, op := range ops {
			if err := visit(op); err != nil {
				return err
			}
		}
		return nil
	})
}

// loadRecords puts what was scanned, and then the entries that were added meanwhile, so that each lane is in order.
func (r *restorer) loadRecords(ctx context.Context, put func(queue.Record) error) error {
	// Other nodes may have heard of Seqs that the old node gave out after the backup,
	// or that an earlier restore of it did. The clock gets past the second kind.
	highest, lastSeqs := uint64(max(0, time.Now().UnixMicro())), map[string]uint64{}
	putEntry := func(op queue.Op) error {
		if op.Verb != queue.Append || op.Seq <= lastSeqs[op.In] {
			return nil // The scan got this far after the entry was added.
		}
		highest, lastSeqs[op.In] = max(highest, op.Seq), op.Seq
		return put(queue.Record{In: op.In, Seq: op.Seq, Value: op.Value})
	}
	err := r.eachOp(ctx, scannedFrame, func(op queue.Op) error {
		if op.Verb == queue.Put {
			return put(queue.Record{In: op.In, Key: op.Key, Value: op.Value})
		}
		return putEntry(op)
	})
	if err == nil {
		err = r.eachOp(ctx, changedFrame, putEntry)
	}
	if err != nil {
		return err
	}
	r.placeholder = queue.Record{In: unfinishedMark.Key, Seq: highest + seqGap}
	return cmp.Or(put(r.placeholder), put(unfinishedMark))
}

// replayChanges repeats some changes that the scan has seen. That does no harm, since all later ones follow.
func (r *restorer) replayChanges(ctx context.Context) error {
	changes := commitsTo(ctx, r.store)
	err := r.eachOp(ctx, changedFrame, func(op queue.Op) error {
		if op.Verb == queue.Append {
			return nil
		}
		return changes.add(op)
	})
	if err != nil {
		return err
	}
	return changes.flush()
}

func (r *restorer) restoreStates(ctx context.Context) error {
	var (
		// open is the state whose chunks are coming, and offset where the next one goes.
		open   state.Info
		offset int64
	)
	states := r.store.States()
	return r.eachFrame(ctx, endFrame, func(frames *frameReader, k kind, body []byte) (err error) {
		switch {
		case k == chunkFrame:
			err, offset = states.Put(ctx, open.ID, offset, body), offset+int64(len(body))
			r.progress(frames.offset, r.summary.Bytes)
		case k == sealFrame:
			err, open = states.Seal(ctx, open), state.Info{}
		case open.ID != "":
			// The node could not read it to its end.
			err, open = states.Delete(ctx, open.ID), state.Info{}
		}
		if err == nil && k == stateFrame {
			err, offset = frames.decode(body, &open), 0
		}
		return err
	})
}

// batch gathers ops into commits of a bounded size.
type batch struct {
	commit func([]queue.Op) error
	ops    []queue.Op
	size   int
}

func commitsTo(ctx context.Context, store queue.Backend) *batch {
	return &batch{commit: func(ops []queue.Op) error { return store.Queue().Commit(ctx, ops, false) }}
}

func (b *batch) add(op queue.Op) error {
	if b.ops, b.size = append(b.ops, op), b.size+len(op.Value); b.size < batchBytes && len(b.ops) < batchOps {
		return nil
	}
	return b.flush()
}

func (b *batch) flush() error {
	ops := b.ops
	b.ops, b.size = nil, 0
	return b.commit(ops)
}
