package disk

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

func (b *backend) Format(ctx context.Context) (format queue.Format, err error) {
	err = b.view(ctx, func(tx *bbolt.Tx) error {
		format = queue.Format(tx.Bucket(metaBucket).Get(formatKey))
		return nil
	})
	return format, err
}

func (b *backend) SetFormat(_ context.Context, format queue.Format) error {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return markFull(b.db.Update(func(tx *bbolt.Tx) error { return tx.Bucket(metaBucket).Put(formatKey, []byte(format)) }))
}

func (b *backend) Tables(ctx context.Context) (names []string, err error) {
	err = b.view(ctx, func(tx *bbolt.Tx) error {
		return tx.Bucket(tablesBucket).ForEachBucket(func(name []byte) error {
			names = append(names, string(name[1:]))
			return nil
		})
	})
	return names, err
}

func (b *backend) SetAside(ctx context.Context, id string) (string, error) {
	if err := ctx.Err(); err != nil || storerules.CheckID(id) != nil || !b.states.hasRemains(id) {
		return "", err
	}
	aside := filepath.Join(b.folder, asideName, statesName)
	if err := makeFolder(aside); err != nil {
		return "", markFull(err)
	}
	defer b.states.lock(id).Unlock()
	for _, name := range []string{id, id + sumsSuffix} {
		if err := os.Rename(filepath.Join(b.states.folder, name), filepath.Join(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", markFull(err)
		}
	}
	return filepath.Join(aside, id), nil
}
