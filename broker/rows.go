package broker

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"databelt.dev/databelt/internal/queue"
)

// damagedRowError is about a row that cannot be decoded. The row stays in the
// store, with the states that it holds, and must not stand in the way of others.
type damagedRowError struct {
	table, key string
	cause      error
}

func (e *damagedRowError) Error() string {
	return fmt.Sprintf("row %q of %s is damaged: %v", e.key, e.table, e.cause)
}

// passOver logs a damaged row and returns it, if that is what err is about.
func (n *node) passOver(err error) (*damagedRowError, bool) {
	damaged, ok := errors.AsType[*damagedRowError](err)
	if ok && n.throttle.allows("damaged "+damaged.table+" "+damaged.key) {
		n.Log.Error("leaving a damaged row in the store", "table", damaged.table, "row", damaged.key, "error", damaged.cause)
	}
	return damaged, ok
}

// getRow reads a row into value, and reports whether there is one.
func getRow(ctx context.Context, store queue.Store, table, key string, value any) (bool, error) {
	encoded, found, err := store.Get(ctx, table, key)
	if err != nil || !found {
		return false, err
	}
	return true, decodeRow(table, queue.Row{Key: key, Value: encoded}, value)
}

func decodeRow(table string, row queue.Row, value any) error {
	if err := json.Unmarshal(row.Value, value); err != nil {
		return &damagedRowError{table: table, key: row.Key, cause: err}
	}
	return nil
}

// errStop ends a visit of rows early with no error.
var errStop = errors.New("stop")

// eachRow visits the rows of a table, except damaged ones.
func eachRow[T any](ctx context.Context, n *node, table string, visit func(string, T) error) error {
	return eachRowAfter(ctx, n, table, "", visit)
}

func eachRowAfter[T any](ctx context.Context, n *node, table, after string, visit func(string, T) error) error {
	return eachEncodedRow(ctx, n.queue, table, "", after, func(row queue.Row) error {
		var value T
		if _, damaged := n.passOver(decodeRow(table, row, &value)); damaged {
			return nil
		}
		return visit(row.Key, value)
	})
}

func eachEncodedRow(ctx context.Context, store queue.Store, table, prefix, after string, visit func(queue.Row) error) error {
	for {
		rows, err := store.Scan(ctx, table, prefix, after, pageSize)
		if err != nil {
			return err
		}
		for _, row := range rows {
			if err := visit(row); errors.Is(err, errStop) {
				return nil
			} else if err != nil {
				return err
			}
			after = row.Key
		}
		if len(rows) < pageSize {
			return nil
		}
	}
}
