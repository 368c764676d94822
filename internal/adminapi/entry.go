package adminapi

import (
	"cmp"
	"fmt"
	"strings"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/units"
)

var kindNames = map[activity.Kind]string{
	activity.Accepted: "accepted", activity.Elected: "elected", activity.Transferred: "transferred", activity.Fetched: "fetched",
	activity.Forwarded: "forwarded", activity.Received: "received", activity.Waiting: "waiting", activity.Attempted: "attempted",
	activity.Fused: "fused", activity.Read: "read", activity.HandedOff: "handed-off", activity.Published: "published",
	activity.Joined: "joined", activity.Finished: "finished", activity.DeadLettered: "dead-lettered", activity.Replayed: "replayed",
	activity.Stored: "stored", activity.Freed: "freed", activity.Unread: "unread", activity.Expired: "expired",
}

// EntryOf describes a note of a node.
func EntryOf(node string, what *activity.Note) Entry {
	return Entry{
		At: what.At.UTC(), Node: node, Kind: kindNames[what.Kind], Text: inWords(what),
		Broker: what.Broker, Trigger: what.Trigger, Event: what.Event, Type: what.Type,
		Peer: what.Peer, Key: what.Key, Detail: what.Detail, Size: what.Size, Attempt: what.Attempt, Status: what.Status,
		Seconds: what.Took.Seconds(), SLOSeconds: what.SLO.Seconds(),
	}
}

// ShortName leaves the default namespace out of namespace/name.
func ShortName(id string) string { return strings.TrimPrefix(id, "default/") }

// optional returns text after its prefix, or nothing if there is no text.
func optional(prefix, text string) string {
	if text == "" {
		return ""
	}
	return prefix + text
}

func inWords(what *activity.Note) string {
	size, took := units.FormatSize(what.Size), units.FormatDuration(what.Took)
	switch what.Kind {
	case activity.Accepted:
		text := what.Type + ", id " + what.Event
		if what.Size > 0 {
			text += ", " + size
		}
		if what.Key != "" {
			text += " as " + cmp.Or(optional("the named state ", what.Detail), "a state")
		}
		if what.Trigger != "" {
			return "reply " + text
		}
		return text + optional(", from ", what.Attributes.Get("source")) + optional(", subject ", what.Attributes.Get("subject"))
	case activity.Elected:
		text := "matched; " + what.Peer + " delivers" + optional(": ", what.Detail)
		if what.Took > 0 {
			text += " (expected handoff " + took + ")"
		}
		return text
	case activity.Transferred:
		return size + " to " + what.Peer + " in " + took + optional(", then failed: ", what.Detail)
	case activity.Fetched:
		return size + " from " + cmp.Or(what.Peer, "the global store") + " in " + took + optional(", then failed: ", what.Detail)
	case activity.Forwarded:
		return "to " + what.Peer
	case activity.Received:
		return "from " + what.Peer
	case activity.Attempted:
		return fmt.Sprintf("call %d took %s: %s", what.Attempt, took, cmp.Or(what.Detail, fmt.Sprint(what.Status)))
	case activity.Fused:
		return fmt.Sprintf("ran inside the call to %s: %d", ShortName(what.Detail), what.Status)
	case activity.Read:
		return size + optional(" of ", what.Detail) + " in " + took
	case activity.HandedOff:
		return handoffInWords(what)
	case activity.Published:
		return "a new version of " + what.Detail + ", " + size
	case activity.Joined:
		return cmp.Or(optional("still waits for ", what.Detail), "all parts are here")
	case activity.Finished:
		return cmp.Or(what.Detail, "delivered")
	case activity.Expired:
		return "dropped at the age of " + units.FormatDuration(what.Waited) + optional(": ", what.Detail)
	case activity.Replayed:
		return "dead letter " + what.Detail
	case activity.Stored:
		return size + " in " + took
	case activity.Freed:
		return what.Key
	case activity.Unread:
		return "acknowledged without reading the state; if the function expects the bytes, set databelt.dev/payload: data"
	}
	return what.Detail
}

func handoffInWords(what *activity.Note) string {
	text, slo := "in "+units.FormatDuration(what.Took), units.FormatDuration(what.SLO)
	switch {
	case what.SLO == 0:
		return text
	case what.Took > what.SLO:
		return text + ", which misses the SLO of " + slo
	}
	return text + ", within the SLO of " + slo
}
