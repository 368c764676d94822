// Package history keeps a node's latest notes in a fixed amount of memory. It
// holds no payload and no secret, and does no I/O.
package history

import (
	"bytes"
	"slices"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/redact"
)

// History is safe for concurrent use.
type History struct {
	// Setbacks have a ring of their own, so that healthy traffic does not push them out.
	routine, setbacks *ring
	began             time.Time
	explainers        explainers
	flights           flights
}

// New returns a History that grows to about size bytes.
func New(size int64) *History {
	return &History{routine: newRing(size - size/4), setbacks: newRing(size / 4), began: time.Now()}
}

// Observe records a note.
func (h *History) Observe(what *activity.Note) {
	var explainer int64
	switch what.Kind {
	case activity.Accepted:
		explainer = h.explainers.idOf(what.Broker, what.Filters)
	case activity.Sending:
		h.flights.begin(what)
		return
	case activity.Transferred, activity.Fetched:
		h.flights.end(what)
	}
	into := h.routine
	if isSetback(what) {
		into = h.setbacks
	}
	var room [1024]byte
	into.add(encode(room[:0], what, explainer), what.At.UnixNano())
}

func isSetback(what *activity.Note) bool {
	switch what.Kind {
	case activity.Waiting, activity.DeadLettered, activity.Replayed, activity.Expired:
		return true
	case activity.Attempted, activity.Finished, activity.Transferred, activity.Fetched:
		return what.Detail != ""
	}
	return false
}

// Since returns the time from which the record is whole.
func (h *History) Since() time.Time {
	return slices.MaxFunc([]time.Time{h.began, h.routine.horizon(), h.setbacks.horizon()}, time.Time.Compare)
}

// scan visits the records of a ring from the newest, skipping the segments that cannot have the text.
func scan(r *ring, text string, visit func(record) bool) {
	var records []record
	wanted := []byte(text)
	for segment := range r.backward {
		if !bytes.Contains(segment, wanted) {
			continue
		}
		records = split(records[:0], segment)
		for _, one := range slices.Backward(records) {
			if !visit(one) {
				return
			}
		}
	}
}

func inOrder(newestFirst []Entry) []Entry {
	slices.Reverse(newestFirst)
	slices.SortStableFunc(newestFirst, func(a, b Entry) int { return a.At.Compare(b.At) })
	return newestFirst
}

// Workflow returns a workflow's entries in order, and whether it left any out.
// It takes the newest limit, and as many again of one event's.
func (h *History) Workflow(id, event string, limit int) (entries []Entry, cut bool) {
	id, event = redact.Clip(id, maxName), redact.Clip(event, maxName)
	ofEvent := 0
	for i, r := range []*ring{h.setbacks, h.routine} {
		// Setbacks leave half the room to the rest.
		room := limit / (2 - i)
		scan(r, id, func(one record) bool {
			switch itsWorkflow, itsEvent := ids(one); {
			case string(itsWorkflow) != id:
			case event != "" && string(itsEvent) == event && ofEvent < limit:
				entries, ofEvent = append(entries, decode(one)), ofEvent+1
			case len(entries)-ofEvent < room:
				entries = append(entries, decode(one))
			default:
				cut = true
			}
			return true
		})
	}
	return inOrder(entries), cut
}

// Workflows returns the newest limit entries of each of several workflows, in order.
func (h *History) Workflows(wanted []string, limit int) map[string][]Entry {
	found := make(map[string][]Entry, len(wanted))
	for _, id := range wanted {
		found[id] = nil
	}
	for i, r := range []*ring{h.setbacks, h.routine} {
		scan(r, "", func(one record) bool {
			workflow, _ := ids(one)
			if entries, isWanted := found[string(workflow)]; isWanted && len(entries) < limit/(2-i) {
				found[string(workflow)] = append(entries, decode(one))
			}
			return true
		})
	}
	for _, entries := range found {
		inOrder(entries)
	}
	return found
}

// Sighting says when a workflow was last noted.
type Sighting struct {
	Workflow string    `json:"workflow"`
	At       time.Time `json:"at"`
}

// WithEvent returns up to limit workflows that have an event of that id, the newest first.
func (h *History) WithEvent(id string, limit int) []Sighting {
	id = redact.Clip(id, maxName)
	return h.sight(id, limit, func(one record) bool {
		_, event := ids(one)
		return string(event) == id
	})
}

// Recent returns the limit workflows that last made progress or had a setback, the newest first.
func (h *History) Recent(limit int) []Sighting {
	// A state that is freed, long after, does not make its workflow recent.
	return h.sight("", limit, func(one record) bool {
		_, event := ids(one)
		return len(event) > 0
	})
}

func (h *History) sight(text string, limit int, matches func(record) bool) []Sighting {
	var sightings []Sighting
	for _, r := range []*ring{h.routine, h.setbacks} {
		seen := map[string]bool{}
		scan(r, text, func(one record) bool {
			if workflow, _ := ids(one); len(workflow) > 0 && !seen[string(workflow)] && matches(one) {
				e := decode(one)
				seen[e.Workflow], sightings = true, append(sightings, Sighting{e.Workflow, e.At})
			}
			return len(seen) < limit
		})
	}
	return Newest(sightings, limit)
}

// Newest returns the last sighting of each of the limit workflows that were seen last.
func Newest(sightings []Sighting, limit int) []Sighting {
	slices.SortStableFunc(sightings, func(a, b Sighting) int { return b.At.Compare(a.At) })
	seen := map[string]bool{}
	sightings = slices.DeleteFunc(sightings, func(s Sighting) bool {
		repeated := seen[s.Workflow]
		seen[s.Workflow] = true
		return repeated
	})
	return sightings[:min(len(sightings), limit)]
}
