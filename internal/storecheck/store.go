package storecheck

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

const batchSize = 256

// Store checks or repairs a store whose structure is whole, through its checksums.
func Store(ctx context.Context, store queue.Maintainable, options Options) (*Report, error) {
	format, err := store.Format(ctx)
	if err != nil {
		return nil, err
	}
	e := newExaminer(store.States(), format, options)
	if err := e.payloads(ctx); err != nil {
		return nil, err
	}
	aside := &asideFile{create: func() (string, error) {
		path, err := filepath.Abs(filepath.Join(options.Aside, "databelt-set-aside-"+time.Now().UTC().Format("20060102T150405Z")+".jsonl"))
		if e.report.SetAside = path; err != nil {
			return "", err
		}
		return path, os.MkdirAll(filepath.Dir(path), 0o700)
	}}
	if err := e.inPlace(ctx, store, aside); err != nil {
		return nil, err
	}
	return e.finish(), nil
}

func eventsIn(ctx context.Context, store queue.Store) func(id string) ([]byte, error) {
	return func(id string) ([]byte, error) {
		row, _, err := store.Get(ctx, record.Events, id)
		return row, err
	}
}

// inPlace examines every record. A repair removes the damaged ones in commits that
// each leave the repaired row, so it may be killed at any point.
func (e *examiner) inPlace(ctx context.Context, store queue.Maintainable, aside *asideFile) error {
	defer aside.close()
	e.event = eventsIn(ctx, store.Queue())
	cursor, err := queue.NewCursor(ctx, store)
	for err == nil && !cursor.Done() {
		err = cursor.Next(ctx, batchSize, func(records []queue.Record) error {
			removals, err := e.batch(ctx, records, aside)
			if err != nil || len(removals) == 0 {
				return err
			}
			if err := aside.sync(); err != nil {
				return err
			}
			e.report.Repaired = true
			row := repairedRow()
			return store.Queue().Commit(ctx, append(removals, row.Replace(row.Value)), true)
		})
	}
	return err
}

func (e *examiner) batch(ctx context.Context, records []queue.Record, aside *asideFile) (removals []queue.Op, _ error) {
	for _, r := range records {
		finding, err := e.record(ctx, r, r.Place())
		if finding != nil {
			e.report.Lost++
			e.report.LostFrom[placeName(r.IsEntry(), r.In)]++
		}
		if finding != nil && err == nil && e.Repair {
			removals, err = append(removals, r.Remove()), aside.add(finding, r)
		}
		if err != nil {
			return nil, err
		}
	}
	return removals, nil
}
