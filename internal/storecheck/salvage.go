package storecheck

import (
	"context"
	"errors"
	"fmt"
	"time"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// doubtfulRetention is the default retention of dead letters. A repair knows no manifests.
const doubtfulRetention = 7 * 24 * time.Hour

// salvage examines all that the file still has. In a repair, each record goes to keep or to aside.
func (e *examiner) salvage(ctx context.Context, file *queuefile.Salvage, keep func(queue.Record) error, aside *asideFile) (err error) {
	events := &eventIndex{file: file, within: e.report.SetAside}
	defer func() { err = errors.Join(err, events.close()) }()
	e.event = func(id string) ([]byte, error) { return events.get(ctx, id) }
	saved := map[string]int{}
	err = file.Records(record.Places, func(found queuefile.Found) error {
		r, where := found.Record, found.Place()
		if r.Value = checksum.Value(file.Format, r); found.Doubtful {
			return e.doubtful(r, keep)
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
		// Its event may have been found only among the doubtful. An event never changes, so that one is right.
		if slot, shared := record.SlotOf(r); shared && events.anyDoubtful {
			row, err := e.event(slot.Event)
			return errors.Join(err, keep(queue.Record{In: record.Events, Key: slot.Event, Value: row}), keep(r))
		}
		return keep(r)
	})
	e.countLost(file, saved)
	return err
}

func (e *examiner) doubtful(r queue.Record, keep func(queue.Record) error) error {
	seen, err := e.inspect(r)
	letter, ok := asDeadLetter(seen)
	if err != nil || !ok {
		return err
	}
	if e.report.Doubtful++; keep == nil {
		return nil
	}
	return keep(letter)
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
func asDeadLetter(seen inspection) (_ queue.Record, ok bool) {
	r, deliveries := seen.Record, seen.deliveries
	if seen.problem != nil || len(deliveries) == 0 || deliveries[0].Trigger == "" {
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
