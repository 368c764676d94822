package checksum

import (
	"context"
	"log/slog"
	"slices"
	"sync/atomic"

	"databelt.dev/databelt/internal/queue"
)

type store struct {
	queue.Maintainable
	raw queue.Store
	log *slog.Logger
	// fenced is set once the format is known to keep the first release out.
	fenced atomic.Bool
	// turn is held for a commit, and for a step of the migration, which must not write back
	// what a commit has just replaced. It is a channel so that the wait can end with a context.
	turn      chan struct{}
	migration *migration
}

// Wrap returns a store that seals what it writes and checks what it reads.
//
// Reading changes nothing. The first Commit or Check marks a store of format 1 as
// migrating, and each Check takes the migration further. The store works meanwhile.
func Wrap(raw queue.Maintainable, log *slog.Logger) queue.Maintainable {
	if _, wrapped := raw.(*store); wrapped {
		return raw
	}
	return &store{Maintainable: raw, raw: raw.Queue(), log: log, turn: make(chan struct{}, 1)}
}

func (s *store) Queue() queue.Store { return s }

func (s *store) inTurn(ctx context.Context, do func() error) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		return do()
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *store) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	sealed := slices.Clone(ops)
	for i, op := range ops {
		switch op.Verb {
		case queue.Append, queue.Rewrite:
			sealed[i].Value = Seal(queue.Record{In: op.In, Value: op.Value})
		case queue.Put:
			sealed[i].Value = Seal(queue.Record{In: op.In, Key: op.Key, Value: op.Value})
		}
	}
	return s.inTurn(ctx, func() error {
		if !s.fenced.Load() {
			if err := s.fence(ctx); err != nil {
				return err
			}
		}
		err := s.raw.Commit(ctx, sealed, freeing)
		for i := range ops {
			ops[i].Seq = sealed[i].Seq
		}
		return err
	})
}

func (s *store) Lanes(ctx context.Context) (map[string]int, error) { return s.raw.Lanes(ctx) }

// checked reads records, and takes their checksums off. Only for one that is not whole does
// the format matter. That is asked anew, since Redis may have come back with older data. The
// records are then read again, as the migration may have sealed them and ended in between.
func checked[T any](ctx context.Context, s *store, read func() ([]T, error), open func(*T) (queue.Record, *[]byte)) ([]T, error) {
	items, err := read()
	whole := err == nil
	for i := 0; whole && i < len(items); i++ {
		stored, value := open(&items[i])
		if whole = Whole(stored); whole {
			*value = stored.Value[Overhead:]
		}
	}
	if whole || err != nil {
		return items, err
	}
	format, err := s.Format(ctx)
	if err != nil {
		return nil, err
	}
	items, err = read()
	for i := range items {
		stored, value := open(&items[i])
		*value = Value(format, stored)
	}
	return items, err
}

func (s *store) Read(ctx context.Context, lane string, after uint64, limit int) ([]queue.Entry, error) {
	read := func() ([]queue.Entry, error) { return s.raw.Read(ctx, lane, after, limit) }
	return checked(ctx, s, read, func(e *queue.Entry) (queue.Record, *[]byte) {
		return queue.Record{In: lane, Value: e.Value}, &e.Value
	})
}

func (s *store) rows(ctx context.Context, table string, read func() ([]queue.Row, error)) ([]queue.Row, error) {
	return checked(ctx, s, read, func(r *queue.Row) (queue.Record, *[]byte) {
		return queue.Record{In: table, Key: r.Key, Value: r.Value}, &r.Value
	})
}

func (s *store) Scan(ctx context.Context, table, prefix, after string, limit int) ([]queue.Row, error) {
	return s.rows(ctx, table, func() ([]queue.Row, error) { return s.raw.Scan(ctx, table, prefix, after, limit) })
}

func (s *store) Get(ctx context.Context, table, key string) ([]byte, bool, error) {
	rows, err := s.rows(ctx, table, func() ([]queue.Row, error) {
		value, found, err := s.raw.Get(ctx, table, key)
		if !found {
			return nil, err
		}
		return []queue.Row{{Key: key, Value: value}}, err
	})
	if len(rows) == 0 {
		return nil, false, err
	}
	return rows[0].Value, true, err
}
