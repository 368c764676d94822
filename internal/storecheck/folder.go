package storecheck

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path/filepath"
	"time"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

const (
	fileName  = "queue.db"
	asideName = "records.jsonl"
	// doubtfulRetention is the default retention of dead letters. A repair knows no manifests.
	doubtfulRetention = 7 * 24 * time.Hour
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

// ownerOf returns "" if the folder does not know its node.
func ownerOf(file *queuefile.Salvage) string {
	row := queue.Record{In: queue.OwnerTable, Key: queue.OwnerKey}
	row.Value = file.Get(row.In, row.Key)
	name := checksum.Value(file.Format, row)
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

// salvage examines all that the file still has. In a repair, each record goes to keep or to aside.
func (e *examiner) salvage(ctx context.Context, file *queuefile.Salvage, keep func(queue.Record) error, aside *asideFile) error {
	saved := map[string]int{}
	err := file.Records(record.Places, func(found queuefile.Found) error {
		r, where := found.Record, found.Place()
		if r.Value = checksum.Value(file.Format, r); found.Doubtful {
			letter, ok := asDeadLetter(r)
			if ok {
				e.report.Doubtful++
			}
			if !ok || keep == nil {
				return nil
			}
			return keep(letter)
		}
		if r.In == "" {
			where = fmt.Sprintf("a record in page %d", found.Page)
		}
		finding, err := e.record(ctx, r, where)
		if finding == nil {
			saved[placeName(r.IsEntry(), r.In)]++
		}
		switch {
		case err != nil || keep == nil:
			return err
		case finding != nil:
			return aside.add(finding, r)
		}
		return keep(r)
	})
	e.countLost(file, saved)
	return err
}

func (e *examiner) countLost(file *queuefile.Salvage, saved map[string]int) {
	report := e.report
	if report.LostAtLeast = file.Expected < 0; file.Expected == report.Records {
		return
	}
	known := 0
	for lane, claims := range map[bool]map[string]int{true: file.Lanes, false: file.Tables} {
		for name, claimed := range claims {
			if place := placeName(lane, name); claimed > saved[place] {
				report.LostFrom[place] = claimed - saved[place]
				known += claimed - saved[place]
			}
		}
	}
	if report.Lost = max(file.Expected-report.Records, 0); report.LostAtLeast {
		report.Lost = max(known, report.Findings[Record])
	}
}

// asDeadLetter keeps an event that may be finished from being either lost or delivered again unasked.
// No other doubtful record is kept, since an old row could undo a newer one.
func asDeadLetter(r queue.Record) (_ queue.Record, ok bool) {
	deliveries, err := record.Inspect(r)
	if err != nil || len(deliveries) == 0 || deliveries[0].Trigger == "" {
		return r, false
	}
	if !r.IsEntry() {
		return r, r.In == record.DeadLetters
	}
	d, now := deliveries[0], time.Now()
	d.ReplicaID, d.Failure = "", &record.Failure{Attempts: d.Attempts, Body: []byte("a repair of the store found this event, and cannot tell whether it was delivered")}
	id := fmt.Sprintf("%011x%09x", now.UnixMilli(), r.Seq%(1<<36))
	return queue.Record{In: record.DeadLetters, Key: id, Value: record.JSON(record.DeadLetter{Delivery: d, At: now, Until: now.Add(doubtfulRetention)})}, true
}
