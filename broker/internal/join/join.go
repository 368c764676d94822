// Package join collects one event of each listed type for a workflow, and then queues one call.
package join

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
)

// Service is safe for concurrent use.
type Service struct {
	Self      string
	Ledger    *ledger.Ledger
	Router    *routing.Router
	Placer    *placer.Placer
	Transfers *transfer.Manager
	// RerouteSoon arranges a call of Reroute, after a moment in which nodes can come to agree on the routes.
	RerouteSoon func()
	// Leaving, if set, reports whether a Trigger's work is to leave this node.
	Leaving func(*routing.Route) bool
}

// lock reads a join, which is the caller's until cleanups run. One that does not exist is empty.
func (s *Service) lock(ctx context.Context, row string, cleanups *group.Cleanups) (*record.Join, error) {
	j, err := ledger.GetLocked[record.Join](ctx, s.Ledger, record.Joins, row, cleanups)
	return cmp.Or(j, new(record.Join)), err
}

func set(tx *ledger.Tx, r *routing.Route, row string, j *record.Join) {
	tx.Put(record.Joins, row, record.JSON(struct {
		*record.Join
		// A join that is done has no part to say whose it is.
		Broker string `json:"broker"`
	}{j, r.Broker.ID}))
	tx.SetTimer(record.JoinTimers, ledger.Timer{Due: j.Deadline, Subject: row, Value: string(record.OwnedBy(r.Broker.ID))})
}

func remove(tx *ledger.Tx, row string, j *record.Join) {
	if tx.Delete(record.Joins, row); !j.Deadline.IsZero() {
		tx.ClearTimers(record.JoinTimers, ledger.Timer{Due: j.Deadline, Subject: row})
	}
}

func missingTypes(r *routing.Route, parts []*record.Delivery) []string {
	return slices.DeleteFunc(slices.Clone(r.Options.Join), func(eventType string) bool { return hasType(parts, eventType) })
}

func hasType(parts []*record.Delivery, eventType string) bool {
	return slices.ContainsFunc(parts, func(part *record.Delivery) bool { return part.Attributes.Get("type") == eventType })
}

// bundle makes one delivery of the parts of a join, carrying the last to arrive.
func bundle(parts []*record.Delivery) *record.Delivery {
	last := len(parts) - 1
	d := *parts[last]
	d.Parts = parts[:last]
	return &d
}

// lineage is the same in whatever order the parts arrived.
func lineage(parts []*record.Delivery) string {
	lineages := make([]string, len(parts))
	for i, part := range parts {
		lineages[i] = cmp.Or(part.Lineage, record.NewID())
	}
	slices.Sort(lineages)
	return record.DerivedID(lineages...)
}

// Add adds a job's event to its workflow's join, and queues the call once none is missing.
func (s *Service) Add(ctx context.Context, r *routing.Route, job lane.Job) error {
	d := job.Delivery
	if stage := s.Placer.StageNow(r, d); stage != record.JoinStage {
		return s.Ledger.Move(job, stage)
	}
	// A replayed or rerouted join comes as one delivery with all its parts.
	own := *d
	own.Parts = nil
	parts := append(slices.Clone(d.Parts), &own)
	var locked group.Cleanups
	defer locked.Run()
	row := d.Trigger + "/" + record.DerivedID(d.Workflow())
	j, err := s.lock(ctx, row, &locked)
	if err == nil && slices.ContainsFunc(parts, func(part *record.Delivery) bool { return part.State != nil && isRepeat(j, part) }) {
		locked.Run()
		if err = s.fetchStates(ctx, parts); err == nil {
			j, err = s.lock(ctx, row, &locked)
		}
	}
	if err != nil {
		return err
	}

	var tx ledger.Tx
	tx.Remove(job)
	if j.Done && d.Rejoin {
		remove(&tx, row, j)
		j = new(record.Join)
	}
	had := len(j.Parts)
	for _, part := range parts {
		if isRepeat(j, part) {
			payload.Release(&tx, part)
		} else {
			payload.Describe(&tx, part, "the rest of the join of")
			part.Rejoin, j.Parts = false, append(j.Parts, part)
		}
	}

	switch missing := missingTypes(r, j.Parts); {
	case len(j.Parts) == had:
		tx.Tell(d, activity.Note{Kind: activity.Finished, Detail: activity.RepeatedPart})
	case len(missing) > 0:
		tx.Tell(d, activity.Note{Kind: activity.Joined, Detail: strings.Join(missing, ", ")})
		if j.Deadline.IsZero() {
			j.Deadline = time.Now().Add(r.Options.JoinTimeout)
		}
		set(&tx, r, row, j)
		if !s.stays(s.Router.Table().Route(r.ID), j.Parts) {
			// The sender's routes differ from these, or these have just changed.
			s.RerouteSoon()
		}
	default:
		tx.Tell(d, activity.Note{Kind: activity.Joined})
		remove(&tx, row, j)
		set(&tx, r, row, &record.Join{Done: true, Deadline: time.Now().Add(max(r.Options.Retention, r.Options.JoinTimeout))})
		call := bundle(j.Parts)
		call.Joined, call.Lineage = true, lineage(j.Parts)
		payload.Describe(&tx, call, "delivery to")
		tx.Enqueue(record.CallStage, call)
	}
	return s.Ledger.Commit(&tx)
}

