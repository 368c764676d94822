package queuefile

import (
	"bytes"
	"errors"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/queue"
)

// change is one bbolt transaction, with the header that it keeps up to date.
type change struct {
	tx *bbolt.Tx
	header
	touched map[place]*bbolt.Bucket
	// exists says, after finish, which of those are left.
	exists places
}

func newChange(tx *bbolt.Tx, h header) *change {
	return &change{tx: tx, header: h, touched: map[place]*bbolt.Bucket{}, exists: places{}}
}

func (c *change) family(lanes bool) *bbolt.Bucket {
	if lanes {
		return c.tx.Bucket(lanesBucket)
	}
	return c.tx.Bucket(tablesBucket)
}

// bucket returns nil for one that is absent and not to be made.
func (c *change) bucket(in place, create bool) (b *bbolt.Bucket, err error) {
	if b = c.touched[in]; b != nil {
		return b, nil
	}
	if b = c.family(in.lane).Bucket(bucketName(in.name)); b == nil && create {
		b, err = c.family(in.lane).CreateBucket(bucketName(in.name))
	}
	if b != nil {
		if c.touched[in] = b; in.lane {
			b.FillPercent = 1 // Nothing is ever inserted between entries.
		}
	}
	return b, err
}

func keyOf(r queue.Record) []byte {
	if r.IsEntry() {
		return seqKey(r.Seq)
	}
	return []byte(r.Key)
}

func recordOf(op *queue.Op) queue.Record {
	if op.Verb < queue.Put {
		return queue.Record{In: op.In, Seq: op.Seq, Value: op.Value}
	}
	return queue.Record{In: op.In, Key: op.Key, Value: op.Value}
}

func adds(verb queue.Verb) bool    { return verb == queue.Append || verb == queue.Put }
func removes(verb queue.Verb) bool { return verb == queue.Remove || verb == queue.Delete }

// apply wants the Seq of an Append filled in.
func (c *change) apply(verb queue.Verb, r queue.Record) error {
	b, err := c.bucket(placeOf(r), adds(verb))
	if b == nil {
		return err
	}
	key, count := keyOf(r), b.Sequence()
	cursor := b.Cursor()
	if nearest, value := cursor.Seek(key); bytes.Equal(nearest, key) {
		c.add(queue.Record{In: r.In, Seq: r.Seq, Key: r.Key, Value: value}, minusOne)
		count--
	} else if !adds(verb) {
		return nil
	}
	if removes(verb) {
		err = cursor.Delete()
	} else {
		c.add(r, 1)
		c.lastSeq, count = max(c.lastSeq, r.Seq), count+1
		err = b.Put(key, r.Value)
	}
	if r.IsEntry() || c.tallied() {
		err = errors.Join(err, b.SetSequence(count))
	}
	return err
}

// finish drops what is empty, and writes the header.
func (c *change) finish() error {
	for in, b := range c.touched {
		if c.exists[in] = true; b.Sequence() > 0 && (in.lane || c.tallied()) {
			continue
		}
		if first, _ := b.Cursor().First(); first == nil {
			c.exists[in] = false
			if err := c.family(in.lane).DeleteBucket(bucketName(in.name)); err != nil {
				return err
			}
		}
	}
	fields := c.tx.Bucket(metaBucket)
	err := errors.Join(c.family(true).SetSequence(c.lastSeq), fields.Put(formatKey, []byte(c.format)), fields.Put(identityKey, []byte(c.identity)))
	if c.commit = uint64(c.tx.ID()); !c.tallied() {
		return errors.Join(err, fields.Delete(tallyKey))
	}
	return errors.Join(err, fields.Put(tallyKey, c.encodeTally()))
}
