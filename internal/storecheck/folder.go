package storecheck

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"path/filepath"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/queue"
)

const (
	fileName  = "queue.db"
	asideName = "records.jsonl"
)

// Folder checks or repairs a folder in any state. No node may be using it.
func Folder(ctx context.Context, path string, options Options) (*Report, error) {
	folder, err := disk.OpenStopped(path)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	if folder.File == nil {
		return lostFile(folder, options)
	}
	if options.Node == "" {
		options.Node = ownerOf(folder.File)
	}
	e := newExaminer(folder.States(), folder.File.Format, options)
	for _, problem := range folder.File.Problems {
		e.report.add(Finding{Kind: File, Where: fileName, Problem: problem})
	}
	if err := e.payloads(ctx); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	aside := &asideFile{create: func() (_ string, err error) {
		if e.report.SetAside == "" {
			e.report.SetAside, err = folder.NewAsideFolder()
		}
		return filepath.Join(e.report.SetAside, asideName), err
	}}
	switch {
	case !options.Repair:
		err = e.salvage(ctx, folder.File, nil, nil)
	case len(folder.File.Problems) > 0:
		err = e.rebuild(ctx, folder, aside)
	default:
		// This needs no room for a second file.
		folder.Close()
		err = e.repairInPlace(ctx, path, aside)
	}
	if err != nil {
		return nil, err
	}
	return e.finish(), nil
}

func lostFile(folder *disk.Stopped, options Options) (_ *Report, err error) {
	report := newReport("")
	report.add(Finding{Kind: File, Where: fileName, Problem: "it is missing or empty"})
	if report.LostAtLeast, report.Repaired = true, options.Repair; options.Repair {
		report.SetAside, err = folder.StartEmpty()
	}
	return report, err
}

// rowOf returns nil for a row that the tree does not lead to.
func rowOf(file *queuefile.Salvage, table, key string) []byte {
	stored := file.Get(table, key)
	if stored == nil {
		return nil
	}
	return checksum.Value(file.Format, queue.Record{In: table, Key: key, Value: stored})
}

// ownerOf returns "" if the folder does not know its node.
func ownerOf(file *queuefile.Salvage) string {
	name := rowOf(file, queue.OwnerTable, queue.OwnerKey)
	if _, damaged := queue.Damaged(name); damaged {
		return ""
	}
	return string(name)
}

func (e *examiner) repairInPlace(ctx context.Context, path string, aside *asideFile) error {
	log := slog.New(slog.DiscardHandler)
	store, err := disk.Open(path, log)
	if err != nil {
		return err
	}
	return errors.Join(e.inPlace(ctx, checksum.Wrap(store, log), aside), store.Close())
}

func (e *examiner) rebuild(ctx context.Context, folder *disk.Stopped, aside *asideFile) error {
	defer aside.close()
	if _, err := aside.create(); err != nil {
		return err
	}
	e.report.Repaired = true
	return folder.Rebuild(e.report.SetAside, func(put func(queue.Record) error) error {
		keep := func(r queue.Record) error {
			r.Value = checksum.Seal(r)
			return put(r)
		}
		if err := e.salvage(ctx, folder.File, keep, aside); err != nil {
			return err
		}
		return errors.Join(keep(repairedRow()), aside.sync())
	})
}
