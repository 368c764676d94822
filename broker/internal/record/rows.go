package record

import (
	"encoding/json"
	"errors"
	"time"
)

// The tables of a node's store, with the key and the JSON value of their rows.
const (
	// Holds: <state id>/<hold name>, a Hold.
	Holds = "holds"
	// Names: <namespace>/<broker>/<name>, a Ref. On the name's home it is the
	// latest version, and elsewhere the last one seen.
	Names = "names"
	// Updates: the id of an update to a named state that has been applied, no value.
	Updates = "updates"
	// Joins: <namespace>/<trigger>/<digest of the workflow id>, a Join.
	Joins = "joins"
	// DeadLetters: an id that sorts by time, a DeadLetter.
	DeadLetters = "dead-letters"
	// Guards: a Delivery.Guard that is still this node's to finish, no value.
	Guards = "guards"
	// Replicas: another node's Delivery.Guard, a Replica.
	Replicas = "replicas"
	// Shared: the id of a state that this node copies to the global store, no value.
	Shared = "shared"
	// Settings: a name, a value as it is.
	Settings = "settings"
)

// Hold is a reason to keep a state. A state with no hold is freed.
//
// A hold is of one of three sorts. One with neither Until nor Ask lasts until
// its owner on this node ends it. One with Until is in its grace time. One with
// Ask lasts while another node needs the state: asking, in place of being told,
// frees it also when that node has lost its store or a message.
type Hold struct {
	Ref Ref `json:"ref"`
	// For says, to people, what the state is waiting for.
	For   string    `json:"for,omitempty"`
	Until time.Time `json:"until,omitzero"`
	Ask   string    `json:"ask,omitempty"`
	// About is the hold to ask about. Empty means any need that Ask has for a
	// copy on this node.
	About string        `json:"about,omitempty"`
	Since time.Time     `json:"since,omitzero"`
	Grace time.Duration `json:"grace,omitempty"`
	// Name is the row of Names that points to this copy of another node's named state.
	Name string `json:"name,omitempty"`
}

// Join is the parts of one workflow that have arrived for one Trigger.
type Join struct {
	Parts []*Delivery `json:"parts,omitempty"`
	// Done marks a completed join, kept so that late duplicates are recognised.
	Done bool `json:"done,omitempty"`
	// Deadline is when it times out or, if Done, is forgotten.
	Deadline time.Time `json:"deadline"`
}

// DeadLetter is a delivery that was given up and that no sink took.
type DeadLetter struct {
	Delivery *Delivery `json:"delivery"`
	At       time.Time `json:"at"`
	Until    time.Time `json:"until"`
}

// Replica is a delivery that this node takes over if its owner loses it.
type Replica struct {
	Delivery *Delivery `json:"delivery"`
	Owner    string    `json:"owner"`
	// Run is the run of the owner's store that took the delivery.
	Run   string    `json:"run"`
	Since time.Time `json:"since"`
}

// UnmarshalJSON refuses a dead letter with no delivery.
func (l *DeadLetter) UnmarshalJSON(encoded []byte) error {
	type plain DeadLetter
	return decodeWithDelivery(encoded, (*plain)(l), &l.Delivery)
}

// UnmarshalJSON refuses a replica with no delivery.
func (r *Replica) UnmarshalJSON(encoded []byte) error {
	type plain Replica
	return decodeWithDelivery(encoded, (*plain)(r), &r.Delivery)
}

// decodeWithDelivery decodes a row whose delivery field must be filled. A changed
// letter in that field's name leaves valid JSON that lacks it.
func decodeWithDelivery(encoded []byte, row any, delivery **Delivery) error {
	err := json.Unmarshal(encoded, row)
	if err == nil && *delivery == nil {
		return errors.New("it has no delivery")
	}
	return err
}
