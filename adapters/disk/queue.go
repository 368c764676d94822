package disk

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// Each lane and table is a bucket under lanesBucket or tablesBucket, and exists
// only while it has something in it. The sequence of lanesBucket is the last Seq
// given out; that of a lane is the number of its entries.

// bucketName has a prefix because bbolt refuses an empty name.
func bucketName(name string) []byte { return []byte("/" + name) }

func seqKey(seq uint64) []byte { return binary.BigEndian.AppendUint64(nil, seq) }

func (b *backend) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	if err := errors.Join(ctx.Err(), storerules.CheckOps(ops)); err != nil || len(ops) == 0 {
		return err
	}
	b.writing.Lock()
	defer b.writing.Unlock()
	b.mu.RLock()
	defer b.mu.RUnlock()
	if !freeing {
		if err := b.reserve.admit(); err != nil {
			return err
		}
	}
	for {
		err := b.update(ops)
		if !freeing || !errors.Is(err, state.ErrFull) || !b.reserve.release() {
			return err
		}
	}
}

func (b *backend) update(ops []queue.Op) error {
	var attempted int
	err := b.db.Update(func(tx *bbolt.Tx) error {
		attempted = tx.ID()
		lanes, tables := newFamily(tx.Bucket(lanesBucket)), newFamily(tx.Bucket(tablesBucket))
		b.lastSeq = max(b.lastSeq, lanes.parent.Sequence())
		for i := range ops {
			op, apply := &ops[i], tables.changeRow
			if op.Verb == queue.Append {
				b.lastSeq++
				op.Seq = b.lastSeq
			}
			if op.Verb < queue.Put {
				apply = lanes.changeEntry
			}
			if err := apply(op); err != nil {
				return err
			}
		}
		return errors.Join(lanes.parent.SetSequence(b.lastSeq), lanes.dropEmpty(), tables.dropEmpty())
	})
	// ErrFull promises that nothing was applied. If it was the last sync that
	// found no room, the commit shows all the same.
	if isFull(err) && b.lastTransaction() < attempted {
		return markFull(err)
	}
	return err
}

func (b *backend) lastTransaction() int {
	id := math.MaxInt
	_ = b.db.View(func(tx *bbolt.Tx) error { id = tx.ID(); return nil }) // Unknown counts as applied.
	return id
}

// family is the lanes, or the tables, within one commit.
type family struct {
	parent  *bbolt.Bucket
	touched map[string]*bbolt.Bucket
}

func newFamily(parent *bbolt.Bucket) *family {
	return &family{parent: parent, touched: map[string]*bbolt.Bucket{}}
}

// bucket returns nil for one that is absent and not to be made.
func (f *family) bucket(name string, create bool) (bucket *bbolt.Bucket, err error) {
	if bucket = f.touched[name]; bucket != nil {
		return bucket, nil
	}
	if bucket = f.parent.Bucket(bucketName(name)); bucket == nil && create {
		bucket, err = f.parent.CreateBucket(bucketName(name))
	}
	if bucket != nil {
		f.touched[name] = bucket
	}
	return bucket, err
}

func (f *family) changeEntry(op *queue.Op) error {
	lane, err := f.bucket(op.In, op.Verb == queue.Append)
	if lane == nil {
		return err
	}
	lane.FillPercent = 1 // Nothing is ever inserted between entries.
	key := seqKey(op.Seq)
	if op.Verb == queue.Append {
		return errors.Join(lane.Put(key, op.Value), lane.SetSequence(lane.Sequence()+1))
	}
	cursor := lane.Cursor()
	if found, _ := cursor.Seek(key); !bytes.Equal(found, key) {
		return nil
	}
	if op.Verb == queue.Rewrite {
		return lane.Put(key, op.Value)
	}
	return errors.Join(cursor.Delete(), lane.SetSequence(lane.Sequence()-1))
}

func (f *family) changeRow(op *queue.Op) error {
	table, err := f.bucket(op.In, op.Verb == queue.Put)
	if table == nil {
		return err
	}
	if op.Verb == queue.Put {
		return table.Put([]byte(op.Key), op.Value)
	}
	return table.Delete([]byte(op.Key))
}

func (f *family) dropEmpty() error {
	for name, bucket := range f.touched {
		if first, _ := bucket.Cursor().First(); first != nil {
			continue
		}
		if err := f.parent.DeleteBucket(bucketName(name)); err != nil {
			return err
		}
	}
	return nil
}

func (b *backend) view(ctx context.Context, read func(*bbolt.Tx) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.db.View(read)
}

// iterate visits a lane's or a table's keys from the given one on, while visit
// returns true. The slices are good only during the visit.
func (b *backend) iterate(ctx context.Context, parent []byte, name string, from []byte, visit func(key, value []byte) bool) error {
	return b.view(ctx, func(tx *bbolt.Tx) error {
		if bucket := tx.Bucket(parent).Bucket(bucketName(name)); bucket != nil {
			cursor := bucket.Cursor()
			for key, value := cursor.Seek(from); key != nil && visit(key, value); {
				key, value = cursor.Next()
			}
		}
		return nil
	})
}

func (b *backend) Read(ctx context.Context, lane string, after uint64, limit int) (entries []queue.Entry, err error) {
	if limit <= 0 || after == math.MaxUint64 {
		return nil, nil
	}
	err = b.iterate(ctx, lanesBucket, lane, seqKey(after+1), func(key, value []byte) bool {
		entries = append(entries, queue.Entry{Seq: binary.BigEndian.Uint64(key), Value: bytes.Clone(value)})
		return len(entries) < limit
	})
	return entries, err
}

func (b *backend) Lanes(ctx context.Context) (map[string]int, error) {
	counts := map[string]int{}
	err := b.view(ctx, func(tx *bbolt.Tx) error {
		lanes := tx.Bucket(lanesBucket)
		return lanes.ForEachBucket(func(name []byte) error {
			counts[string(name[1:])] = int(lanes.Bucket(name).Sequence())
			return nil
		})
	})
	return counts, err
}

func (b *backend) Get(ctx context.Context, table, key string) (value []byte, found bool, err error) {
	err = b.iterate(ctx, tablesBucket, table, []byte(key), func(nearest, stored []byte) bool {
		if found = string(nearest) == key; found {
			value = bytes.Clone(stored)
		}
		return false
	})
	return value, found, err
}

func (b *backend) Scan(ctx context.Context, table, prefix, after string, limit int) (rows []queue.Row, err error) {
	if limit <= 0 {
		return nil, nil
	}
	err = b.iterate(ctx, tablesBucket, table, []byte(max(prefix, after+"\x00")), func(key, value []byte) bool {
		if !bytes.HasPrefix(key, []byte(prefix)) {
			return false
		}
		rows = append(rows, queue.Row{Key: string(key), Value: bytes.Clone(value)})
		return len(rows) < limit
	})
	return rows, err
}
