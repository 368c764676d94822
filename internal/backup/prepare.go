package backup

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// unfinishedKey is the row of record.Settings that a store has while it is being restored.
const unfinishedKey = "restoring"

var (
	// ErrNotEmpty says that a store holds work, which a restore does not overwrite.
	ErrNotEmpty = errors.New("the store is not empty")

	errUnfinished = errors.New("a restore into it did not finish; stop this node, and run databelt store restore again")
)

func isUnfinished(ctx context.Context, store queue.Store) (bool, error) {
	_, found, err := store.Get(ctx, record.Settings, unfinishedKey)
	return found, err
}

// prepare leaves a store with a new identity, and nothing in it but the mark of an unfinished restore.
func prepare(ctx context.Context, store Target) error {
	if _, err := store.Check(ctx); err != nil {
		return err
	}
	unfinished, err := isUnfinished(ctx, store.Queue())
	if err == nil && !unfinished {
		err = checkEmpty(ctx, store)
	}
	if err != nil {
		return err
	}
	mark := []queue.Op{{Verb: queue.Put, In: record.Settings, Key: unfinishedKey}}
	if err := store.Queue().Commit(ctx, mark, true); err != nil {
		return err
	}
	if err := clearRecords(ctx, store); err != nil {
		return err
	}
	if err := store.States().Walk(ctx, func(info state.Info) error { return store.States().Delete(ctx, info.ID) }); err != nil {
		return err
	}
	return store.Renew(ctx)
}

// checkEmpty allows settings, which a node leaves even if it never had an event.
func checkEmpty(ctx context.Context, store Target) error {
	lanes, err := store.Queue().Lanes(ctx)
	if err != nil {
		return err
	} else if len(lanes) > 0 {
		return fmt.Errorf("%w: work is waiting in the lane %q", ErrNotEmpty, slices.Min(slices.Collect(maps.Keys(lanes))))
	}
	tables, err := store.Tables(ctx)
	if err != nil {
		return err
	}
	for _, table := range tables {
		if table != record.Settings {
			return fmt.Errorf("%w: it has rows in the table %q", ErrNotEmpty, table)
		}
	}
	return store.States().Walk(ctx, func(info state.Info) error {
		return fmt.Errorf("%w: it has the state %s", ErrNotEmpty, info.ID)
	})
}

func clearRecords(ctx context.Context, store Target) error {
	lanes, err := store.Queue().Lanes(ctx)
	if err != nil {
		return err
	}
	tables, err := store.Tables(ctx)
	if err != nil {
		return err
	}
	var readers []pageReader
	for lane := range lanes {
		readers = append(readers, readLane(store.Queue(), lane))
	}
	for _, table := range tables {
		readers = append(readers, readTable(store.Queue(), table))
	}
	for _, read := range readers {
		for last := (queue.Op{}); ; {
			found, err := read(ctx, last, maxPage)
			if err != nil {
				return err
			} else if len(found) == 0 {
				break
			}
			last = found[len(found)-1]
			if err := store.Queue().Commit(ctx, undo(found), true); err != nil {
				return err
			}
		}
	}
	return nil
}

// undo returns the ops that take records out again, apart from the mark.
func undo(records []queue.Op) (ops []queue.Op) {
	for _, op := range records {
		if op.Verb == queue.Append {
			ops = append(ops, queue.Op{Verb: queue.Remove, In: op.In, Seq: op.Seq})
		} else if op.In != record.Settings || op.Key != unfinishedKey {
			ops = append(ops, queue.Op{Verb: queue.Delete, In: op.In, Key: op.Key})
		}
	}
	return ops
}
