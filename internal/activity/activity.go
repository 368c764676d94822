// Package activity is what a node tells of its work as it does it. Traces, metrics
// and benchmarks are all made from notes. A note never holds a payload.
package activity

import (
	"time"

	"databelt.dev/databelt/internal/event"
)

// Kind says what happened.
type Kind uint8

// The kinds, with the fields that each adds to those that name the event.
const (
	// Accepted: the event is stored. Size, Key if it has a state, Took since its
	// first byte, Attributes, Filters, and Trigger if it is that Trigger's reply.
	// Detail is the named state that it publishes, if any.
	Accepted Kind = iota + 1
	// Elected: the event matched Trigger. Peer will deliver it, Key names the
	// holder, Detail says why, Took is the expected handoff.
	Elected
	// Transferred: Size bytes of state Key went to Peer in Took. Detail is any error.
	Transferred
	// Fetched: Size bytes of state Key came from Peer in Took, as this node
	// lacked them. Peer is empty for the global store. Detail is any error.
	Fetched
	// Forwarded: Peer took over the delivery.
	Forwarded
	// Waiting: the delivery cannot go on, for the reason in Detail.
	Waiting
	// Attempted: call number Attempt ended with Status (0 for no answer) after
	// Took. Detail is the failure; Waited is the time from acceptance to the call.
	Attempted
	// Fused: Trigger's step ran inside the call named in Detail, with Status.
	Fused
	// Read: a subscriber read Size bytes in Took. Peer is the elected holder of Key.
	Read
	// HandedOff: the consumer has its last byte, Took after the producer's first. SLO.
	HandedOff
	// Published: Key became the latest version of the named state in Detail.
	Published
	// Joined: a part of a join arrived. Detail says what is still missing, if anything.
	Joined
	// Finished: the delivery is over. Detail says how, if not by success.
	Finished
	// DeadLettered: the event is kept as a dead letter. Status, Detail.
	DeadLettered
	// Stored: this node's store took state Key, of Size bytes, in Took.
	Stored
	// Freed: this node's copy of Key is gone.
	Freed
	// Unread: Trigger's subscriber again acknowledged a key that nobody read.
	Unread
	// Received: this node took over the delivery from Peer.
	Received
	// Replayed: the dead letter whose id is Detail is queued again.
	Replayed
	// Sending: state Key starts on its way to Peer. Size is 0 if it is not yet known.
	Sending
	// Expired: the event was older than Trigger's max-age, and is dropped. Detail says so, and Waited is its age.
	Expired
)

// RepeatedPart is the Detail of the one Finished note that tells of no loss.
const RepeatedPart = "the join already has an event of this type"

// Note is one thing that happened on one node.
type Note struct {
	Kind Kind
	At   time.Time
	Node string
	// Broker and Trigger are namespace/name.
	Broker, Trigger string
	// Workflow, Event and Type are the event's workflowid, id and type.
	Workflow, Event, Type string

	Peer, Key, Detail string
	Size              int64
	Attempt, Status   int
	Took, Waited, SLO time.Duration
	Attributes        event.Attributes
	Filters           Explainer
}

// Explainer says, when asked, why an event matched no more Triggers than it
// did. Working that out for every event would cost as much as all its Triggers.
type Explainer interface {
	// Unmatched maps each Trigger that the event does not match to the reason.
	Unmatched(event.Attributes) map[string]string
}

// Observer takes notes. It is called on the path of every event, from many
// goroutines, and must not block.
type Observer func(Note)

// Operation is a piece of work that has a span of its own.
type Operation uint8

// The operations.
const (
	// Ingress takes in a sender's request or a subscriber's reply.
	Ingress Operation = iota + 1
	// Transfer takes a delivery and its states to other nodes.
	Transfer
	// Call is one attempt at a subscriber or a dead-letter sink.
	Call
)

// Tracer makes the spans of a distributed trace.
type Tracer interface {
	// Start begins a span for the Broker or Trigger of that id, as a child of the
	// span that the HTTP headers name, if any.
	Start(operation Operation, id string, parent map[string][]string) Span
}

// Span is a span that has begun.
type Span interface {
	// Over returns a copy of the HTTP headers that names this span as the parent.
	Over(headers map[string][]string) map[string][]string
	// End describes the span by a note, whose Detail is any failure.
	End(Note)
}
