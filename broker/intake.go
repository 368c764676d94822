package broker

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"strconv"
	"time"

	"github.com/google/uuid"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/state"
)

// Knative's attributes.
const (
	attrTTL         = "knativebrokerttl"
	attrArrivalTime = "knativearrivaltime"
)

const (
	// maxHops is how many calls one event can set off in a row.
	maxHops = 255
	// maxDeliveries bounds what one request or reply puts in a single commit.
	maxDeliveries = 100_000
)

// deliveryAttributes describe one delivery, so they never come in with an event.
var deliveryAttributes = []string{
	attrTTL, state.AttrKey, state.AttrSize, state.AttrDigest,
	state.AttrFusionGroup, state.AttrFusionSteps, state.AttrFusionKeys, state.AttrFusionRef,
}

// intake gathers the events of one request or reply. Their states are stored as
// they come, and then one commit queues them all.
type intake struct {
	*node
	table  *table
	broker *brokerRoutes
	// parent is the delivery that is being replied to, or nil at ingress.
	parent *record.Delivery
	// unserved is set when the node failed a read of the call that is replying.
	unserved bool
	headers  map[string][]string
	started  time.Time
	events   []*staged
	// weight and deliveries are what the commit will add to the store.
	weight     int64
	deliveries int
	// stateBytes is the size of the states that were made for the events.
	stateBytes int64
	// guarded are copies of the committed deliveries that need a replica.
	guarded []*record.Delivery
	// run is the run of the store before the commit.
	run       string
	pins      pins
	span      span
	committed bool
}

// origin says which call emitted an event. The zero origin is a sender.
type origin struct {
	// step is the Trigger that was called, and cause the event that it was called
	// with, if that is of the same merged write.
	step  *route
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
	route    *route
	delivery *record.Delivery
}

func (n *node) newIntake(t *table, b *brokerRoutes, parent *record.Delivery, header http.Header) *intake {
	in := &intake{node: n, table: t, broker: b, parent: parent, started: time.Now()}
	if parent != nil {
		in.headers = parent.Headers
	}
	in.span = n.startSpan(activity.Ingress, b.id, header)
	in.headers = in.span.over(passedHeaders(in.headers, header))
	return in
}

// close lets go of the states. Those that no commit took a hold on are freed.
func (in *intake) close() {
	in.pins.release()
	in.endSpan()
}

func (in *intake) add(ctx context.Context, incoming event.Incoming, from origin) (*staged, error) {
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
		return nil, refuse(http.StatusRequestEntityTooLarge, "these events make more than %d deliveries; send fewer at a time", maxDeliveries)
	}

	if passedOn != nil {
		err = in.passOn(ctx, s, *passedOn)
	} else if incoming.Data != nil {
		err = in.takePayload(ctx, s, incoming)
	}
	if errors.Is(err, state.ErrFull) {
		err = cmp.Or(in.checkFits(ctx, incoming.Size), err)
	}
	if err != nil {
		return nil, err
	}
	if s.fresh {
		in.stateBytes += s.state.Size
	}
	for _, p := range s.pending {
		p.delivery.Data = s.data
		in.weight += p.delivery.Weight()
	}
	in.traceLineage(s, incoming.Attributes)
	in.events = append(in.events, s)
	return s, in.checkFits(ctx, 0)
}