func isRepeat(j *record.Join, part *record.Delivery) bool {
	return j.Done || hasType(j.Parts, part.Attributes.Get("type"))
}

// fetchStates brings the states of repeated parts here before those are dropped. A node
// that handed a part over twice keeps the state only for the second, while the join has the first.
func (s *Service) fetchStates(ctx context.Context, parts []*record.Delivery) error {
	for _, part := range parts {
		if part.State == nil {
			continue
		}
		if err := s.Transfers.Fetch(ctx, *part.State); err != nil && !errors.Is(err, transfer.ErrGone) {
			return err
		}
	}
	return nil
}

// stays reports whether an unfinished join belongs on this node as it is.
func (s *Service) stays(r *routing.Route, parts []*record.Delivery) bool {
	return r != nil && len(parts) > 0 && len(missingTypes(r, parts)) > 0 && s.Placer.Target(r, parts[0]) == s.Self && (s.Leaving == nil || !s.Leaving(r))
}

// Reroute queues again the parts of the joins that new routes no longer keep here as they are.
func (s *Service) Reroute(ctx context.Context) error {
	return ledger.Each(ctx, s.Ledger, record.Joins, "", func(row string, seen *record.Join) error {
		// A damaged key may have no slash, and then names no Trigger.
		r := s.Router.Table().Route(row[:max(strings.LastIndexByte(row, '/'), 0)])
		if r != nil && seen.Done || s.stays(r, seen.Parts) {
			return nil
		}
		var locked group.Cleanups
		defer locked.Run()
		j, err := s.lock(ctx, row, &locked)
		if err != nil || r != nil && j.Done {
			return err
		}
		tx := ledger.Tx{AllowWhenFull: true}
		remove(&tx, row, j)
		for _, part := range j.Parts {
			part.Routes = ""
			tx.Enqueue(record.JoinStage, part)
		}
		return s.Ledger.Commit(&tx)
	})
}

// Expire fails the joins that have timed out, and forgets the old ones that were completed.
func (s *Service) Expire(ctx context.Context, timers []ledger.Timer) error {
	var (
		tx     ledger.Tx
		locked group.Cleanups
		seen   = map[string]bool{}
	)
	defer locked.Run()
	for _, t := range timers {
		// A second timer of one join waits for the next page, as the row is locked already.
		if seen[t.Subject] {
			continue
		}
		seen[t.Subject] = true
		tx.ClearTimers(record.JoinTimers, t)
		j, err := s.lock(ctx, t.Subject, &locked)
		if err != nil {
			return err
		}
		if j.Deadline.UnixMilli() == t.Due.UnixMilli() {
			s.expire(&tx, t.Subject, j)
		}
	}
	return s.Ledger.Commit(&tx)
}

func (s *Service) expire(tx *ledger.Tx, row string, j *record.Join) {
	if remove(tx, row, j); len(j.Parts) == 0 {
		return
	}
	d := bundle(j.Parts)
	switch r := s.Router.Table().Route(d.Trigger); {
	case r == nil:
		payload.Release(tx, d)
	case r.Paused != "":
		// The missing parts may be waiting on other nodes, which send nothing for a paused Trigger.
		j.Deadline = time.Now().Add(max(r.Options.JoinTimeout, time.Minute))
		set(tx, r, row, j)
	default:
		deadletter.Fail(tx, r, d, 0, []byte("the join timed out; missing: "+strings.Join(missingTypes(r, j.Parts), ", ")))
	}
}
