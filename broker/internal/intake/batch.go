package intake

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/google/uuid"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Knative's attributes.
const (
	// AttrTTL carries the hop count from one Broker to another.
	AttrTTL         = "knativebrokerttl"
	attrArrivalTime = "knativearrivaltime"
)

// maxDeliveries bounds what one request or reply puts in a single commit.
const maxDeliveries = 100_000

// deliveryAttributes describe one delivery, so they never come in with an event.
var deliveryAttributes = []string{
	AttrTTL, state.AttrKey, state.AttrSize, state.AttrDigest,
	state.AttrFusionGroup, state.AttrFusionSteps, state.AttrFusionKeys, state.AttrFusionRef,
}

// batch gathers the events of one request or reply.
type batch struct {
	*Service
	class  space.Class
	broker *routing.Broker
	// reply and parent, the delivery that is being replied to, are nil for a request.
	reply   *Reply
	parent  *record.Delivery
	headers map[string][]string
	started time.Time
	events  []*staged
	// weight and deliveries are what the commit will add to the store, and
	// stateBytes the size of the states that were made for the events.
	weight, stateBytes int64
	deliveries         int
	// replicated is set if any delivery needs a replica.
	replicated bool
	cleanups   group.Cleanups
	span       report.Span
	committed  bool
	// interrupt, if set, makes a blocked read of a sender's body fail.
	interrupt func()
}

// origin says which call emitted an event. The zero origin is a sender.
type origin struct {
	// step is the Trigger that was called, and cause the event that it was called
	// with, if that is of the same merged write.
	step  *routing.Route
	cause *staged
	// index is the event's place among those of that call.
	index int
	// ran has the steps that have already run on the event, inside a fused call.
	ran []fusion.Run
	// omitted is set when the runtime left the data out.
	omitted bool
}

// staged is an event whose payload is stored, and which is not yet queued.
type staged struct {
	origin
	attributes event.Attributes
	hops       int
	lineage    string
	hasData    bool
	data       []byte
	state      *record.Ref
	// fresh is set when the state was made for this event.
	fresh bool
	// name and parent are the event's statename and stateparent.
	name, parent string
	// pending are the deliveries that the event needs, with their routes.
	pending []pendingDelivery
	// dropped is set when the step that emitted it has to run again.
	dropped bool
	// contended names, by Trigger, the state on which a fused step lost a conflict.
	contended map[string]string
}

type pendingDelivery struct {
	route    *routing.Route
	delivery *record.Delivery
}

func (s *Service) newBatch(class space.Class, b *routing.Broker, reply *Reply, header http.Header) *batch {
	in := &batch{Service: s, class: class, broker: b, reply: reply, started: time.Now()}
	if reply != nil {
		in.parent, in.headers = reply.Delivery, reply.Delivery.Headers
	}
	in.span = s.Report.StartSpan(activity.Ingress, b.ID, header)
	in.headers = in.span.Over(passedHeaders(in.headers, header))
	return in
}

// close lets go of the states. Those that no commit took a hold on are freed.
func (in *batch) close(err error) {
	in.Space.Uploads.EndSlow(err)
	in.cleanups.Run()
	in.span.End(func() activity.Note {
		what := activity.Note{Broker: in.broker.ID}
		if len(in.events) > 0 {
			what = in.acceptedNote(in.events[0])
		}
		if what.Detail = ""; !in.committed {
			what.Detail = "the events were refused"
		}
		return what
	})
}

func (in *batch) add(ctx context.Context, incoming event.Incoming, from origin) (*staged, error) {
	s := &staged{origin: from, hasData: incoming.Data != nil || from.omitted}
	if err := in.stamp(s, incoming.Attributes); err != nil {
		return nil, err
	}
	passedOn, err := in.ownReference(s)
	if err != nil {
		return nil, err
	}
	if err := in.checkName(s); err != nil {
		return nil, err
	}
	in.match(s)
	if in.deliveries += len(s.pending); in.deliveries > maxDeliveries {
		return nil, httpio.Refuse(http.StatusRequestEntityTooLarge, "these events make more than %d deliveries; send fewer at a time", maxDeliveries)
	}

	if passedOn != nil {
		err = in.passOn(ctx, s, *passedOn)
	} else if incoming.Data != nil {
		err = in.takePayload(ctx, s, incoming)
	}
	if errors.Is(err, state.ErrFull) {
		err = cmp.Or(in.checkFits(incoming.Size), err)
	}
	if err != nil {
		return nil, err
	}
	for _, p := range s.pending {
		p.delivery.Data = s.data
		in.weight += p.delivery.Weight()
		in.replicated = in.replicated || p.route.Options.Replicated
	}
	in.traceLineage(s, incoming.Attributes)
	in.events = append(in.events, s)
	return s, in.checkFits(0)
}

