package record

import (
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"databelt.dev/databelt/internal/queue"
)

// ErrChecksum is what Inspect says of a record that fails its checksum.
var ErrChecksum = errors.New("it fails its checksum")

// Inspect decodes a record as its lane or table requires, and returns the deliveries in it.
// A table that it does not know may hold any value.
func Inspect(r queue.Record) ([]*Delivery, error) {
	if _, damaged := queue.Damaged(r.Value); damaged {
		return nil, ErrChecksum
	}
	if r.IsEntry() {
		d, err := Decode(r.Value)
		if err != nil {
			return nil, err
		}
		return []*Delivery{d}, nil
	}
	switch r.In {
	case DeadLetters:
		return inspectRow(r.Value, func(l *DeadLetter) []*Delivery { return []*Delivery{l.Delivery} })
	case Replicas:
		return inspectRow(r.Value, func(r *Replica) []*Delivery { return []*Delivery{r.Delivery} })
	case Joins:
		return inspectRow(r.Value, func(j *Join) []*Delivery { return j.Parts })
	case Events:
		_, err := Decode(r.Value)
		return nil, err
	case Dedupe:
		return nil, json.Unmarshal(r.Value, new(Seen))
	case Holds:
		return nil, json.Unmarshal(r.Value, new(Hold))
	case Names:
		return nil, json.Unmarshal(r.Value, new(Name))
	case NameVersions:
		return nil, json.Unmarshal(r.Value, new(NameVersion))
	case NameTerms:
		return nil, json.Unmarshal(r.Value, new(NameTerm))
	case Receipts:
		return nil, json.Unmarshal(r.Value, new(Receipt))
	case FollowedNames:
		return nil, json.Unmarshal(r.Value, new(Followed))
	}
	return nil, nil
}

// SlotOf returns the slot of a record that refers to an Event. The record may be damaged.
func SlotOf(r queue.Record) (Slot, bool) {
	if !r.IsEntry() {
		return SlotOfRow(r.In, r.Value)
	}
	if _, damaged := queue.Damaged(r.Value); damaged {
		return parseSlot(textField(r.Value, entryOpening))
	}
	return SlotOfEntry(r.Value)
}

// Unshare returns the value that a record would have if it shared nothing with the event in this row of Events.
func Unshare(r queue.Record, slot Slot, row []byte) ([]byte, error) {
	e, err := DecodeEvent(slot.Event, row)
	if err != nil {
		return nil, fmt.Errorf("its event, row %q of table %q, is damaged or lost", slot.Event, Events)
	}
	if !r.IsEntry() {
		return e.RestoreData(r.Value, slot), nil
	}
	_, trigger := SplitLane(r.In)
	d, err := e.DecodeEntry(trigger, r.Value)
	if err != nil {
		return nil, err
	}
	return d.Encode(), nil
}

func inspectRow[T any](value []byte, deliveries func(*T) []*Delivery) ([]*Delivery, error) {
	var row T
	if err := json.Unmarshal(value, &row); err != nil {
		return nil, err
	}
	return deliveries(&row), nil
}

// Identity is what can still be read of the event in a record. Any field may be empty, or itself damaged.
type Identity struct {
	Event    string `json:"event,omitempty"`
	Source   string `json:"source,omitempty"`
	Workflow string `json:"workflow,omitempty"`
	Trigger  string `json:"trigger,omitempty"`
	// Name is set, in place of the others, for a named state.
	Name string `json:"name,omitempty"`
}

// IdentityOf returns the Identity of a delivery that is whole.
func IdentityOf(d *Delivery) Identity {
	return Identity{Event: d.Attributes.Get("id"), Source: d.Attributes.Get("source"), Workflow: d.Workflow(), Trigger: d.Trigger}
}

const jsonString = `("(?:[^"\\]|\\.)*")`

var (
	triggerField = regexp.MustCompile(`"trigger":` + jsonString)
	idField      = attributeField("id")
	sourceField  = attributeField("source")
	flowField    = attributeField("workflowid")
)

func attributeField(name string) *regexp.Regexp {
	return regexp.MustCompile(`"n":"` + name + `","v":` + jsonString)
}

// find looks for a field as text, since a damaged record may be no JSON any more.
func find(field *regexp.Regexp, value []byte) (text string) {
	if match := field.FindSubmatch(value); match != nil && json.Unmarshal(match[1], &text) != nil {
		return string(match[1])
	}
	return text
}

// Identify reads what it can from a stored value, which may be damaged.
func Identify(value []byte) Identity {
	return Identity{Event: find(idField, value), Source: find(sourceField, value), Workflow: find(flowField, value), Trigger: find(triggerField, value)}
}

// Places returns lanes and tables that a stored value may belong to, for a repair that has lost their names.
func Places(value []byte) []string {
	places := []string{
		Holds, Names, Updates, Joins, DeadLetters, Replicated, Replicas, Shared, Tails, Receipts, FollowedNames, Settings,
		Events, EventSlots, Staged, Dedupe, DedupeTimers, NameVersions, NameTerms, NameVersionTimers, GuardTimers,
		GraceTimers, AskTimers, JoinTimers, DeadLetterTimers, UpdateTimers, ReplicaTimers, EvacuationTimers, GlobalStage.Lane(""),
	}
	if trigger := find(triggerField, value); trigger != "" {
		return append([]string{CallStage.Lane(trigger), SendStage.Lane(trigger), JoinStage.Lane(trigger), SinkStage.Lane(trigger)}, places...)
	}
	return places
}

// String is empty if nothing is known.
func (i Identity) String() string {
	var parts []string
	for _, field := range [][2]string{{"event", i.Event}, {"source", i.Source}, {"workflow", i.Workflow}, {"Trigger", i.Trigger}, {"named state", i.Name}} {
		if field[1] != "" {
			parts = append(parts, fmt.Sprintf("%s %q", field[0], field[1]))
		}
	}
	return strings.Join(parts, ", ")
}

// Describe says, for people, which event a stored value is about. The value may be damaged.
func Describe(value []byte) string {
	if text := Identify(value).String(); text != "" {
		return text
	}
	remains, _ := queue.Damaged(value)
	return fmt.Sprintf("%d bytes in which no event can be recognised", len(remains))
}
