package broker

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
)

func joinRow(d *record.Delivery) string { return d.Trigger + "/" + derivedID(d.Workflow()) }

// lockJoin reads a join, which is the caller's until unlock. A join that does not exist is empty.
func (n *node) lockJoin(ctx context.Context, row string) (join record.Join, unlock func(), err error) {
	if unlock, err = n.rowLocks.Lock(ctx, record.Joins+row); err != nil {
		return join, nil, err
	}
	if _, err = getRow(ctx, n.queue, record.Joins, row, &join); err != nil {
		unlock()
	}
	return join, unlock, err
}

func missingTypes(r *route, parts []*record.Delivery) []string {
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

// joinedLineage is the same in whatever order the parts arrived.
func joinedLineage(parts []*record.Delivery) string {
	lineages := make([]string, len(parts))
	for i, part := range parts {
		lineages[i] = cmp.Or(part.Lineage, newID())
	}
	slices.Sort(lineages)
	return derivedID(lineages...)
}

// gather adds an event to its workflow's join, and queues the call once none is missing.
func (n *node) gather(ctx context.Context, t *table, r *route, job lane.Job) error {
	if s := n.stageNow(t, r, job.Delivery); s != joinStage {
		return n.move(job, s)
	}
	d, row := job.Delivery, joinRow(job.Delivery)
	join, unlock, err := n.lockJoin(ctx, row)
	if err != nil {
		return err
	}
	defer unlock()

	c := change{freeing: true}
	c.remove(job)
	// A replayed or rerouted join comes as one delivery with all its parts.
	own := *d
	own.Parts = nil
	added := false
	for _, part := range append(slices.Clone(d.Parts), &own) {
		if join.Done || hasType(join.Parts, part.Attributes.Get("type")) {
			c.release(part)
		} else {
			c.describeHolds(part, "the rest of the join of")
			join.Parts, added = append(join.Parts, part), true
		}
	}

	what := activity.Note{Kind: activity.Finished, Detail: activity.RepeatedPart}
	switch missing := missingTypes(r, join.Parts); {
	case !added:
	case len(missing) > 0:
		what = activity.Note{Kind: activity.Joined, Detail: strings.Join(missing, ", ")}
		if join.Deadline.IsZero() {
			join.Deadline = time.Now().Add(r.Options.JoinTimeout)
		}
		c.setJoin(row, join)
		if !n.joinStays(t, r, join.Parts) {
			// The sender's routes differ from these. By the time of the sweep both may agree.
			time.AfterFunc(setbackPause, func() { signal(n.sweepNow) })
		}
	default:
		what = activity.Note{Kind: activity.Joined}
		c.clearJoin(row, join)
		c.setJoin(row, record.Join{Done: true, Deadline: time.Now().Add(max(r.Options.Retention, r.Options.JoinTimeout))})
		call := bundle(join.Parts)
		call.Joined, call.Lineage = true, joinedLineage(join.Parts)
		c.describeHolds(call, "delivery to")
		c.enqueue(callStage, call)
	}
	what = about(d, what)
	if err := n.commit(&c); err != nil {
		return err
	}
	n.observe(what)
	return nil
}

func (c *change) setJoin(row string, join record.Join) {
	c.put(record.Joins, row, record.JSON(join))
	c.setTimer(joinTimers, timer{due: join.Deadline, subject: row})
}

func (c *change) clearJoin(row string, join record.Join) {
	c.delete(record.Joins, row)
	if !join.Deadline.IsZero() {
		c.clearTimer(joinTimers, timer{due: join.Deadline, subject: row})
	}
}

func (n *node) expireJoins(ctx context.Context, timers []timer) error {
	var (
		c     = change{freeing: true}
		locks pins
		notes []activity.Note
		seen  = map[string]bool{}
	)
	defer locks.release()
	for _, t := range timers {
		if seen[t.subject] {
			continue
		}
		seen[t.subject] = true
		c.clearTimer(joinTimers, t)
		join, unlock, err := n.lockJoin(ctx, t.subject)
		if err != nil {
			return err
		}
		locks.add(unlock)
		if join.Deadline.UnixMilli() != t.due.UnixMilli() {
			continue
		}
		c.clearJoin(t.subject, join)
		if len(join.Parts) == 0 {
			continue
		}
		d := bundle(join.Parts)
		switch r := n.routeOf(d.Trigger); {
		case r == nil:
			c.release(d)
		case r.Paused != "":
			// The missing parts may be waiting on other nodes, which send nothing for a paused Trigger.
			join.Deadline = time.Now().Add(max(r.Options.JoinTimeout, time.Minute))
			c.setJoin(t.subject, join)
		default:
			reason := "the join timed out; missing: " + strings.Join(missingTypes(r, join.Parts), ", ")
			notes = append(notes, c.fail(r, d, unsent(r, d, reason))...)
		}
	}
	return n.commitFailures(&c, notes)
}

// rerouteJoins queues again the unfinished joins that new routes no longer keep here as they are.
func (n *node) rerouteJoins(ctx context.Context, t *table) error {
	return eachRow(ctx, n, record.Joins, func(row string, seen record.Join) error {
		// A damaged key may have no slash, and then names no Trigger.
		r := t.triggers[row[:max(strings.LastIndexByte(row, '/'), 0)]]
		if r != nil && (seen.Done || n.joinStays(t, r, seen.Parts)) {
			return nil
		}
		join, unlock, err := n.lockJoin(ctx, row)
		if err != nil {
			return err
		}
		defer unlock()
		if r != nil && join.Done {
			return nil
		}
		c := change{freeing: true}
		c.clearJoin(row, join)
		for _, part := range join.Parts {
			part.Routes = ""
			c.enqueue(joinStage, part)
		}
		return n.commit(&c)
	})
}

func (n *node) joinStays(t *table, r *route, parts []*record.Delivery) bool {
	return len(missingTypes(r, parts)) > 0 && n.electTarget(quickly, t, r, parts[0], 0).target == n.Name
}
