// Package handover passes deliveries to other nodes, and accepts theirs.
package handover

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
)

// Service is safe for concurrent use.
type Service struct {
	Self      string
	Peers     peering.Network
	Router    *routing.Router
	Ledger    *ledger.Ledger
	Payloads  *payload.Store
	Space     *space.Manager
	Transfers *transfer.Manager
	Evacuator *transfer.Evacuator
	Placer    *placer.Placer
	Replicas  *replica.Service
	Receipts  *Receipts
	Report    *report.Reporter
	// Background sends the batches.
	Background *group.Group

	mu       sync.Mutex
	outboxes map[link.Flow]*outbox
}

// tooLate parks a job until its lane finds it overdue.
var tooLate = lane.Wait{For: "its deadline"}

// departure is one try at sending a delivery on.
type departure struct {
	*Service
	route *routing.Route
	job   lane.Job
	placer.Election
	// next is the node that takes the delivery: its target, or a custodian.
	next string
	way  peering.Way
	slot *link.Slot
	span report.Span
}

// Send takes a delivery's states to their holder, and then the delivery to its node.
func (s *Service) Send(ctx context.Context, r *routing.Route, job lane.Job) (err error) {
	d, p := job.Delivery, &departure{Service: s, route: r, job: job}
	if p.Election, p.next, err = s.Placer.Depart(r, d); err != nil {
		return err
	}
	if p.next != s.Self {
		if p.way, err = s.Peers.Reach(ctx, p.next); err != nil {
			return err
		}
	}
	if p.slot, err = p.awaitTurn(ctx); err != nil {
		return err
	}
	defer p.slot.Close()
	if stored, err := p.assign(ctx); !stored {
		return err
	}
	about := report.About(d, activity.Note{Peer: p.Target, Size: d.Size()})
	p.span = s.Report.StartSpan(activity.Transfer, d.Trigger, d.Headers)
	defer p.span.End(func() activity.Note {
		about.Detail = report.Text(err)
		return about
	})
	switch err := p.send(ctx); {
	case errors.Is(err, transfer.ErrGone), errors.Is(err, peering.ErrTooLarge):
		// Only the attributes of a wide join are too large, and waiting would not help.
		return deadletter.GiveUp(s.Ledger, r, job, 0, []byte(err.Error()))
	case errors.Is(err, transfer.ErrOverdue):
		return tooLate
	default:
		return err
	}
}

// awaitTurn returns the delivery's slot on the way to its holder, if it has a payload to start on that way.
func (p *departure) awaitTurn(ctx context.Context) (*link.Slot, error) {
	var size int64
	for _, ref := range p.job.Delivery.States() {
		if !p.Transfers.UnderWay(ref.ID, p.Holder) {
			size += ref.Size
		}
	}
	if size == 0 || p.Holder == p.Self {
		p.Transfers.Queues.Leave(p.job)
		return nil, nil
	}
	way, err := p.Peers.Reach(ctx, p.Holder)
	if err != nil {
		return nil, err
	}
	flow := transfer.PushOf(p.route, p.job.Delivery, p.Holder).Flow(p.Holder)
	// Under a backlog, the oldest payload would always be begun just before its deadline, and none would arrive in time.
	if deadline := p.route.Deadline(p.job.Delivery); !deadline.IsZero() && way.Rate > 0 && p.Transfers.Queues.Backlog(p.Holder, flow.Class) > size {
		takes := time.Duration(float64(size)/way.Rate*float64(time.Second)) + 2*way.RoundTrip + p.Peers.Wait(p.Holder, flow.Class)
		if time.Until(deadline) < takes {
			return nil, tooLate
		}
	}
	return p.Transfers.Queues.Enter(p.job, flow, way, size, p.route.Options.NewestFirst)
}

// assign writes the election into the delivery. It reports false if that is no longer in the store.
func (p *departure) assign(ctx context.Context) (stored bool, _ error) {
	job := p.job
	moved := setHolder(job.Delivery, p.Holder)
	if p.Assign(p.route, job.Delivery); !moved {
		return true, nil
	}
	// A job outlives a store that comes back empty, and nothing would end the holds written below.
	if stored, err := p.Ledger.Queue.Read(ctx, job.Lane, job.Seq-1, 1); err != nil || len(stored) == 0 || stored[0].Seq != job.Seq {
		return false, err
	}
	// The holder keeps its copy only while a hold here names it.
	var tx ledger.Tx
	tx.Rewrite(job)
	payload.Describe(&tx, job.Delivery, "delivery to")
	err := p.Ledger.Commit(&tx)
	return err == nil, err
}

func setHolder(d *record.Delivery, holder string) (changed bool) {
	for _, ref := range d.States() {
		changed, ref.Node = changed || ref.Node != holder, holder
	}
	return changed
}

func (p *departure) send(ctx context.Context) error {
	d := p.job.Delivery
	if d.State != nil && len(d.Parts) == 0 && p.Holder == p.next && p.next != p.Self && !p.way.Legacy {
		// The delivery follows the last byte at once, which saves a round trip.
		push := transfer.PushOf(p.route, d, p.next)
		push.Slot = p.slot
		if inFlight, err := p.Transfers.Send(ctx, *d.State, p.next, push); !inFlight {
			return p.conclude(ctx, err)
		}
		if missing, err := p.offer(ctx, true); len(missing) == 0 {
			return err
		}
	}
	return p.conclude(ctx, p.carry(ctx))
}

// conclude offers the delivery, once its states have been carried or refused.
func (p *departure) conclude(ctx context.Context, refused error) error {
	switch p.slot.Close(); {
	case peering.HasCode(refused, peering.CodeFull) && p.next == p.Target:
		// The delivery is offered all the same. A node that it frees from a deadlock fetches its states.
	case refused != nil:
		return refused
	case p.Target == p.Self:
		return p.Ledger.Move(p.job, p.route.LocalStage(p.job.Delivery))
	}
	missing, err := p.offer(ctx, false)
	if len(missing) > 0 {
		return cmp.Or(refused, p.Transfers.Lacks(p.next, missing...))
	}
	return err
}

// carry takes a delivery's states to their holder, or to its next node if the holder is full.
func (p *departure) carry(ctx context.Context) error {
	d := p.job.Delivery
	err := p.Transfers.PushAll(ctx, p.route, d, p.Holder, p.slot)
	if p.Holder == p.next {
		return err
	}
	if err == nil && p.route.Options.Replicated {
		// The holder keeps its copy for this node, and frees it if this node is lost.
		err = p.Transfers.PushAll(ctx, p.route, d, p.next, p.slot)
	}
	if peering.HasCode(err, peering.CodeFull) {
		setHolder(d, p.next)
		err = p.Transfers.PushAll(ctx, p.route, d, p.next, p.slot)
	}
	return err
}
