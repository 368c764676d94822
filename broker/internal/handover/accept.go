package handover

import (
	"cmp"
	"context"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
)

// arrivalPatience is how far a delivery may be ahead of the start of its state.
const arrivalPatience = 250 * time.Millisecond

// arrival is a delivery that a peer offers.
type arrival struct {
	*message
	answer
	route *routing.Route
	// id is empty for a node of the first release, whose repeats cannot be told.
	id string
	// underWay is set if the work has begun here already, so that its commit must pass a full store.
	underWay bool
}

// Accept serves OpHandOver.
func (s *Service) Accept(ctx context.Context, from string, m message) (answer, error) {
	return s.acceptAlone(ctx, from, &message{Delivery: m.Delivery, Age: m.Age, ReplicaID: m.ReplicaID})
}

// AcceptCustody serves OpCustody.
func (s *Service) AcceptCustody(ctx context.Context, from string, m message) (answer, error) {
	return s.acceptAlone(ctx, from, &message{Delivery: m.Delivery, Age: m.Age, Custody: true})
}

func (s *Service) acceptAlone(ctx context.Context, from string, m *message) (answer, error) {
	var held group.Cleanups
	defer held.Run()
	a := &arrival{message: m}
	err := s.admit(ctx, from, a, 0, &held)
	if err == nil && a.taken() {
		err = s.take(ctx, from, []*arrival{a})
	}
	return a.answer, err
}

// AcceptBatch serves OpBatch.
func (s *Service) AcceptBatch(ctx context.Context, from string, b batch) (batchAnswer, error) {
	var (
		held     group.Cleanups
		arrivals []*arrival
		// A full store must take the work that is under way, so that has a commit of its own.
		commits = map[bool][]*arrival{}
		weight  int64
	)
	defer held.Run()
	for i, m := range b {
		a := &arrival{message: m, id: m.id(from)}
		arrivals = append(arrivals, a)
		if m.Follows && i > 0 && !arrivals[i-1].taken() {
			a.answer = answer{Refusal: "the delivery before it was not taken"}
		} else if run, err := s.Receipts.claim(a.id, &held); run != "" {
			if a.Repeated = true; a.ReplicaID != "" {
				a.Run = run
			}
		} else if err != nil {
			a.answer = refusal(err)
		} else if err := s.admit(ctx, from, a, weight, &held); err != nil {
			a.answer = refusal(err)
		} else if a.taken() {
			commits[a.underWay], weight = append(commits[a.underWay], a), weight+m.Delivery.TotalWeight()
		}
	}
	for _, underWay := range []bool{true, false} {
		if err := s.take(ctx, from, commits[underWay]); err != nil {
			for _, a := range commits[underWay] {
				a.answer = refusal(err)
			}
		}
	}
	answers := make(batchAnswer, len(b))
	for i, a := range arrivals {
		answers[i] = a.answer
	}
	return answers, nil
}

// admit makes sure of room for a delivery and of its states, which stay pinned until
// cleanups run. ahead is the weight of those that are admitted and not yet committed.
func (s *Service) admit(ctx context.Context, from string, a *arrival, ahead int64, cleanups *group.Cleanups) (err error) {
	d := a.Delivery
	a.route, err = s.Router.Receive(from, d)
	if err = cmp.Or(s.Ledger.Ready(), err); err != nil {
		return err
	}
	if a.Coming && d.State != nil && record.CheckID(d.State.ID) == nil && s.Payloads.AwaitArrival(ctx, *d.State, arrivalPatience) {
		// Whatever comes of this wait shows below.
		_, _ = s.Payloads.StatAtRest(ctx, d.State.ID)
	}
	missing, err := s.Payloads.PinAll(ctx, d, cleanups, func(ref *record.Ref) bool { return ref.Node == s.Self || a.ReplicaID != "" })
	if err != nil || a.Coming && len(missing) > 0 {
		a.Missing = missing
		return err
	}
	var full error
	if a.underWay, full = s.Space.AdmitDelivery(ctx, d, ahead); full == nil && len(missing) == 0 {
		return nil
	}
	done, ok := s.Space.BreakDeadlock(ctx)
	if !ok {
		a.Missing = missing
		return full
	}
	cleanups.Add(done)
	for _, ref := range d.States() {
		if err := s.Transfers.Fetch(ctx, *ref); err != nil {
			return err
		}
	}
	return nil
}

// take queues admitted deliveries in one commit, with their receipt.
func (s *Service) take(ctx context.Context, from string, arrivals []*arrival) error {
	if len(arrivals) == 0 {
		return nil
	}
	var (
		locked   group.Cleanups
		served   []string
		receipt  = record.Receipt{From: from, At: time.Now()}
		tx       = ledger.Tx{AllowWhenFull: arrivals[0].underWay}
		runTaken = s.Ledger.Health().RunID()
	)
	defer locked.Run()
	for _, a := range arrivals {
		if a.Delivery.ReplicaID != "" {
			served = append(served, a.Delivery.ReplicaID)
		}
	}
	// This node may be the one that keeps a replica, which has now served.
	if err := s.Replicas.Drop(ctx, &tx, served, &locked); err != nil {
		return err
	}
	for _, a := range arrivals {
		d, stage := a.Delivery, record.SendStage
		if !a.Custody {
			stage, d.Origin = a.route.LocalStage(d), ""
		}
		// The sender's choice stands until this node's routes change. Were it to elect
		// again now, two nodes that disagree would pass the delivery to and fro.
		d.Routes, d.ReplicaID, d.Started = a.route.Table.Version, a.ReplicaID, time.Now().Add(-a.Age)
		// The sender keeps one replica of a whole join.
		for _, part := range d.Parts {
			part.ReplicaID = ""
		}
		if d.ReplicaID != "" {
			tx.NeedReplica(d)
			a.Run = runTaken
		}
		if a.id != "" {
			receipt.Taken = append(receipt.Taken, record.Taken{ID: a.id, Trigger: d.Trigger, Seq: a.Seq})
		}
		s.Report.Tell(d, activity.Note{Kind: activity.Received, Peer: from})
		payload.Take(&tx, d, "delivery to")
		s.Evacuator.Watch(&tx, d)
		tx.Enqueue(stage, d)
	}
	return s.Receipts.commit(&tx, receipt)
}
