package storecheck

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// eventIndex finds the events that a file's deliveries share. If the tree is broken,
// it copies all that are left to a temporary store, as they may not fit in memory.
type eventIndex struct {
	file *queuefile.Salvage
	// folder is made within that one, or else among the system's temporary files.
	folder, within string
	copies         queue.Backend
	anyDoubtful    bool
}

func (x *eventIndex) get(ctx context.Context, id string) ([]byte, error) {
	row := rowOf(x.file, record.Events, id)
	if len(x.file.Problems) == 0 {
		return row, nil
	}
	// Only a copy shows that the row is among those that a repair keeps.
	if x.copies == nil {
		if err := x.copyAll(ctx); err != nil {
			return nil, err
		}
	}
	copied, found, err := x.copies.Queue().Get(ctx, record.Events, id)
	if _, damaged := queue.Damaged(row); !found && damaged {
		return row, err
	}
	return copied, err
}

func (x *eventIndex) copyAll(ctx context.Context) (err error) {
	if x.folder, err = os.MkdirTemp(x.within, "databelt-events"); err != nil {
		return err
	}
	if x.copies, err = disk.Open(x.folder, slog.New(slog.DiscardHandler)); err != nil {
		return err
	}
	var ops []queue.Op
	flush := func() error {
		defer func() { ops = nil }()
		return x.copies.Queue().Commit(ctx, ops, true)
	}
	err = x.file.Records(record.Places, func(found queuefile.Found) error {
		if found.In == record.Events && !found.IsEntry() && checksum.Whole(found.Record) {
			x.anyDoubtful = x.anyDoubtful || found.Doubtful
			ops = append(ops, found.Replace(bytes.Clone(checksum.Value(queue.Format2, found.Record))))
		}
		if len(ops) < batchSize {
			return nil
		}
		return flush()
	})
	return errors.Join(err, flush())
}

func (x *eventIndex) close() (err error) {
	if x.copies != nil {
		err = x.copies.Close()
	}
	return errors.Join(err, os.RemoveAll(x.folder))
}
