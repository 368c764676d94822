package history

import (
	"time"

	"databelt.dev/databelt/internal/activity"
)

// Tally sums up a workflow. Each node's stands alone, as a delivery that is
// forwarded ends there, so the tallies of all nodes can be added.
type Tally struct {
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Type is that of the first event.
	Type   string `json:"type,omitempty"`
	Events int    `json:"events"`
	// Open deliveries are still under way, Dead ones are dead letters, Abandoned
	// ones ended without success, and Unknown ones outlasted the record.
	Open      int `json:"open"`
	Delivered int `json:"delivered"`
	Dead      int `json:"dead"`
	Abandoned int `json:"abandoned"`
	Unknown   int `json:"unknown"`
	// Expired deliveries were dropped for their age, as their Trigger asks.
	Expired int `json:"expired,omitempty"`
	// Unaccounted has, by node, the deliveries that were forwarded to it less those
	// that it recorded. What is left when all tallies are added has no known end.
	Unaccounted map[string]int `json:"unaccounted,omitempty"`
	Misses      int            `json:"sloMisses"`
	// Moved is the bytes of states that went between nodes.
	Moved int64 `json:"movedBytes"`
}

// Add adds another node's tally.
func (t *Tally) Add(other Tally) {
	if !other.Start.IsZero() && (t.Start.IsZero() || other.Start.Before(t.Start)) {
		t.Start, t.Type = other.Start, other.Type
	}
	if other.End.After(t.End) {
		t.End = other.End
	}
	t.Events += other.Events
	t.Open += other.Open
	t.Delivered += other.Delivered
	t.Dead += other.Dead
	t.Abandoned += other.Abandoned
	t.Expired += other.Expired
	t.Unknown += other.Unknown
	t.Misses += other.Misses
	t.Moved += other.Moved
	for node, count := range other.Unaccounted {
		t.account(node, count)
	}
}

func (t *Tally) account(node string, count int) {
	if t.Unaccounted == nil {
		t.Unaccounted = map[string]int{}
	}
	if t.Unaccounted[node] += count; t.Unaccounted[node] == 0 {
		delete(t.Unaccounted, node)
	}
}

func (t Tally) lostTrack() bool {
	for _, count := range t.Unaccounted {
		if count > 0 {
			return true
		}
	}
	return t.Unknown > 0
}

// Status says in one word how the workflow stands.
func (t Tally) Status() string {
	switch {
	case t.Open > 0:
		return "running"
	case t.Dead+t.Abandoned > 0:
		return "failed"
	case t.lostTrack():
		return "unknown"
	case t.Expired > 0:
		return "expired"
	case t.Delivered > 0:
		return "done"
	case t.Events > 0:
		return "unmatched"
	}
	return "unknown"
}

// Count sums up one node's entries, which are in order. Its record is whole from since.
func Count(node string, entries []Entry, since time.Time) Tally {
	type delivery struct{ trigger, event string }
	var t Tally
	last := map[delivery]*Entry{}
	for i := range entries {
		e := &entries[i]
		d, join := delivery{e.Trigger, e.Event}, delivery{trigger: e.Trigger}
		began := e.At
		switch e.Kind {
		case activity.Freed:
			continue
		case activity.Accepted:
			t.Events, began = t.Events+1, e.At.Add(-e.Took)
			if e.Detail != "" {
				// To publish a named state is all that some events are for.
				t.Delivered++
			}
		case activity.Transferred, activity.Fetched:
			t.Moved += e.Size
		case activity.HandedOff:
			if e.SLO > 0 && e.Took > e.SLO {
				t.Misses++
			}
		case activity.Joined:
			// The parts wait as one, and the last to come carries the call.
			delete(last, d)
			delete(last, join)
			if e.Detail != "" {
				d = join
			}
			last[d] = e
		case activity.DeadLettered, activity.Finished:
			if e.Detail != activity.RepeatedPart {
				delete(last, join)
			}
			last[d] = e
		case activity.Expired:
			// An event that expires on its way to a join leaves the parts there waiting.
			if waiting := last[join]; waiting != nil && waiting.Event == e.Event {
				delete(last, join)
			}
			last[d] = e
		case activity.Received:
			t.account(node, -1)
			last[d] = e
		case activity.Elected, activity.Replayed, activity.Waiting, activity.Attempted, activity.Fused, activity.Forwarded:
			last[d] = e
		}
		if e.Type != "" {
			t.Add(Tally{Start: began, Type: e.Type})
		}
		t.End = e.At
	}
	for _, e := range last {
		t.settle(e, since)
	}
	return t
}

// settle counts a delivery by the last that is known of it.
func (t *Tally) settle(e *Entry, since time.Time) {
	switch {
	case e.Kind == activity.Forwarded:
		t.account(e.Peer, 1)
	case e.Kind == activity.DeadLettered:
		t.Dead++
	case e.Kind == activity.Expired:
		t.Expired++
	case e.Kind == activity.Finished && e.Detail != "" && e.Detail != activity.RepeatedPart:
		t.Abandoned++
	case e.Kind == activity.Finished, e.Kind == activity.Fused && e.Status/100 == 2:
		t.Delivered++
	case e.At.Before(since):
		t.Unknown++
	default:
		t.Open++
	}
}
