package intake

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/google/uuid"

	"databelt.dev/databelt/broker/internal/dedupe"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/httpio"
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
	// stateBytes the cost of the states that were made for the events.
	weight, stateBytes int64
	deliveries         int
	// admitted is the part of weight that was admitted together with a state.
	admitted int64
	// inline is the size of the small payloads.
	inline int64
	bound  space.Bound
	repeats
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
	// key is a sender's event's in record.Dedupe, if its Broker has dedupe.
	key string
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
	route *routing.Route
	// delivery is nil until something has to be noted in it, as a request may have many thousands.
	delivery *record.Delivery
	// elected is set once it is queued, if anything takes notes. Most share it with the one before.
	elected *activity.Note
}

func (s *Service) newBatch(class space.Class, b *routing.Broker, reply *Reply, header http.Header) *batch {
	in := &batch{Service: s, class: class, broker: b, reply: reply, started: time.Now(), bound: s.Space.BoundOf(b)}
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
	in.claimed.Run()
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
		err = cmp.Or(in.checkFits(in.weigh(s, true)+in.Payloads.Cost(max(incoming.Size, 0))), err)
	}
	if err != nil {
		return nil, err
	}
	in.weight += in.weigh(s, s.state != nil)
	for _, p := range s.pending {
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
		matches := in.broker.Match(all)
		s.pending = make([]pendingDelivery, 0, len(matches))
		for _, r := range matches {
			s.pending = append(s.pending, pendingDelivery{route: r})
		}
		return
	}
	d := in.newDelivery(s, s.step)
	for _, name := range []string{state.AttrName, state.AttrParent} {
		if attribute, present := all.Lookup(name); present {
			d.Hidden = append(d.Hidden, attribute)
		}
	}
	s.pending = []pendingDelivery{{route: s.step, delivery: d}}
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

// About what an entry takes beside its event, if it has one of its own and if it shares one, and what a state adds to that with its hold.
const (
	entryWeight       = 384
	sharedEntryWeight = 128
	stateWeight       = 1024
	// minSaving is how many bytes an event must save by being stored apart from its deliveries.
	minSaving = 4 << 10
)

// size is about what an event takes of an entry.
func (in *batch) size(s *staged) int64 {
	size := entryWeight + len(s.data)
	for _, attribute := range s.attributes {
		size += len(attribute.Name) + len(attribute.Value)
	}
	for name, values := range in.headers {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return int64(size)
}

// isShared reports whether an event is stored once for all its deliveries.
func (in *batch) isShared(s *staged) bool {
	return len(s.pending) > 1 && int64(len(s.pending)-1)*(in.size(s)-sharedEntryWeight) >= minSaving
}

// weigh returns about what the commit will store for an event.
func (in *batch) weigh(s *staged, hasState bool) (weight int64) {
	count := int64(len(s.pending))
	if weight = count * in.size(s); in.isShared(s) {
		weight = in.size(s) + count*sharedEntryWeight
	}
	if hasState {
		weight += count * stateWeight
	}
	if deletesName := s.name != "" && !s.hasData; s.key != "" && !deletesName {
		weight += dedupe.Cost
	}
	return weight
}