// match gives an event its deliveries. A reply whose hop count is spent gets only
// one, which becomes a dead letter of the Trigger that made it.
func (in *intake) match(s *staged) {
	// Filters see statename and stateparent, and subscribers do not: a function
	// that copies its input's attributes would publish by accident.
	all := s.attributes
	s.attributes = all.Without(state.AttrName, state.AttrParent)
	if s.hops > 0 {
		for _, r := range in.broker.match(all) {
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
func (in *intake) stamp(s *staged, attributes event.Attributes) error {
	var workflow string
	switch {
	case s.cause != nil:
		s.hops, workflow = s.cause.hops-1, in.parent.Workflow()
	case in.parent != nil:
		s.hops, workflow = in.parent.Hops-1, in.parent.Workflow()
	default:
		s.hops = maxHops
		if ttl, err := strconv.ParseInt(attributes.Get(attrTTL), 10, 32); err == nil {
			s.hops = int(ttl) - 1
		}
		if s.hops <= 0 {
			return refuse(http.StatusBadRequest, "attribute %s: the event's hop count is spent", attrTTL)
		}
		correlation := attributes.Get("correlationid")
		if len(correlation) > maxNameBytes {
			// The attribute is not ours to limit, and equal values still make one workflow.
			correlation = derivedID(correlation)
		}
		if workflow = cmp.Or(attributes.Get(state.AttrWorkflowID), correlation); workflow == "" {
			workflow = uuid.NewString()
		}
		if len(workflow) > maxNameBytes {
			return refuse(http.StatusBadRequest, "attribute %s: longer than %d bytes", state.AttrWorkflowID, maxNameBytes)
		}
	}
	s.attributes = attributes.Without(deliveryAttributes...).With(
		event.Text(state.AttrWorkflowID, workflow),
		event.Text(attrArrivalTime, time.Now().UTC().Format(time.RFC3339Nano)),
	)
	return nil
}

func (in *intake) newDelivery(s *staged, r *route) *record.Delivery {
	return &record.Delivery{
		Broker: in.broker.id, Trigger: r.id, Attributes: s.attributes, Headers: in.headers, Order: r.orderOf(s.attributes),
		Grace: r.Options.Grace, Hops: s.hops, Reply: in.parent != nil, Started: in.started,
	}
}

// traceLineage gives an event an id that its duplicates share, by which the home
// of a named state knows an update that it has already applied.
func (in *intake) traceLineage(s *staged, sent event.Attributes) {
	switch {
	case len(in.broker.Homes) == 0:
	case in.parent != nil:
		s.lineage = derivedID(in.producer(s), strconv.Itoa(s.index))
	default:
		// Source and id identify an event. The rest guards senders who reuse an id.
		payload := string(s.data)
		if s.state != nil {
			payload = s.state.Digest
		}
		s.lineage = derivedID(
			in.broker.id, sent.Get("source"), sent.Get("id"), sent.Get("type"), sent.Get("subject"),
			sent.Get(state.AttrWorkflowID), sent.Get("correlationid"), s.name, s.parent, payload,
		)
	}
}

// producer returns the lineage of the delivery that emitted an event.
func (in *intake) producer(s *staged) string {
	switch {
	case s.cause != nil:
		return derivedID(s.cause.lineage, s.step.id)
	case in.parent != nil:
		return cmp.Or(in.parent.Lineage, newID())
	}
	return s.lineage
}

// commit queues the events, together with whatever c already holds.
func (in *intake) commit(c *change) error {
	var notes []activity.Note
	for _, s := range in.events {
		if s.dropped {
			continue
		}
		if s.fresh {
			in.shareGlobally(c, *s.state)
		}
		if in.Observe != nil {
			notes = append(notes, in.acceptedNote(s))
		}
		for _, p := range s.pending {
			notes = in.queueDelivery(c, s, p, notes)
		}
	}
	// The notes are dated before the commit, after which workers make their own.
	at := time.Now()
	if err := in.insist(c); err != nil {
		return err
	}
	in.committed = true
	for _, what := range notes {
		if what.Kind == activity.DeadLettered {
			in.logDeadLetter(what)
		}
		if in.Observe != nil {
			what.At, what.Node = at, in.Name
			in.Observe(what)
		}
	}
	return nil
}

func (in *intake) acceptedNote(s *staged) activity.Note {
	what := about(&record.Delivery{Broker: in.broker.id, Attributes: s.attributes, State: s.state}, activity.Note{
		Kind: activity.Accepted, Size: int64(len(s.data)), Took: time.Since(in.started),
		Attributes: s.attributes, Filters: in.broker, Detail: s.name,
	})
	if s.state != nil {
		what.Size = s.state.Size
	}
	if s.step != nil {
		what.Trigger = s.step.id
	}
	return what
}

func (in *intake) queueDelivery(c *change, s *staged, p pendingDelivery, notes []activity.Note) []activity.Note {
	r, d := p.route, p.delivery
	if s.lineage != "" {
		d.Lineage = derivedID(s.lineage, r.id)
	}
	if s.state != nil {
		ref := *s.state
		d.State, d.Hold = &ref, newID()
	}
	if s.hops <= 0 {
		c.take(d, "dead letter of")
		reason := "the reply's hop count is spent: the workflow is in a loop"
		return append(notes, c.fail(r, d, unsent(r, d, reason))...)
	}
	if run, ran := s.runOf(r); ran {
		var settled bool
		if notes, settled = in.settleFusedRun(c, s, p, run, notes); settled {
			return notes
		}
	}

	e := in.elect(in.table, r, d, d.Size())
	start := in.keepOrder(r, d, in.assign(in.table, r, d, e))
	if in.Observe != nil {
		notes = append(notes, about(d, activity.Note{Kind: activity.Elected, Peer: e.target, Detail: e.reason, Took: e.handoff}))
	}
	if r.Options.Replicated {
		d.ReplicaID, in.run = newID(), in.storeRun()
		c.put(record.Replicated, d.ReplicaID, nil)
		in.expectReplica(d)
		in.guarded = append(in.guarded, in.forPeer(d))
	}
	c.take(d, "delivery to")
	c.enqueue(start, d)
	return notes
}
