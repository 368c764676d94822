// Package record defines what a node stores and sends to its peers. Stored data
// must open in every later release: add fields, and never change one.
package record

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

const (
	// MaxHops is how many calls one event can set off in a row.
	MaxHops = 255
	// MaxNameBytes bounds a state's name and a workflow id, which both end up in URLs.
	MaxNameBytes = 256
	// InlineLimit is the largest payload that is kept inside its queue entry. A
	// larger one is stored as a state even if it is then delivered as data.
	InlineLimit = 64 << 10
)

// Ref is all that a node needs to find a state and check it.
type Ref struct {
	Workflow string `json:"workflow,omitempty"`
	// Node is the elected holder.
	Node        string `json:"node,omitempty"`
	ID          string `json:"id"`
	Size        int64  `json:"size,omitempty"`
	Digest      string `json:"digest,omitempty"`
	ContentType string `json:"contentType,omitempty"`
	// Copies are other nodes known to have had it.
	Copies []string `json:"copies,omitempty"`
	// Serial rises with each version of a named state. Homes of the first release leave it zero.
	Serial int64 `json:"serial,omitempty"`
}

// Key returns the state key.
func (r Ref) Key() string {
	return state.Key{Workflow: r.Workflow, Node: r.Node, ID: r.ID}.String()
}

// Delivery is one event on its way to one Trigger's subscriber.
type Delivery struct {
	// Broker and Trigger are namespace/name.
	Broker     string           `json:"broker,omitempty"`
	Trigger    string           `json:"trigger,omitempty"`
	Attributes event.Attributes `json:"attributes,omitempty"`
	// Hidden are the attributes that filters see and subscribers do not. Only a reply
	// whose hop count is spent has them, as it is matched when it is replayed.
	Hidden event.Attributes `json:"hidden,omitempty"`
	// Headers are the HTTP headers that pass through.
	Headers map[string][]string `json:"headers,omitempty"`
	// Data is a small payload. A large one is State.
	Data  []byte `json:"data,omitempty"`
	State *Ref   `json:"state,omitempty"`
	// Hold names this node's hold on State.
	Hold  string        `json:"hold,omitempty"`
	Grace time.Duration `json:"grace,omitempty"`
	// Lineage is the same for every duplicate of this delivery, also when the
	// duplicate arose steps earlier. Only Brokers with named states set it.
	Lineage string `json:"lineage,omitempty"`
	// Order is a digest of the value of the Trigger's order-by attribute.
	Order string `json:"order,omitempty"`
	// Hops is how many more replies may follow from this event.
	Hops int `json:"hops,omitempty"`
	// Reply is set when a function's reply caused it, not a sender.
	Reply bool `json:"reply,omitempty"`
	// Started is when the producer's first byte came, by this node's clock.
	Started time.Time `json:"started,omitzero"`

	// Target is the node elected to deliver, URL the replica that it calls if
	// there are several, and Routes the version of the routes that said so.
	Target string `json:"target,omitempty"`
	URL    string `json:"url,omitempty"`
	Routes string `json:"routes,omitempty"`
	// Bound is set if State is also on its way to other nodes, or for other Triggers. It
	// has the highest class of the deliveries for each such node.
	Bound map[string]peering.Class `json:"bound,omitempty"`
	// Origin is the id under which it left its first node, while custodians carry it.
	Origin string `json:"origin,omitempty"`
	// ReplicaID names the replica that another node keeps of this delivery.
	ReplicaID string `json:"guard,omitempty"`

	// Attempts counts failed calls, and Due is when the next may start.
	Attempts int       `json:"attempts,omitempty"`
	Due      time.Time `json:"due,omitzero"`
	// Failure is set once the subscriber has been given up on.
	Failure *Failure `json:"failure,omitempty"`
	// Contended is the row of Names on which the last call had a conflict,
	// LostParent the stateparent that it gave, and LostTo the latest version then.
	Contended  string `json:"contended,omitempty"`
	LostParent string `json:"lostParent,omitempty"`
	LostTo     string `json:"lostTo,omitempty"`
	// Unfused is set when the call must not run later steps.
	Unfused bool `json:"unfused,omitempty"`

	// Parts are the other events of a join, and Joined says that none is missing.
	Parts  []*Delivery `json:"parts,omitempty"`
	Joined bool        `json:"joined,omitempty"`
	// Rejoin marks a part whose join may have been completed and then lost, so that it is no repeat.
	Rejoin bool `json:"rejoin,omitempty"`

	// event and slot are set by Share.
	event *Event
	slot  int
}

