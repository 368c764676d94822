package disk

import (
	"context"
	"errors"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

func (b *backend) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	if err := errors.Join(ctx.Err(), storerules.CheckOps(ops)); err != nil || len(ops) == 0 {
		return err
	}
	commit := func() error { return b.current().Commit(ops) }
	if freeing {
		return b.reserve.spendOn(commit)
	}
	if err := b.reserve.admit(); err != nil {
		return err
	}
	return commit()
}

func (b *backend) Read(ctx context.Context, lane string, after uint64, limit int) ([]queue.Entry, error) {
	return b.current().Read(ctx, lane, after, limit)
}

func (b *backend) Lanes(ctx context.Context) (map[string]int, error) { return b.current().Lanes(ctx) }

func (b *backend) Get(ctx context.Context, table, key string) ([]byte, bool, error) {
	return b.current().Get(ctx, table, key)
}

func (b *backend) Scan(ctx context.Context, table, prefix, after string, limit int) ([]queue.Row, error) {
	return b.current().Scan(ctx, table, prefix, after, limit)
}

func (b *backend) Tables(ctx context.Context) ([]string, error) { return b.current().Tables(ctx) }

func (b *backend) Format(ctx context.Context) (queue.Format, error) { return b.current().Format(ctx) }

func (b *backend) SetFormat(_ context.Context, format queue.Format) error {
	return b.reserve.spendOn(func() error { return b.current().SetFormat(format) })
}
