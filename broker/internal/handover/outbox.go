package handover

import (
	"cmp"
	"context"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
)

const (
	// maxBatch is more than fit maxPacked.
	maxBatch = 2048
	// maxInFlight bounds the batches of one outbox that await their answers.
	maxInFlight = 8
)

// outbox gathers the deliveries for one node, class and Broker into batches, which compress far better than their events alone.
type outbox struct {
	flow    link.Flow
	traffic peering.Traffic
	way     peering.Way
	waiting []*parcel
	// gathering is set while a timer is about to send.
	gathering bool
	inFlight  int
}

// parcel is the messages of one job, which go in one batch.
type parcel struct {
	route *routing.Route
	// jobs and messages match.
	jobs     []lane.Job
	messages []*message
	deadline time.Time
	answers  []answer
	err      error
	done     chan struct{}
}

func (p *parcel) started() time.Time { return p.jobs[0].Delivery.Started }

func (p *parcel) size() (weight, packed int64) {
	for _, job := range p.jobs {
		weight, packed = weight+job.Delivery.TotalWeight(), packed+packedAtMost(job.Delivery)
	}
	return weight, packed
}

// batchWeight returns how much a batch may hold. A cut loses all of it, so it is about a second of the link.
func batchWeight(way peering.Way) int64 {
	const compression = 8
	return int64(min(max(way.Pace*compression, 32<<10), 1<<20))
}

// post sends a parcel in some batch, and waits for its answers.
func (s *Service) post(ctx context.Context, p *parcel, peer string, way peering.Way) error {
	p.done, p.deadline = make(chan struct{}), p.route.Deadline(p.jobs[0].Delivery)
	ctx, cancel := untilOverdue(ctx, way, p)
	defer cancel()
	if p.messages[0].Coming {
		// The other node waits for its state, which no other event should have to do.
		s.sendBatch(ctx, peer, peering.Traffic{Class: peering.Control}, way, []*parcel{p})
		return p.err
	}
	flow := link.Flow{Node: peer, Broker: p.route.Broker.ID, Class: p.route.Options.Priority}
	s.mu.Lock()
	if s.outboxes == nil {
		s.outboxes = map[link.Flow]*outbox{}
	}
	o := cmp.Or(s.outboxes[flow], &outbox{flow: flow, traffic: link.Messages(p.route)})
	s.outboxes[flow], o.way, o.waiting = o, way, append(o.waiting, p)
	// An event that has just come to a quiet link goes at once. Any other is probably one of many.
	if o.inFlight == 0 && !o.gathering && time.Since(p.started()) < 50*time.Millisecond {
		s.flush(o)
	} else {
		s.flushSoon(o)
	}
	s.mu.Unlock()
	select {
	case <-p.done:
		return p.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// untilOverdue ends a context when all of some parcels are well past their deadlines, as they can
// be behind a higher class. One that is only just past it may be arriving, and would then end twice.
func untilOverdue(ctx context.Context, way peering.Way, parcels ...*parcel) (context.Context, context.CancelFunc) {
	var last time.Time
	for _, p := range parcels {
		if p.deadline.IsZero() {
			return ctx, func() {}
		} else if p.deadline.After(last) {
			last = p.deadline
		}
	}
	return context.WithDeadlineCause(ctx, last.Add(2*time.Second+4*way.RoundTrip), transfer.ErrOverdue)
}

func (s *Service) flushSoon(o *outbox) {
	if o.gathering || o.inFlight == maxInFlight {
		return
	}
	o.gathering = true
	time.AfterFunc(min(max(o.way.RoundTrip/8, 200*time.Microsecond), 25*time.Millisecond), func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		o.gathering = false
		s.flush(o)
	})
}

// flush starts as many batches as may be in flight. It needs the lock.
func (s *Service) flush(o *outbox) {
	slices.SortStableFunc(o.waiting, sendOrder)
	for len(o.waiting) > 0 && o.inFlight < maxInFlight {
		var (
			parcels        []*parcel
			weight, packed int64
		)
		for _, p := range o.waiting {
			moreWeight, morePacked := p.size()
			if weight, packed = weight+moreWeight, packed+morePacked; len(parcels) > 0 && (weight > batchWeight(o.way) || packed > maxPacked) {
				break
			}
			parcels = append(parcels, p)
		}
		o.waiting = o.waiting[len(parcels):]
		o.inFlight++
		o.traffic.Rank = later(o.traffic.Rank)
		traffic, way := o.traffic, o.way
		s.Background.Go(func() {
			s.sendBatch(s.Background.Context(), o.flow.Node, traffic, way, parcels)
			s.mu.Lock()
			defer s.mu.Unlock()
			if o.inFlight--; len(o.waiting) > 0 {
				s.flushSoon(o)
			} else if o.inFlight == 0 && !o.gathering {
				delete(s.outboxes, o.flow)
			}
		})
	}
}

func later(than time.Time) time.Time {
	if now := time.Now(); now.After(than) {
		return now
	}
	return than.Add(1)
}

// sendOrder puts the events of newest-first Triggers first, from the newest, and then the others from the oldest.
func sendOrder(a, b *parcel) int {
	byAge := cmp.Or(a.started().Compare(b.started()), cmp.Compare(a.jobs[0].Seq, b.jobs[0].Seq))
	switch aNewest, bNewest := a.route.Options.NewestFirst, b.route.Options.NewestFirst; {
	case aNewest && bNewest:
		return -byAge
	case aNewest:
		return -1
	case bNewest:
		return 1
	}
	return byAge
}

func (s *Service) sendBatch(ctx context.Context, peer string, traffic peering.Traffic, way peering.Way, parcels []*parcel) {
	var b batch
	for _, p := range parcels {
		defer close(p.done)
		if p.route.IsOverdue(p.jobs[0].Delivery) {
			p.err = transfer.ErrOverdue
			continue
		}
		for i, m := range p.messages {
			m.Age, m.Delivery.Started = ageOnArrival(p.jobs[i].Delivery, way), time.Time{}
		}
		b = append(b, p.messages...)
	}
	if len(b) == 0 {
		return
	}
	ctx, cancel := untilOverdue(ctx, way, parcels...)
	defer cancel()
	answers, err := OpBatch.Call(ctx, s.Peers.With(traffic), peer, b)
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
	} else if len(answers) != len(b) {
		err = &peering.RemoteError{Node: peer, Message: "it answered for other deliveries"}
	}
	for _, p := range parcels {
		if p.err = cmp.Or(p.err, err); p.err == nil {
			p.answers, answers = answers[:len(p.messages)], answers[len(p.messages):]
		}
	}
}

// ageOnArrival leaves out the digits that mean nothing, as they would not compress.
func ageOnArrival(d *record.Delivery, way peering.Way) time.Duration {
	age := time.Since(d.Started) + way.RoundTrip/2
	if age > time.Second {
		return age.Truncate(time.Millisecond)
	}
	return age.Truncate(time.Microsecond)
}
