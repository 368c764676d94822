package ledger

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/internal/queue"
)

// PageSize is how many entries, rows or timers are read at a time.
const PageSize = 256

// ErrStop ends a visit of rows early, with no error.
var ErrStop = errors.New("stop")

// ErrDamaged is wrapped by the error for a row that cannot be decoded. Such a row
// stays in the store, with the states that it holds, and must not hold up others.
var ErrDamaged = errors.New("damaged")

// Lock gives the caller a row from its read to the commit that changes it. Nothing
// but the node's own store may be waited for in between.
func (l *Ledger) Lock(ctx context.Context, table, key string) (unlock func(), err error) {
	return l.locks.Lock(ctx, table+"/"+key)
}

// Has reports whether a row exists.
func (l *Ledger) Has(ctx context.Context, table, key string) (bool, error) {
	_, found, err := l.Queue.Get(ctx, table, key)
	return found, err
}

// Get returns a row, or nil if there is none.
func Get[T any](ctx context.Context, l *Ledger, table, key string) (*T, error) {
	encoded, found, err := l.Queue.Get(ctx, table, key)
	if err != nil || !found {
		return nil, err
	}
	return Decode[T](l, table, queue.Row{Key: key, Value: encoded})
}

// GetLocked is Get for a row that stays locked until cleanups run.
func GetLocked[T any](ctx context.Context, l *Ledger, table, key string, cleanups *group.Cleanups) (*T, error) {
	unlock, err := l.Lock(ctx, table, key)
	if err != nil {
		return nil, err
	}
	cleanups.Add(unlock)
	return Get[T](ctx, l, table, key)
}

// Decode decodes a row, and logs it if it is damaged.
func Decode[T any](l *Ledger, table string, row queue.Row) (*T, error) {
	value := new(T)
	err := json.Unmarshal(row.Value, value)
	if err == nil {
		return value, nil
	}
	l.reportDamage(table, row, err)
	return nil, fmt.Errorf("row %q of %s is %w: %w", row.Key, table, ErrDamaged, err)
}

func (l *Ledger) reportDamage(table string, row queue.Row, err error) {
	if l.Damaged != nil {
		l.Damaged(queue.Record{In: table, Key: row.Key})
	}
	if l.Report.Allows("damaged " + table + " " + row.Key) {
		l.Report.Log.Error("leaving a damaged row in the store", "table", table, "row", row.Key, "error", err)
	}
}

// Each visits the rows of a table whose keys sort after after, except damaged ones.
func Each[T any](ctx context.Context, l *Ledger, table, after string, visit func(key string, value *T) error) error {
	return l.Scan(ctx, table, "", after, func(row queue.Row) error {
		value, err := Decode[T](l, table, row)
		if err != nil {
			return nil
		}
		return visit(row.Key, value)
	})
}

// Scan visits the rows whose keys have the prefix and sort after after.
func (l *Ledger) Scan(ctx context.Context, table, prefix, after string, visit func(queue.Row) error) error {
	for {
		rows, err := l.Queue.Scan(ctx, table, prefix, after, PageSize)
		if err != nil {
			return err
		}
		for _, row := range rows {
			if err := visit(row); errors.Is(err, ErrStop) {
				return nil
			} else if err != nil {
				return err
			}
			after = row.Key
		}
		if len(rows) < PageSize {
			return nil
		}
	}
}
