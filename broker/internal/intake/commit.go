package intake

import (
	"context"
	"iter"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
)

// commit queues the events, together with whatever tx already holds, and then makes their replicas.
func (in *batch) commit(ctx context.Context, tx *ledger.Tx) error {
	var replicas []replica.Pending
	if !in.replicated && !slices.ContainsFunc(in.events, func(s *staged) bool { return s.state != nil }) {
		tx.Expect(in.broker.Owner, in.deliveries)
	}
	took := time.Since(in.started)
	for _, s := range in.events {
		if !s.dropped {
			in.tell(tx, in.acceptance(s, took))
			replicas = in.queueEvent(tx, s, replicas)
			in.tell(tx, in.elections(s))
		}
	}
	err := in.Ledger.CommitWithRetry(tx)
	if in.claimed.Run(); err != nil {
		return err
	}
	if in.committed = true; len(replicas) == 0 {
		return nil
	}
	// Only a sender is told of a failure: accepted work goes on with one copy.
	switch err, first := in.Replicas.Send(ctx, replicas), replicas[0].Delivery; {
	case err == nil || in.class == space.Sender:
		return err
	case in.parent != nil:
		in.Report.Warn(err, "a reply has no replica", "trigger", in.parent.Trigger, "workflow", first.Workflow())
	default:
		in.Report.Warn(err, "a forwarded event has no replica", "broker", first.Broker, "workflow", first.Workflow())
	}
	return nil
}

func (in *batch) acceptedNote(s *staged) activity.Note {
	d := record.Delivery{Broker: in.broker.ID, Attributes: s.attributes, State: s.state, Data: s.data}
	if s.step != nil {
		d.Trigger = s.step.ID
	}
	return report.About(&d, activity.Note{
		Kind: activity.Accepted, Size: d.Size(), Took: time.Since(in.started), Attributes: s.attributes, Filters: in.broker, Detail: s.name,
	})
}

func (in *batch) tell(tx *ledger.Tx, notes iter.Seq[activity.Note]) {
	if in.Report.Observed() {
		tx.Notes(notes)
	}
}

func (in *batch) acceptance(s *staged, took time.Duration) iter.Seq[activity.Note] {
	return func(yield func(activity.Note) bool) {
		accepted := in.acceptedNote(s)
		accepted.Took = took
		yield(accepted)
	}
}

// elections tells where an event's deliveries go.
func (in *batch) elections(s *staged) iter.Seq[activity.Note] {
	return func(yield func(activity.Note) bool) {
		for _, p := range s.pending {
			if p.elected == nil {
				continue
			}
			what := *p.elected
			if what.Trigger = p.route.ID; !yield(what) {
				return
			}
		}
		// This is their last use, and a large batch has more commits to make.
		if s.pending = nil; s != in.events[0] {
			s.data = nil
		}
	}
}

// queueEvent adds an event's deliveries to tx, and their replicas to replicas.
func (in *batch) queueEvent(tx *ledger.Tx, s *staged, replicas []replica.Pending) []replica.Pending {
	if s.fresh {
		in.Transfers.Share(tx, *s.state)
	}
	var (
		shared     *record.Event
		last       *activity.Note
		replicaIDs []string
	)
	shares := in.isShared(s)
	for i := range s.pending {
		p := &s.pending[i]
		r, d := p.route, p.delivery
		if d == nil {
			d = in.newDelivery(s, r)
		}
		if p.delivery = nil; !in.complete(tx, s, pendingDelivery{route: r, delivery: d}) {
			continue
		}
		e := in.Placer.Elect(r, d, d.Size())
		if e.Assign(r, d); in.Report.Observed() {
			if last == nil || last.Peer != e.Target || last.Detail != e.Reason || last.Took != e.Handoff || d.State != nil && last.Key != d.State.Key() {
				last = new(report.About(d, activity.Note{Kind: activity.Elected, Peer: e.Target, Detail: e.Reason, Took: e.Handoff}))
			}
			p.elected = last
		}
		stage := in.Placer.FirstStage(r, d, e)
		if r.Options.Replicated {
			replicas = append(replicas, in.Replicas.Prepare(tx, r, d))
			replicaIDs = append(replicaIDs, d.ReplicaID)
		}
		if shares && shared == nil {
			shared = tx.Share(d)
		}
		d.Share(shared, i)
		payload.Take(tx, d, "delivery to")
		tx.Enqueue(stage, d)
	}
	in.remember(tx, s, replicaIDs)
	return replicas
}

// complete fills in a delivery's payload. It reports false if the delivery is over already, and adds its end to tx.
func (in *batch) complete(tx *ledger.Tx, s *staged, p pendingDelivery) bool {
	r, d := p.route, p.delivery
	d.Data = s.data
	if s.lineage != "" {
		d.Lineage = record.DerivedID(s.lineage, r.ID)
	}
	if s.state != nil {
		d.State, d.Hold = new(*s.state), record.NewID()
	}
	if s.hops <= 0 {
		payload.Take(tx, d, "dead letter of")
		deadletter.Fail(tx, r, d, 0, []byte("the reply's hop count is spent: the workflow is in a loop"))
		return false
	}
	run, ran := s.runOf(r)
	return !ran || !in.countFusedRun(tx, s, p, run)
}
