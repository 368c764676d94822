package record

import (
	"bytes"
	"encoding/base64"
	"slices"
	"strconv"
	"time"
)

// An event for several Triggers is stored once. Each of its deliveries has a slot, and
// is stored with the event's id and that slot in place of what they all share.
const (
	// Events: an id from Owner.NewID; an encoded Delivery with the shared fields.
	Events = "events"
	// EventSlots: a key of Events; one bit for each slot that is in use, from the lowest.
	EventSlots = "event-slots"
)

// Event is a row of Events. It is never changed.
type Event struct {
	ID     string
	shared *Delivery
}

// NewEvent returns the Event of a delivery and those like it.
func NewEvent(d *Delivery) *Event {
	return &Event{ID: OwnerOf(d.Broker).NewID(), shared: &Delivery{
		Broker: d.Broker, Attributes: d.Attributes, Headers: d.Headers, Data: d.Data, Reply: d.Reply,
		Hops: d.Hops, Grace: d.Grace, Started: d.Started, Target: d.Target, Routes: d.Routes,
	}}
}

// DecodeEvent reverses Event.Encode.
func DecodeEvent(id string, encoded []byte) (*Event, error) {
	shared, err := Decode(encoded)
	return &Event{ID: id, shared: shared}, err
}

// Encode returns the value of the event's row.
func (e *Event) Encode() []byte { return e.shared.Encode() }

// Slot is the place of one delivery in a stored event.
type Slot struct {
	Event string
	Index int
}

// Share has EncodeEntry leave out what d has in common with e.
func (d *Delivery) Share(e *Event, index int) { d.event, d.slot = e, index }

// Shared returns the event that d shares, or nil, and its slot there.
func (d *Delivery) Shared() (*Event, Slot) {
	if d.event == nil {
		return nil, Slot{}
	}
	return d.event, Slot{d.event.ID, d.slot}
}

const entryOpening = string(formatVersion) + `{"event":"`

// EncodeEntry is Encode for this node's own lanes, where a delivery may refer to its Event.
func (d *Delivery) EncodeEntry() []byte {
	if d.event == nil {
		return d.Encode()
	}
	rest, shared := *d, d.event.shared
	rest.Broker, rest.Attributes, rest.Headers, rest.Data, rest.Reply = "", nil, nil, nil, false
	if d.State == nil {
		// The lane says it. With a state it stays, for a check of the store to know that the state is needed.
		rest.Trigger = ""
	}
	usual := d.Hops == shared.Hops && d.Grace == shared.Grace && d.Started.Equal(shared.Started) && d.Target == shared.Target && d.Routes == shared.Routes
	if usual {
		rest.Hops, rest.Grace, rest.Started, rest.Target, rest.Routes = 0, 0, time.Time{}, "", ""
	}
	header := JSON(struct {
		Event string `json:"event"`
		// Own says that the fields which are usually those of the event are the entry's own.
		Own bool `json:"own,omitempty"`
		*Delivery
	}{Slot{d.event.ID, d.slot}.String(), !usual, &rest})
	return slices.Concat([]byte{formatVersion}, header, []byte{'\n'})
}

func (s Slot) String() string { return s.Event + "/" + strconv.Itoa(s.Index) }

func parseSlot(text []byte) (Slot, bool) {
	const mostSlots = 1 << 20
	id, number, _ := bytes.Cut(text, []byte{'/'})
	index, err := strconv.Atoi(string(number))
	return Slot{string(id), index}, err == nil && index >= 0 && index < mostSlots
}

// SlotOfEntry returns the slot of an entry that refers to an Event.
func SlotOfEntry(encoded []byte) (Slot, bool) {
	if !bytes.HasPrefix(encoded, []byte(entryOpening)) {
		return Slot{}, false
	}
	return parseSlot(textField(encoded, entryOpening))
}

// DecodeEntry reverses EncodeEntry, for an entry in a Trigger's lane that refers to e.
func (e *Event) DecodeEntry(trigger string, encoded []byte) (*Delivery, error) {
	d, err := Decode(encoded)
	if err != nil {
		return nil, err
	}
	slot, _ := SlotOfEntry(encoded)
	shared := e.shared
	d.Share(e, slot.Index)
	d.Broker, d.Trigger, d.Attributes, d.Headers, d.Data, d.Reply = shared.Broker, trigger, shared.Attributes, shared.Headers, shared.Data, shared.Reply
	if !bytes.HasPrefix(encoded[len(entryOpening)+len(slot.String()):], []byte(`","own":true`)) {
		d.Hops, d.Grace, d.Started, d.Target, d.Routes = shared.Hops, shared.Grace, shared.Started, shared.Target, shared.Routes
	}
	return d, nil
}

// dataOpening cannot come from a user: quotes in text are escaped, attributes have
// lower-case names, and the value of a header is a list.
const dataOpening = `"dataOf":"`

func (e *Event) dataField() []byte {
	return append(base64.StdEncoding.AppendEncode([]byte(`"data":"`), e.shared.Data), '"')
}

// ShareData puts a slot in place of the event's data in a row that has one of its
// deliveries as JSON. It reports false if the row has no such data, or has a slot already.
func (e *Event) ShareData(row []byte, slot Slot) ([]byte, bool) {
	before, after, found := bytes.Cut(row, e.dataField())
	if !found || bytes.Contains(row, []byte(dataOpening)) {
		return row, false
	}
	return slices.Concat(before, []byte(dataOpening+slot.String()+`"`), after), true
}

// SlotOfRow returns the slot that ShareData has put in a row of the table.
func SlotOfRow(table string, row []byte) (Slot, bool) {
	if !SharesData(table) {
		return Slot{}, false
	}
	return parseSlot(textField(row, dataOpening))
}

// SharesData reports whether a table's rows may be from ShareData.
func SharesData(table string) bool { return table == DeadLetters || table == Joins }

// RestoreData reverses ShareData.
func (e *Event) RestoreData(row []byte, slot Slot) []byte {
	return bytes.Replace(row, []byte(dataOpening+slot.String()+`"`), e.dataField(), 1)
}
