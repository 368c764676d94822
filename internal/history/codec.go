package history

import (
	"encoding/binary"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/redact"
)

// The bounds keep any record well inside one segment.
const (
	maxName       = 640
	maxText       = 1024
	maxAttributes = 4096
)

// A record is its length, the workflow, the event id, and then the rest. It
// never leaves the process, so it has no version.
type record []byte

func appendText(to []byte, text string) []byte {
	return append(binary.AppendUvarint(to, uint64(len(text))), text...)
}

func encode(to []byte, what *activity.Note, explainer int64) []byte {
	to = append(to, 0, 0)
	for _, name := range [...]string{what.Workflow, what.Event, what.Type, what.Broker, what.Trigger, what.Peer} {
		to = appendText(to, redact.Clip(name, maxName))
	}
	to = appendText(to, redact.Clip(what.Key, maxText))
	to = appendText(to, redact.Clip(redact.Secrets(what.Detail), maxText))
	for _, number := range [...]int64{
		int64(what.Kind), what.At.UnixNano(), what.Size, int64(what.Attempt), int64(what.Status),
		int64(what.Took), int64(what.Waited), int64(what.SLO), explainer,
	} {
		to = binary.AppendVarint(to, number)
	}
	altered, room := byte(0), maxAttributes
	for _, attribute := range what.Attributes {
		value := redact.Clip(redact.Secrets(attribute.Value), maxText)
		if value != attribute.Value && attribute.Name != "dataref" {
			altered = 1
		}
		if size := len(attribute.Name) + len(value) + 5; size <= room {
			to, room = appendText(appendText(append(to, byte(attribute.Kind)), attribute.Name), value), room-size
		} else {
			altered = 1
		}
	}
	to = append(to, altered)
	binary.LittleEndian.PutUint16(to, uint16(len(to)))
	return to
}

// split appends the records of a segment, oldest first.
func split(records []record, segment []byte) []record {
	for len(segment) > 0 {
		size := binary.LittleEndian.Uint16(segment)
		records, segment = append(records, segment[2:size]), segment[size:]
	}
	return records
}

func (r *record) bytes() []byte {
	size, width := binary.Uvarint(*r)
	text := (*r)[width:][:size]
	*r = (*r)[width+int(size):]
	return text
}

func (r *record) number() int64 {
	number, width := binary.Varint(*r)
	*r = (*r)[width:]
	return number
}

func ids(r record) (workflow, event []byte) { return r.bytes(), r.bytes() }

// Entry is a note as it was recorded. It has neither Node nor Filters.
type Entry struct {
	activity.Note
	// Altered says that Attributes were shortened or redacted.
	Altered   bool
	explainer int64
}

func decode(r record) Entry {
	var e Entry
	for _, text := range [...]*string{&e.Workflow, &e.Event, &e.Type, &e.Broker, &e.Trigger, &e.Peer, &e.Key, &e.Detail} {
		*text = string(r.bytes())
	}
	e.Kind, e.At, e.Size = activity.Kind(r.number()), time.Unix(0, r.number()), r.number()
	e.Attempt, e.Status = int(r.number()), int(r.number())
	e.Took, e.Waited, e.SLO = time.Duration(r.number()), time.Duration(r.number()), time.Duration(r.number())
	e.explainer = r.number()
	for len(r) > 1 {
		kind := event.Kind(r[0])
		r = r[1:]
		e.Attributes = append(e.Attributes, event.Attribute{Kind: kind, Name: string(r.bytes()), Value: string(r.bytes())})
	}
	e.Altered = r[0] == 1
	return e
}
