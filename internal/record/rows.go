package record

import (
	"encoding/json"
	"errors"
	"strings"
	"time"
)

// The tables of a node's store, with the key and the JSON value of their rows.
const (
	// Holds: <state id>/<hold name>, a Hold.
	Holds = "holds"
	// Names: <namespace>/<broker>/<name>, a Name.
	Names = "names"
	// Updates: the id of an update to a named state that has been applied, an Update. The first release wrote no value.
	Updates = "updates"
	// Joins: <namespace>/<trigger>/<digest of the workflow id>, a Join.
	Joins = "joins"
	// DeadLetters: an id that sorts by time, a DeadLetter.
	DeadLetters = "dead-letters"
	// Replicated: the ReplicaID of a delivery that is still this node's to finish. The value
	// is empty, or the id of the dead letter that it has become, or GuardDamaged.
	Replicated = "guards"
	// Replicas: the ReplicaID of another node's delivery, a Replica.
	Replicas = "replicas"
	// Shared: the id of a state that this node copies to the global store, no value.
	Shared = "shared"
	// Tails: the id of a state whose transfer was cut; the offset of its last, incomplete chunk (8 bytes), and that chunk.
	Tails = "tails"
	// Receipts: an id, a Receipt.
	Receipts = "receipts"
	// FollowedNames: a key of Names, a Followed.
	FollowedNames = "followed-names"
	// Settings: a name, a value as it is.
	Settings = "settings"
)

// GuardDamaged marks a delivery that its owner can no longer read, so that its replica takes over.
const GuardDamaged = "damaged"

// The tables of timers. A key is the due time and the key of the row that it is about.
const (
	GraceTimers      = "timers/grace"
	AskTimers        = "timers/ask"
	JoinTimers       = "timers/joins"
	DeadLetterTimers = "timers/dead-letters"
	UpdateTimers     = "timers/updates"
	ReplicaTimers    = "timers/replicas"
	GuardTimers      = "timers/guards"
	EvacuationTimers = "timers/move"
)

// Stage is what a delivery waits for. Each Trigger has a lane for each stage,
// so that nothing slow holds up anything else.
type Stage string

const (
	// CallStage calls the subscriber from this node.
	CallStage Stage = "call:"
	// JoinStage adds an event to its join. Behind slow calls it could miss the join's timeout.
	JoinStage Stage = "join:"
	// SendStage takes the state and the delivery to other nodes.
	SendStage Stage = "send:"
	// SinkStage posts a failed delivery to the dead-letter sink.
	SinkStage Stage = "sink:"
	// GlobalStage keeps the global store in step. Its one lane has no Trigger.
	GlobalStage Stage = "global:"
)

// Lane returns the name of a Trigger's lane for the stage.
func (s Stage) Lane(trigger string) string { return string(s) + trigger }

// SplitLane reverses Stage.Lane.
func SplitLane(name string) (s Stage, trigger string) {
	end := strings.IndexByte(name, ':') + 1
	return Stage(name[:end]), name[end:]
}

// HoldKey returns the key of a row of Holds.
func HoldKey(stateID, name string) string { return stateID + "/" + name }

// Name is the latest version of a named state that a node knows. The node owns the
// name if Ref.Node is itself, and else has a copy.
type Name struct {
	Ref
	// Previous is an older copy, which serves until all of Ref has arrived.
	Previous *Ref `json:"previous,omitempty"`
	// Adopted marks a copy that became the latest version when its home was removed.
	// If that node still passes its own version on, that one wins.
	Adopted bool `json:"adopted,omitempty"`
}

// Hold is a reason to keep a state. A state with no hold is freed.
//
// A hold with Until ends at that time. A hold with Ask ends when that node says
// that it no longer needs the state. Any other lasts until the part that took it ends it.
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
	// Offer is set if Ask was offered a delivery, and may or may not have taken it.
	// It names that delivery's own hold here. About is then the start of a name.
	Offer string `json:"offer,omitempty"`
	// Fork is set on a copy from which this node forwards the state to others for Ask.
	Fork bool `json:"fork,omitempty"`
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
	// Renewed is when the owner last sent it again.
	Renewed time.Time `json:"renewed,omitzero"`
	// Letter is set if the delivery is a dead letter, and Shown once this node has listed it in place of a silent owner.
	Letter *Letter `json:"letter,omitempty"`
	Shown  bool    `json:"shown,omitempty"`
}

// Letter is a dead letter without its delivery.
type Letter struct {
	ID      string    `json:"id"`
	Failure *Failure  `json:"failure"`
	At      time.Time `json:"at"`
	Until   time.Time `json:"until"`
}

// Shifted returns the letter by a clock that is so far ahead of its own. It returns nil for nil.
func (l *Letter) Shifted(ahead time.Duration) *Letter {
	if l == nil {
		return nil
	}
	return &Letter{ID: l.ID, Failure: l.Failure, At: l.At.Add(ahead), Until: l.Until.Add(ahead)}
}

// Receipt lists deliveries that one commit took from another node, so that a repeat is recognised.
type Receipt struct {
	From  string    `json:"from"`
	At    time.Time `json:"at"`
	Taken []Taken   `json:"taken"`
}

// Taken is a delivery's id, with its place in the sender's lane.
type Taken struct {
	ID      string `json:"id"`
	Trigger string `json:"trigger"`
	Seq     uint64 `json:"seq"`
}

// Followed is a named state that a node keeps up to date whenever it can, because its home is often out of reach.
type Followed struct {
	Until time.Time `json:"until"`
	// For is the node that it carries the name for, if any, and Via the last custodian that it asked.
	For string `json:"for,omitempty"`
	Via string `json:"via,omitempty"`
	// Absent says that the name had no version when last heard of. Those up to the serial Deleted are gone.
	Absent  bool  `json:"absent,omitempty"`
	Deleted int64 `json:"deleted,omitempty"`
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
