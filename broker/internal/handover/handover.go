// Package handover passes deliveries to other nodes, and accepts theirs.
package handover

import (
	"cmp"
	"context"
	"errors"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/rpc"
)

const (
	// OpHandOver passes a delivery to the node that is to make it.
	OpHandOver rpc.Op[message, answer] = "hand-over"
	// OpCustody passes it to a node that is only to carry it further.
	OpCustody rpc.Op[message, answer] = "custody"
)

type message struct {
	Delivery *record.Delivery `json:"delivery"`
	// Age stands in for Delivery.Started, since the two clocks may differ.
	Age time.Duration `json:"age"`
	// ReplicaID, if set, names the replica that the sender will keep of the delivery.
	ReplicaID string `json:"guard,omitempty"`
}

type answer struct {
	// Missing lists the states that the node was to hold and lacks. If there are
	// any, it has not taken the delivery.
	Missing []string `json:"missing,omitempty"`
	// Run is the run of the store that took a delivery with a ReplicaID.
	Run string `json:"run,omitempty"`
}

// Service is safe for concurrent use.
type Service struct {
	Self      string
	Peers     peering.Client
	Router    *routing.Router
	Ledger    *ledger.Ledger
	Payloads  *payload.Store
	Space     *space.Manager
	Transfers *transfer.Manager
	Evacuator *transfer.Evacuator
	Placer    *placer.Placer
	Replicas  *replica.Service
	Report    *report.Reporter
}

// Send takes a delivery's states to their holder, and then the delivery to its node.
func (s *Service) Send(ctx context.Context, r *routing.Route, job lane.Job) (err error) {
	d := job.Delivery
	e, next, err := s.Placer.Depart(r, d)
	if err != nil {
		return err
	}
	moved := setHolder(d, e.Holder)
	if e.Assign(r, d); moved {
		// A job outlives a store that comes back empty, and nothing would end the holds written below.
		if stored, err := s.Ledger.Queue.Read(ctx, job.Lane, job.Seq-1, 1); err != nil || len(stored) == 0 || stored[0].Seq != job.Seq {
			return err
		}
		// The holder keeps its copy only while a hold here names it.
		var tx ledger.Tx
		tx.Rewrite(job)
		payload.Describe(&tx, d, "delivery to")
		if err := s.Ledger.Commit(&tx); err != nil {
			return err
		}
	}
	span, about := s.Report.StartSpan(activity.Transfer, d.Trigger, d.Headers), report.About(d, activity.Note{Peer: e.Target, Size: d.Size()})
	defer span.End(func() activity.Note {
		about.Detail = report.Text(err)
		return about
	})
	refusal := s.carry(ctx, r, d, e.Holder, next)
	switch {
	case errors.Is(refusal, transfer.ErrGone):
		return deadletter.GiveUp(s.Ledger, r, job, 0, []byte(refusal.Error()))
	case peering.HasCode(refusal, peering.CodeFull) && next == e.Target:
		// The delivery is offered all the same. A node that it frees from a deadlock fetches its states.
	case refusal != nil:
		return refusal
	case e.Target == s.Self:
		return s.Ledger.Move(job, r.LocalStage(d))
	}

	op, m := OpHandOver, message{Delivery: d.ForPeer(s.Self, next), Age: time.Since(d.Started)}
	m.Delivery.Headers = span.Over(d.Headers)
	if way, found := s.Placer.Snapshot().Route(s.Self, next, 0); found {
		m.Age += way.Latency
	}
	if next != e.Target {
		op = OpCustody
	} else if r.Options.Replicated {
		m.ReplicaID = record.NewID()
	}
	firstOffers, err := s.Payloads.HoldOffered(ctx, d, next)
	if err != nil {
		return err
	}
	switch a, err := op.Call(ctx, s.Peers, next, m); {
	case errors.Is(err, peering.ErrTooLarge):
		// Only the attributes of a wide join come to this, and waiting would not help.
		return deadletter.GiveUp(s.Ledger, r, job, 0, []byte(err.Error()))
	case err != nil:
		return err
	case len(a.Missing) > 0:
		return cmp.Or(refusal, s.Transfers.Lacks(next, a.Missing...))
	default:
		return s.finish(job, next, m, a, firstOffers)
	}
}

