package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// Held is a delivery that this node has to finish, or the parts of an open join.
type Held struct {
	Events []*record.Delivery
	// Table and Key name its row. They are empty for an entry of a lane.
	Table, Key string
}

// EachHeld visits the lanes, the open joins and the dead letters, and leaves out what is
// damaged. Work that moves meanwhile may be missed, or visited twice.
func (l *Ledger) EachHeld(ctx context.Context, visit func(Held) error) error {
	if err := EachEntry(ctx, l.Queue, func(lane string, entry queue.Entry) error {
		d, damage := record.Decode(entry.Value)
		if stage, _ := record.SplitLane(lane); damage == nil && stage != record.GlobalStage {
			return visit(Held{Events: d.Events()})
		}
		return nil
	}); err != nil {
		return err
	}
	if err := Each(ctx, l, record.Joins, "", func(key string, j *record.Join) error {
		if len(j.Parts) == 0 {
			return nil
		}
		return visit(Held{Events: j.Parts, Table: record.Joins, Key: key})
	}); err != nil {
		return err
	}
	return Each(ctx, l, record.DeadLetters, "", func(key string, letter *record.DeadLetter) error {
		return visit(Held{Events: letter.Delivery.Events(), Table: record.DeadLetters, Key: key})
	})
}

// EachDamaged visits the records that should hold an event and cannot be read.
func (l *Ledger) EachDamaged(ctx context.Context, visit func(queue.Record)) error {
	err := EachEntry(ctx, l.Queue, func(lane string, entry queue.Entry) error {
		if _, damage := record.Decode(entry.Value); damage != nil {
			visit(queue.Record{In: lane, Seq: entry.Seq, Value: entry.Value})
		}
		return nil
	})
	for _, table := range []string{record.Joins, record.DeadLetters, record.Replicas} {
		err = errors.Join(err, l.Scan(ctx, table, "", "", func(row queue.Row) error {
			r := queue.Record{In: table, Key: row.Key, Value: row.Value}
			if _, damage := record.Inspect(r); damage != nil {
				visit(r)
			}
			return nil
		}))
	}
	return err
}

// EachEntry visits the entries of all lanes.
func EachEntry(ctx context.Context, store queue.Store, visit func(lane string, entry queue.Entry) error) error {
	lanes, err := store.Lanes(ctx)
	for _, lane := range slices.Sorted(maps.Keys(lanes)) {
		for after, more := uint64(0), true; more && err == nil; {
			var entries []queue.Entry
			entries, err = store.Read(ctx, lane, after, PageSize)
			for _, entry := range entries {
				if after = entry.Seq; err == nil {
					err = visit(lane, entry)
				}
			}
			more = len(entries) == PageSize
		}
	}
	return err
}
