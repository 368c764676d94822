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

// unfinishedMark is the row that a store has while it is being restored.
var unfinishedMark = queue.Record{In: record.Settings, Key: "restoring"}

var (
	// ErrNotEmpty says that a store holds work, which a restore does not overwrite.
	ErrNotEmpty = errors.New("the store is not empty")

	errUnfinished = errors.New("a restore into it did not finish; stop this node, and run databelt store restore again")
)

func isUnfinished(ctx context.Context, store queue.Store) (bool, error) {
	_, found, err := store.Get(ctx, unfinishedMark.In, unfinishedMark.Key)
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
	mark := []queue.Op{unfinishedMark.Replace(nil)}
	if err := store.Queue().Commit(ctx, mark, true); err != nil {
		return err
	}
	if err := clearRecords(ctx, store); err != nil {
		return err
	}
	if err := store.States().Walk(ctx, func(info state.Info) error { return store.States().Delete(ctx, info.ID) }); err != nil {
		return err
	}
	if err := store.Renew(ctx); err != nil {
		return err
	}
	return store.Queue().Commit(ctx, mark, true)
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

// clearRecords leaves only the mark.
func clearRecords(ctx context.Context, store Target) error {
	cursor, err := queue.NewCursor(ctx, store)
	for err == nil && !cursor.Done() {
		err = cursor.Next(ctx, maxPage, func(records []queue.Record) error {
			var ops []queue.Op
			for _, r := range records {
				if r.In != unfinishedMark.In || r.Key != unfinishedMark.Key {
					ops = append(ops, r.Remove())
				}
			}
			return store.Queue().Commit(ctx, ops, true)
		})
	}
	return err
}