// match gives an event its deliveries. A reply whose hop count is spent gets only
// one, which becomes a dead letter of the Trigger that made it.
func (in *batch) match(s *staged) {
	// Filters see statename and stateparent, and subscribers do not: a function
	// that copies its input's attributes would publish by accident.
	all := s.attributes
	s.attributes = all.Without(state.AttrName, state.AttrParent)
	if s.hops > 0 {
		for _, r := range in.broker.Match(all) {
			s.pending = append(s.pending, pendingDelivery{r, in.newDelivery(s, r)})
		}
		return
	}
	d := in.newDelivery(s, s.step)
	for _, name := range []string{state.AttrName, state.AttrParent} {
		if attribute, present := all.Lookup(name); present {
			d.Hidden = append(d.Hidden, attribute)
		}
	}
	s.pending = []pendingDelivery{{s.step, d}}
}

// stamp gives an event its hop count, its workflow and its time of arrival.
func (in *batch) stamp(s *staged, attributes event.Attributes) error {
	var id string
	switch {
	case s.cause != nil:
		s.hops, id = s.cause.hops-1, in.parent.Workflow()
	case in.parent != nil:
		s.hops, id = in.parent.Hops-1, in.parent.Workflow()
	default:
		s.hops = record.MaxHops
		if ttl, err := strconv.ParseInt(attributes.Get(AttrTTL), 10, 32); err == nil {
			s.hops = int(ttl) - 1
		}
		if s.hops <= 0 {
			return httpio.Refuse(http.StatusBadRequest, "attribute %s: the event's hop count is spent", AttrTTL)
		}
		correlation := attributes.Get("correlationid")
		if len(correlation) > record.MaxNameBytes {
			// The attribute is not ours to limit, and equal values still make one workflow.
			correlation = record.DerivedID(correlation)
		}
		if id = cmp.Or(attributes.Get(state.AttrWorkflowID), correlation); id == "" {
			id = uuid.NewString()
		}
		if len(id) > record.MaxNameBytes {
			return httpio.Refuse(http.StatusBadRequest, "attribute %s: longer than %d bytes", state.AttrWorkflowID, record.MaxNameBytes)
		}
	}
	s.attributes = attributes.Without(deliveryAttributes...).With(
		event.Text(state.AttrWorkflowID, id),
		event.Text(attrArrivalTime, time.Now().UTC().Format(time.RFC3339Nano)),
	)
	return nil
}

func (in *batch) newDelivery(s *staged, r *routing.Route) *record.Delivery {
	return &record.Delivery{
		Broker: in.broker.ID, Trigger: r.ID, Attributes: s.attributes, Headers: in.headers, Order: r.OrderOf(s.attributes),
		Grace: r.Options.Grace, Hops: s.hops, Reply: in.parent != nil, Started: in.started,
	}
}

// commit queues the events, together with whatever tx already holds, and then makes their replicas.
func (in *batch) commit(ctx context.Context, tx *ledger.Tx) error {
	var replicas []replica.Pending
	for _, s := range in.events {
		if s.dropped {
			continue
		}
		if s.fresh {
			in.Transfers.Share(tx, *s.state)
		}
		if in.Report.Observed() {
			tx.Note(in.acceptedNote(s))
		}
		for _, p := range s.pending {
			replicas = in.queue(tx, s, p, replicas)
		}
	}
	if err := in.Ledger.CommitWithRetry(tx); err != nil {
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

// queue adds one delivery to tx, and its replica, if it needs one, to replicas.
func (in *batch) queue(tx *ledger.Tx, s *staged, p pendingDelivery, replicas []replica.Pending) []replica.Pending {
	r, d := p.route, p.delivery
	if s.lineage != "" {
		d.Lineage = record.DerivedID(s.lineage, r.ID)
	}
	if s.state != nil {
		d.State, d.Hold = new(*s.state), record.NewID()
	}
	if s.hops <= 0 {
		payload.Take(tx, d, "dead letter of")
		deadletter.Fail(tx, r, d, 0, []byte("the reply's hop count is spent: the workflow is in a loop"))
		return replicas
	}
	if run, ran := s.runOf(r); ran && in.countFusedRun(tx, s, p, run) {
		return replicas
	}

	e := in.Placer.Elect(r, d, d.Size())
	if e.Assign(r, d); in.Report.Observed() {
		tx.Tell(d, activity.Note{Kind: activity.Elected, Peer: e.Target, Detail: e.Reason, Took: e.Handoff})
	}
	stage := in.Placer.FirstStage(r, d, e)
	if r.Options.Replicated {
		replicas = append(replicas, in.Replicas.Prepare(tx, r, d))
	}
	payload.Take(tx, d, "delivery to")
	tx.Enqueue(stage, d)
	return replicas
}
