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
	case Holds:
		return nil, json.Unmarshal(r.Value, new(Hold))
	case Names:
		return nil, json.Unmarshal(r.Value, new(Name))
	case Receipts:
		return nil, json.Unmarshal(r.Value, new(Receipt))
	case FollowedNames:
		return nil, json.Unmarshal(r.Value, new(Followed))
	}
	return nil, nil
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

// Identify looks for the fields as text, since a damaged record may be no JSON any more.
func Identify(value []byte) Identity {
	find := func(field *regexp.Regexp) (text string) {
		if match := field.FindSubmatch(value); match != nil && json.Unmarshal(match[1], &text) != nil {
			return string(match[1])
		}
		return text
	}
	return Identity{Event: find(idField), Source: find(sourceField), Workflow: find(flowField), Trigger: find(triggerField)}
}

// String is empty if nothing is known.
func (i Identity) String() string {
	var parts []string
	for _, field := range [][2]string{{"event", i.Event}, {"source", i.Source}, {"workflow", i.Workflow}, {"Trigger", i.Trigger}} {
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