// Failure says why a delivery was given up.
type Failure struct {
	URL string `json:"url,omitempty"`
	// Status is the last answer's, or 0 if there was none.
	Status int `json:"status,omitempty"`
	// Body is the start of that answer's body, or else the reason in words.
	Body     []byte `json:"body,omitempty"`
	Attempts int    `json:"attempts,omitempty"`
}

func (f *Failure) String() string {
	if f.Status == 0 {
		return string(f.Body)
	}
	return string(bytes.TrimSpace(fmt.Appendf(nil, "%d %s", f.Status, f.Body)))
}

// Workflow returns the event's workflow id.
func (d *Delivery) Workflow() string { return d.Attributes.Get(state.AttrWorkflowID) }

// Expiry returns the event's expirytime, or the zero time if it has no valid one.
func (d *Delivery) Expiry() (at time.Time) {
	if text := d.Attributes.Get("expirytime"); text != "" {
		at, _ = event.ParseTime(text)
	}
	return at
}

// Size returns the size of the payload.
func (d *Delivery) Size() int64 {
	if d.State != nil {
		return d.State.Size
	}
	return int64(len(d.Data))
}

// Events returns the delivery and the other parts of its join.
func (d *Delivery) Events() []*Delivery { return append([]*Delivery{d}, d.Parts...) }

// States returns the states of Events. They can be changed in place.
func (d *Delivery) States() []*Ref {
	var refs []*Ref
	for _, part := range d.Events() {
		if part.State != nil {
			refs = append(refs, part.State)
		}
	}
	return refs
}

// OfferedAs returns how the name of an event's hold starts, each time that it is offered to a peer.
func (d *Delivery) OfferedAs(peer string) string { return DerivedID(d.Hold, peer) + "." }

// ForPeer returns a copy that node self gives to a peer. Its holds get fresh
// names, so that a duplicate never shares them.
func (d *Delivery) ForPeer(self, peer string) *Delivery {
	theirs := d.Clone()
	theirs.Due = time.Time{}
	for _, part := range theirs.Events() {
		if part.State == nil {
			continue
		}
		part.Hold = part.OfferedAs(peer) + NewID()
		if !slices.Contains(part.State.Copies, self) {
			part.State.Copies = append([]string{self}, part.State.Copies...)
		}
	}
	return theirs
}

// Clone returns a copy whose fields, State and Parts can be changed freely. It has no slot in a shared Event.
func (d *Delivery) Clone() *Delivery {
	clone := *d
	clone.Share(nil, 0)
	if d.State != nil {
		ref := *d.State
		clone.State = &ref
	}
	clone.Parts = nil
	for _, part := range d.Parts {
		clone.Parts = append(clone.Parts, part.Clone())
	}
	return &clone
}

// entryOverhead stands for the fields of an entry that Weight does not count.
const entryOverhead = 512

// Weight is about how many bytes the delivery takes when it is encoded whole, apart from its Parts.
func (d *Delivery) Weight() int64 {
	weight := entryOverhead + len(d.Data)
	for _, attribute := range d.Attributes {
		weight += len(attribute.Name) + len(attribute.Value)
	}
	return int64(weight)
}

// TotalWeight returns the Weight of all Events.
func (d *Delivery) TotalWeight() int64 {
	weight := d.Weight()
	for _, part := range d.Parts {
		weight += part.Weight()
	}
	return weight
}

const formatVersion = '1'

// Encode returns the format version, the fields as JSON, a line feed, and the
// data as it is.
func (d *Delivery) Encode() []byte {
	fields := *d
	fields.Data = nil
	header := JSON(&fields)
	encoded := make([]byte, 0, len(header)+len(d.Data)+2)
	encoded = append(append(encoded, formatVersion), header...)
	return append(append(encoded, '\n'), d.Data...)
}

// Decode reverses Encode. The result shares memory with encoded.
func Decode(encoded []byte) (*Delivery, error) {
	header, data, whole := bytes.Cut(encoded, []byte{'\n'})
	if !whole || len(header) == 0 || header[0] != formatVersion {
		return nil, errors.New("a stored delivery is damaged, or from a newer release")
	}
	var d Delivery
	if err := json.Unmarshal(header[1:], &d); err != nil {
		return nil, fmt.Errorf("a stored delivery is damaged: %w", err)
	}
	if len(data) > 0 {
		d.Data = data
	}
	return &d, nil
}

// JSON encodes one of our own plain structs, which cannot fail.
func JSON(value any) []byte {
	encoded, err := json.Marshal(value)
	if err != nil {
		panic(fmt.Sprintf("encoding %T: %v", value, err))
	}
	return encoded
}
