package backup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/queue"
)

// Target is a store into which a backup can be restored. Its Queue and States may change with a call of Renew or Load.
type Target interface {
	queue.Maintainable
	// Renew gives a new identity to a store that holds no work, and may delete its rows.
	Renew(ctx context.Context) error
	// Load gives such a store the records that fill puts, and may delete its rows. Entries
	// keep their Seq, which must rise in each lane. The store then goes on from the highest.
	Load(ctx context.Context, fill func(put func(queue.Record) error) error) error
}

// redisStore is what the Redis adapter has for a restore.
type redisStore interface {
	queue.Maintainable
	Insert(ctx context.Context, appends []queue.Op) error
	Renew(ctx context.Context) error
}

type redisTarget struct {
	queue.Maintainable
	raw redisStore
}

// RedisTarget takes a store from redis.Open.
func RedisTarget(raw queue.Backend, log *slog.Logger) Target {
	store := raw.(redisStore)
	return redisTarget{checksum.Wrap(store, log), store}
}

func (t redisTarget) Renew(ctx context.Context) error { return t.raw.Renew(ctx) }

func (t redisTarget) Load(ctx context.Context, fill func(func(queue.Record) error) error) error {
	before, err := t.Check(ctx)
	if err != nil {
		return err
	}
	entries := batch{commit: func(ops []queue.Op) error { return t.raw.Insert(ctx, ops) }}
	rows := commitsTo(ctx, t)
	err = fill(func(r queue.Record) error {
		if r.IsEntry() {
			return entries.add(queue.Op{Verb: queue.Append, In: r.In, Seq: r.Seq, Value: checksum.Seal(r)})
		}
		return rows.add(r.Replace(r.Value))
	})
	if err != nil {
		return err
	}
	return errors.Join(entries.flush(), rows.flush(), checkSameRun(ctx, t, before))
}

// folderTarget closes the folder whenever it replaces the file of lanes and tables.
type folderTarget struct {
	queue.Maintainable
	folder string
	log    *slog.Logger
}

// OpenFolderTarget makes the folder if need be.
func OpenFolderTarget(folder string, log *slog.Logger) (Target, error) {
	t := &folderTarget{folder: folder, log: log}
	return t, t.open()
}

func (t *folderTarget) open() error {
	raw, err := disk.Open(t.folder, t.log)
	if err == nil {
		t.Maintainable = checksum.Wrap(raw, t.log)
	}
	return err
}

func (t *folderTarget) whileClosed(change func() error) error {
	if err := t.Close(); err != nil {
		return err
	}
	if err := change(); err != nil {
		return err
	}
	return t.open()
}

func (t *folderTarget) Renew(context.Context) error {
	return t.whileClosed(func() error {
		// Without the folder of states, the missing file is not taken for a loss.
		if err := os.Remove(filepath.Join(t.folder, "states")); err != nil {
			return fmt.Errorf("%w: %w", ErrNotEmpty, err)
		}
		return os.Remove(filepath.Join(t.folder, "queue.db"))
	})
}

func (t *folderTarget) Load(_ context.Context, fill func(func(queue.Record) error) error) error {
	return t.whileClosed(func() error {
		stopped, err := disk.OpenStopped(t.folder)
		if err != nil {
			return err
		}
		defer stopped.Close()
		if stopped.File == nil {
			return errors.New("the folder was emptied meanwhile")
		}
		// Rebuild keeps the file that it replaces, which has nothing worth keeping.
		replaced := filepath.Join(t.folder, "replaced-by-restore")
		defer func() { _ = os.RemoveAll(replaced) }() // What stays only takes a little room.
		if err := errors.Join(os.RemoveAll(replaced), os.Mkdir(replaced, 0o700)); err != nil {
			return err
		}
		return stopped.Rebuild(replaced, func(put func(queue.Record) error) error {
			return fill(func(r queue.Record) error {
				r.Value = checksum.Seal(r)
				return put(r)
			})
		})
	})
}