// finish removes a delivery that next has taken. This node keeps its copies of the
// states until next is done with them, and becomes the one that keeps the replica.
func (s *Service) finish(job lane.Job, next string, m message, a answer, firstOffers []*record.Delivery) error {
	d := job.Delivery
	s.Report.Tell(d, activity.Note{Kind: activity.Forwarded, Peer: next})
	tx := ledger.Tx{Weight: -d.TotalWeight()}
	tx.Remove(job)
	tx.ReleaseReplicas(d)
	if a.Run != "" {
		kept := d.ForPeer(s.Self, s.Self)
		kept.ReplicaID = m.ReplicaID
		s.Replicas.Keep(&tx, kept, next, a.Run)
	}
	for _, part := range firstOffers {
		payload.Unhold(&tx, part.OfferedAs(next), *part.State)
	}
	theirs := m.Delivery.Events()
	for i, part := range d.Events() {
		if part.State != nil {
			payload.HoldFor(&tx, part.Hold, record.Hold{Ref: *part.State, For: "delivery to " + d.Trigger, Ask: next, About: theirs[i].Hold, Grace: part.Grace})
		}
	}
	return s.Ledger.CommitWithRetry(&tx)
}

// carry takes a delivery's states to their holder, or to its next node if the holder is full.
func (s *Service) carry(ctx context.Context, r *routing.Route, d *record.Delivery, holder, next string) error {
	err := s.Transfers.PushAll(ctx, d, holder)
	if holder == next {
		return err
	}
	if err == nil && r.Options.Replicated {
		// The holder keeps its copy for this node, and frees it if this node is lost.
		err = s.Transfers.PushAll(ctx, d, next)
	}
	if peering.HasCode(err, peering.CodeFull) {
		setHolder(d, next)
		err = s.Transfers.PushAll(ctx, d, next)
	}
	return err
}

func setHolder(d *record.Delivery, holder string) (changed bool) {
	for _, ref := range d.States() {
		changed, ref.Node = changed || ref.Node != holder, holder
	}
	return changed
}

// Accept serves OpHandOver.
func (s *Service) Accept(ctx context.Context, from string, m message) (answer, error) {
	return s.accept(ctx, from, m, (*routing.Route).LocalStage)
}

// AcceptCustody serves OpCustody.
func (s *Service) AcceptCustody(ctx context.Context, from string, m message) (answer, error) {
	return s.accept(ctx, from, m, func(*routing.Route, *record.Delivery) record.Stage { return record.SendStage })
}

func (s *Service) accept(ctx context.Context, from string, m message, stage func(*routing.Route, *record.Delivery) record.Stage) (a answer, _ error) {
	var held group.Cleanups
	defer held.Run()
	d := m.Delivery
	r, err := s.Router.Receive(from, d)
	if err = cmp.Or(s.Ledger.Ready(), err); err != nil {
		return a, err
	}
	missing, err := s.Payloads.PinAll(ctx, d, &held, func(ref *record.Ref) bool { return ref.Node == s.Self || m.ReplicaID != "" })
	if err != nil {
		return a, err
	}
	underWay, full := s.Space.AdmitDelivery(ctx, d)
	if full != nil || len(missing) > 0 {
		done, ok := s.Space.BreakDeadlock(ctx)
		if !ok {
			return answer{Missing: missing}, full
		}
		held.Add(done)
		for _, ref := range d.States() {
			if err := s.Transfers.Fetch(ctx, *ref); err != nil {
				return a, err
			}
		}
	}

	tx := ledger.Tx{AllowWhenFull: underWay}
	if d.ReplicaID != "" {
		// This node may be the one that keeps the replica, which has now served.
		if err := s.Replicas.Drop(ctx, &tx, d.ReplicaID, &held); err != nil {
			return a, err
		}
	}
	// The sender's choice stands until this node's routes change. Were it to elect
	// again now, two nodes that disagree would pass the delivery to and fro.
	d.Routes, d.ReplicaID, d.Started = r.Table.Version, m.ReplicaID, time.Now().Add(-m.Age)
	if d.ReplicaID != "" {
		tx.NeedReplica(d)
		a.Run = s.Ledger.Health().RunID()
	}
	s.Report.Tell(d, activity.Note{Kind: activity.Received, Peer: from})
	payload.Take(&tx, d, "delivery to")
	s.Evacuator.Watch(&tx, d)
	tx.Enqueue(stage(r, d), d)
	return a, s.Ledger.Commit(&tx)
}
