package backup

import (
	"bytes"
	"context"
	"io"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

const (
	// A restore commits once it has so many ops or bytes.
	batchOps   = 4096
	batchBytes = 4 << 20
	// seqGap is more Seqs than a node gives out between its backup and its end.
	seqGap = 1 << 40
)

// Target is a store into which a backup can be restored.
type Target interface {
	queue.Maintainable
	Restorable
}

// Restorable is what a restore needs of a store beyond its daily work.
type Restorable interface {
	// Insert commits Appends that keep the Seq they come with. In each lane the
	// Seqs must rise. The store then goes on from the highest.
	Insert(ctx context.Context, appends []queue.Op) error
	// Renew gives the store a new identity.
	Renew(ctx context.Context) error
}

// restorer fills one store.
type restorer struct {
	Target
	// appends go before others, which may name them.
	appends, others []queue.Op
	size            int
	// lastSeqs has the highest Seq that each lane has been given.
	lastSeqs map[string]uint64
}

// Restore fills an empty store from a backup that Verify has described. Until it
// has finished, a node refuses the store, and another Restore starts afresh.
func Restore(ctx context.Context, file io.ReaderAt, summary Summary, store Target, progress Progress) error {
	if err := prepare(ctx, store); err != nil {
		return err
	}
	before, err := store.Check(ctx)
	if err != nil {
		return err
	}
	r := &restorer{Target: store, lastSeqs: map[string]uint64{}}
	// A lane takes its entries in order, and the file has newer ones between the older. So it is read twice.
	for _, pass := range []func(context.Context, *frameReader, func()) error{r.restoreScanned, r.restoreRest} {
		frames, err := newFrameReader(io.NewSectionReader(file, 0, summary.Bytes))
		if err == nil {
			err = pass(ctx, frames, func() { progress(frames.offset, summary.Bytes) })
		}
		if err == nil {
			err = r.flush(ctx)
		}
		if err != nil {
			return err
		}
	}
	if err := checkSameRun(ctx, store, before); err != nil {
		return err
	}
	return r.finish(ctx, summary)
}

func (r *restorer) restoreScanned(ctx context.Context, frames *frameReader, advanced func()) error {
	for ; ; advanced() {
		k, body, err := frames.next()
		switch {
		case err != nil || k == stateFrame || k == endFrame:
			return err
		case k == scannedFrame:
			if err := r.add(ctx, body); err != nil {
				return err
			}
		}
	}
}

func (r *restorer) restoreRest(ctx context.Context, frames *frameReader, advanced func()) error {
	var (
		// open is the state whose chunks are coming, and offset where the next one goes.
		open   state.Info
		offset int64
	)
	for states := r.States(); ; {
		k, body, err := frames.next()
		if err == nil && open.ID != "" && k != chunkFrame && k != sealFrame {
			// The node could not read it to its end.
			err, open = states.Delete(ctx, open.ID), state.Info{}
		}
		if err != nil || k == endFrame {
			return err
		}
		switch k {
		case changedFrame:
			err = r.add(ctx, body)
		case stateFrame:
			err, offset = frames.decode(body, &open), 0
		case chunkFrame:
			err, offset = states.Put(ctx, open.ID, offset, body), offset+int64(len(body))
			advanced()
		case sealFrame:
			err, open = states.Seal(ctx, open), state.Info{}
		}
		if err != nil {
			return err
		}
	}
}

func (r *restorer) add(ctx context.Context, body []byte) error {
	ops, _ := decodeOps(bytes.Clone(body)) // Verify has.
	for _, op := range ops {
		switch {
		case op.Verb != queue.Append:
			r.others = append(r.others, op)
		case op.Seq > r.lastSeqs[op.In]:
			r.appends, r.lastSeqs[op.In] = append(r.appends, op), op.Seq
		default:
			continue // The scan got this far after the entry was added.
		}
		if r.size += len(op.Value); r.size >= batchBytes || len(r.appends)+len(r.others) >= batchOps {
			if err := r.flush(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *restorer) flush(ctx context.Context) error {
	appends, others := r.appends, r.others
	r.appends, r.others, r.size = nil, nil, 0
	if err := r.Insert(ctx, appends); err != nil {
		return err
	}
	return r.Queue().Commit(ctx, others, false)
}

// finish moves the store's Seq past all that other nodes may have heard of: those that
// the old node gave out after the backup, and those of an earlier restore of it.
func (r *restorer) finish(ctx context.Context, summary Summary) error {
	highest := uint64(max(0, time.Now().UnixMicro()))
	for _, seq := range r.lastSeqs {
		highest = max(highest, seq)
	}
	last := queue.Op{Verb: queue.Append, In: unfinishedKey, Seq: highest + seqGap}
	if err := r.Insert(ctx, []queue.Op{last}); err != nil {
		return err
	}
	ops := []queue.Op{{Verb: queue.Remove, In: last.In, Seq: last.Seq}, {Verb: queue.Delete, In: record.Settings, Key: unfinishedKey}}
	if summary.Damaged > 0 {
		ops = append(ops, queue.Op{Verb: queue.Put, In: queue.RepairedTable, Key: queue.RepairedKey})
	}
	return r.Queue().Commit(ctx, ops, true)
}
