package handover

import (
	"cmp"
	"context"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
)

// offer offers the delivery to its next node, and finishes it here if that takes it. Small
// events that have to stay in order behind it go along, so that they wait for no round trips.
func (p *departure) offer(ctx context.Context, coming bool) (missing []string, _ error) {
	d := p.job.Delivery
	firstOffers, err := p.Payloads.HoldOffered(ctx, d, p.next)
	if err != nil {
		return nil, err
	}
	room := min(maxInFlight*batchWeight(p.way), 1<<20) - d.TotalWeight()
	packed := packedAtMost(d)
	followers, release := p.job.Followers(func(next *record.Delivery) bool {
		room, packed = room-next.Weight(), packed+packedAtMost(next)
		return room > 0 && packed <= maxPacked && !p.way.Legacy && !coming && len(next.States())+len(next.Parts) == 0 && next.Reply == d.Reply &&
			len(d.States()) == 0 && len(p.route.Options.Join) == 0 && !p.route.IsOverdue(next)
	})
	finished := 0
	defer func() { release(max(finished-1, 0)) }()

	sent := &parcel{route: p.route, jobs: append([]lane.Job{p.job}, followers...)}
	for i, job := range sent.jobs {
		m := p.message(job)
		m.Coming, m.Follows = coming, i > 0
		sent.messages = append(sent.messages, m)
	}
	if p.way.Legacy {
		err = p.postAlone(ctx, sent)
	} else {
		err = p.post(ctx, sent, p.next, p.way)
	}
	if err != nil {
		return nil, err
	}
	if a := sent.answers[0]; a.Refusal != "" {
		return nil, &peering.RemoteError{Node: p.next, Message: a.Refusal, Code: a.Code}
	} else if !a.taken() {
		return a.Missing, nil
	}

	var (
		tx     ledger.Tx
		locked group.Cleanups
		taken  int
		shared []string
	)
	defer locked.Run()
	for ; taken < len(sent.jobs) && sent.answers[taken].taken(); taken++ {
		if m := sent.messages[taken]; m.ReplicaID != "" && sent.jobs[taken].Delivery.Origin != "" {
			shared = append(shared, m.ReplicaID)
		}
	}
	// A custodian can have one event twice, by two ways. Both then name the same replica.
	kept, err := p.Replicas.Lock(ctx, shared, &locked)
	if err != nil {
		return nil, err
	}
	for i := range taken {
		a := sent.answers[i]
		if kept[sent.messages[i].ReplicaID] != nil {
			a.Run = ""
		}
		p.finish(&tx, sent.jobs[i], sent.messages[i], a)
	}
	for _, part := range firstOffers {
		payload.Unhold(&tx, part.OfferedAs(p.next), *part.State)
	}
	if err = p.Ledger.CommitWithRetry(&tx); err == nil {
		finished = taken
	}
	return nil, err
}

func (p *departure) message(job lane.Job) *message {
	d := job.Delivery
	if job.Seq != p.job.Seq {
		p.Assign(p.route, d)
	}
	m := &message{Delivery: d.ForPeer(p.Self, p.next), Seq: job.Seq, Custody: p.next != p.Target}
	if job.Seq == p.job.Seq {
		m.Delivery.Headers = p.span.Over(d.Headers)
	}
	if m.Custody {
		m.Delivery.Origin = cmp.Or(d.Origin, hopID(p.Self, job.Seq, d))
	} else {
		m.Delivery.Bound = nil
	}
	switch {
	case !p.route.Options.Replicated:
	case !p.way.Legacy:
		// A repeat must name the replica as the offer that was taken did.
		m.ReplicaID = record.DerivedID(m.id(p.Self), p.next)
	case !m.Custody:
		m.ReplicaID = record.NewID()
	}
	return m
}

// postAlone is post for a node of the first release.
func (p *departure) postAlone(ctx context.Context, sent *parcel) error {
	op, m := OpHandOver, sent.messages[0]
	if m.Custody {
		op = OpCustody
	}
	a, err := op.Call(ctx, p.Peers, p.next, message{Delivery: m.Delivery, Age: ageOnArrival(p.job.Delivery, p.way), ReplicaID: m.ReplicaID})
	sent.answers = []answer{a}
	return err
}

// finish removes a delivery that the next node has taken. This node keeps its copies of the
// states until that one is done with them, and becomes the one that keeps the replica.
func (p *departure) finish(tx *ledger.Tx, job lane.Job, m *message, a answer) {
	d := job.Delivery
	p.Report.Tell(d, activity.Note{Kind: activity.Forwarded, Peer: p.next})
	tx.Remove(job)
	tx.ReleaseReplicas(d)
	if a.Run != "" {
		kept := d.ForPeer(p.Self, p.Self)
		if kept.ReplicaID, kept.Origin = m.ReplicaID, ""; m.Custody {
			kept.Origin = m.Delivery.Origin
		}
		p.Replicas.Keep(tx, kept, p.next, a.Run)
	}
	theirs := m.Delivery.Events()
	for i, part := range d.Events() {
		if part.State == nil {
			continue
		}
		hold := record.Hold{Ref: *part.State, For: "delivery to " + d.Trigger, Ask: p.next, About: theirs[i].Hold, Grace: part.Grace}
		if a.Repeated {
			// The other node's hold has the name of an earlier offer.
			hold.About, hold.Offer = part.OfferedAs(p.next), part.Hold
		}
		payload.HoldFor(tx, part.Hold, hold)
	}
}
