package queuefile

import (
	"bytes"
	"errors"
	"os"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/queue"
)

const (
	// buildBatch bounds the memory of a build.
	buildBatch = 2 << 20
	// maxSeq is beyond any Seq that a store gives out.
	maxSeq = 1 << 53
)

// builder fills a new file.
type builder struct {
	db *bbolt.DB
	*change
	pending int
	// unnumbered has the entries whose Seq is damaged. They go to the end of their lanes.
	unnumbered []queue.Record
}

// build makes a durable file beside path, for install.
func build(path string, h header, fill func(*builder) error) (err error) {
	path += newSuffix
	_ = os.Remove(path) // If one is left and stays, the buckets cannot be made.
	defer func() {
		if err != nil {
			_ = os.Remove(path) // The next build or start tries again.
		}
	}()
	db, err := bbolt.Open(path, fileMode, &bbolt.Options{
		Timeout: 1, PageSize: pageSize, FreelistType: bbolt.FreelistMapType, NoStatistics: true, NoSync: true, NoGrowSync: true,
	})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, db.Close()) }()
	tx, err := db.Begin(true)
	if err != nil {
		return err
	}
	h.tally = tally{}
	b := &builder{db: db, change: newChange(tx, h)}
	defer func() { _ = b.tx.Rollback() }() // Only one that is still open matters.
	for _, name := range [][]byte{metaBucket, lanesBucket, tablesBucket} {
		if _, err := tx.CreateBucket(name); err != nil {
			return err
		}
	}
	if err := fill(b); err != nil {
		return err
	}
	for _, r := range b.unnumbered {
		r.Seq = b.lastSeq + 1
		if err := b.apply(queue.Append, r); err != nil {
			return err
		}
	}
	if err := b.flush(); err != nil {
		return err
	}
	return db.Sync()
}

// put copies a record into the file. An entry keeps its Seq, and never replaces another.
func (b *builder) put(r queue.Record) error {
	r.Value = bytes.Clone(r.Value)
	in, err := b.bucket(placeOf(r), true)
	if err != nil {
		return err
	}
	if in.FillPercent = 1; r.IsEntry() && (r.Seq == 0 || r.Seq >= maxSeq || in.Get(keyOf(r)) != nil) {
		b.unnumbered = append(b.unnumbered, r)
		return nil
	}
	if err := b.apply(queue.Put, r); err != nil {
		return err
	}
	if b.pending += len(r.Key) + len(r.Value) + 100; b.pending >= buildBatch {
		return b.flush()
	}
	return nil
}

func (b *builder) flush() error {
	if err := b.finish(); err != nil {
		return err
	}
	if err := b.tx.Commit(); err != nil {
		return err
	}
	tx, err := b.db.Begin(true)
	if err == nil {
		b.change, b.pending = newChange(tx, b.header), 0
	}
	return err
}
