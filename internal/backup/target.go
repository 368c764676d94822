package backup

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
)

// sealedTarget gives every record that is restored its checksum.
type sealedTarget struct {
	queue.Maintainable
	Restorable
}

// NewTarget takes a store as its adapter opens it.
func NewTarget(raw queue.Maintainable) (Target, error) {
	restorable, ok := raw.(Restorable)
	if !ok {
		return nil, errors.New("a backup cannot be restored into this kind of store")
	}
	return sealedTarget{checksum.Wrap(raw, slog.New(slog.DiscardHandler)), restorable}, nil
}

func (t sealedTarget) Insert(ctx context.Context, appends []queue.Op) error {
	sealed := slices.Clone(appends)
	for i, op := range appends {
		sealed[i].Value = checksum.Seal(queue.Record{In: op.In, Value: op.Value})
	}
	return t.Restorable.Insert(ctx, sealed)
}
