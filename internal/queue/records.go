package queue

import (
	"context"
	"fmt"
	"maps"
	"slices"
)

// Record is an entry or a row, with its place.
type Record struct {
	// In names the lane or the table.
	In  string
	Seq uint64
	// Key is empty for an entry.
	Key   string
	Value []byte
}

// IsEntry reports whether the record is in a lane.
func (r Record) IsEntry() bool { return r.Key == "" }

// Place says where the record is, for people.
func (r Record) Place() string {
	if r.IsEntry() {
		return fmt.Sprintf("entry %d of lane %q", r.Seq, r.In)
	}
	return fmt.Sprintf("row %q of table %q", r.Key, r.In)
}

// Replace returns the op that gives the record another value.
func (r Record) Replace(value []byte) Op {
	if r.IsEntry() {
		return Op{Verb: Rewrite, In: r.In, Seq: r.Seq, Value: value}
	}
	return Op{Verb: Put, In: r.In, Key: r.Key, Value: value}
}

// Remove returns the op that takes the record out.
func (r Record) Remove() Op {
	if r.IsEntry() {
		return Op{Verb: Remove, In: r.In, Seq: r.Seq}
	}
	return Op{Verb: Delete, In: r.In, Key: r.Key}
}

// Cursor reads all records of a store in batches: the lanes, and then the tables.
// It leaves out lanes and tables that are made after it.
type Cursor struct {
	store         Store
	lanes, tables []string
	// last is the record before the next batch, within its lane or table.
	last Record
}

// NewCursor returns a cursor before the first record.
func NewCursor(ctx context.Context, store Maintainable) (*Cursor, error) {
	lanes, err := store.Queue().Lanes(ctx)
	if err != nil {
		return nil, err
	}
	tables, err := store.Tables(ctx)
	slices.Sort(tables)
	return &Cursor{store: store.Queue(), lanes: slices.Sorted(maps.Keys(lanes)), tables: tables}, err
}

// Done reports whether every record has been visited.
func (c *Cursor) Done() bool { return len(c.lanes)+len(c.tables) == 0 }

// Next visits up to limit records. The cursor moves past them only if visit succeeds.
func (c *Cursor) Next(ctx context.Context, limit int, visit func([]Record) error) error {
	records, err := c.read(ctx, limit)
	if err == nil && len(records) > 0 {
		err = visit(records)
	}
	switch {
	case err != nil:
	case len(records) > 0:
		c.last = records[len(records)-1]
	case len(c.lanes) > 0:
		c.lanes, c.last = c.lanes[1:], Record{}
	case len(c.tables) > 0:
		c.tables, c.last = c.tables[1:], Record{}
	}
	return err
}

func (c *Cursor) read(ctx context.Context, limit int) (records []Record, _ error) {
	if len(c.lanes) > 0 {
		entries, err := c.store.Read(ctx, c.lanes[0], c.last.Seq, limit)
		for _, entry := range entries {
			records = append(records, Record{In: c.lanes[0], Seq: entry.Seq, Value: entry.Value})
		}
		return records, err
	}
	if len(c.tables) == 0 {
		return nil, nil
	}
	rows, err := c.store.Scan(ctx, c.tables[0], "", c.last.Key, limit)
	for _, row := range rows {
		records = append(records, Record{In: c.tables[0], Key: row.Key, Value: row.Value})
	}
	return records, err
}
