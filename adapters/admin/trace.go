package admin

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/redact"
)

const (
	// maxEntries is how much of one workflow a node returns.
	maxEntries = 2000
	// maxExplained bounds the events whose filters are run again, and maxUnmatched the reasons for each.
	maxExplained = 100
	maxUnmatched = 20
	maxSightings = 10
)

// recordRequest asks for the entries of Workflow and, failing any, for the workflows that have Event.
type recordRequest struct {
	Workflow string `json:"workflow"`
	Event    string `json:"event"`
}

type recordAnswer struct {
	Entries   []adminapi.Entry   `json:"entries"`
	Tally     history.Tally      `json:"tally"`
	Sightings []history.Sighting `json:"sightings,omitempty"`
	Since     time.Time          `json:"since"`
	Cut       bool               `json:"cut,omitempty"`
}

func (s *Server) serveTrace(r *http.Request) (any, error) {
	ctx, id, hosts := r.Context(), r.PathValue("id"), s.hosts()
	if id == "" {
		return nil, refuse(http.StatusBadRequest, "give a workflow id or an event id")
	}
	answers, unreachable := gather(ctx, s, hosts, opRecord, patience, recordRequest{id, id})
	if trace := assemble(id, hosts, answers, unreachable); len(trace.Entries) > 0 {
		return trace, nil
	}
	var sightings []history.Sighting
	for _, answer := range answers {
		sightings = append(sightings, answer.Sightings...)
	}
	hosts = without(hosts, unreachable)
	if sightings = history.Newest(sightings, maxSightings); len(sightings) == 0 {
		return s.traceDeadLetters(ctx, id, hosts, unreachable)
	}
	workflow := sightings[0].Workflow
	answers, lost := gather(ctx, s, hosts, opRecord, patience, recordRequest{workflow, id})
	trace := assemble(workflow, hosts, answers, append(unreachable, lost...))
	trace.Event = id
	for _, older := range sightings[1:] {
		trace.Others = append(trace.Others, older.Workflow)
	}
	return trace, nil
}

func assemble(workflow string, hosts []string, answers []recordAnswer, unreachable []adminapi.Unreachable) adminapi.Trace {
	trace := adminapi.Trace{Run: adminapi.Run{Workflow: workflow}, Entries: []adminapi.Entry{}, Unreachable: unreachable}
	involved := map[string]bool{}
	for _, answer := range answers {
		trace.Add(answer.Tally)
		trace.Entries = append(trace.Entries, answer.Entries...)
	}
	slices.SortStableFunc(trace.Entries, func(a, b adminapi.Entry) int { return a.At.Compare(b.At) })
	hasStart := false
	for _, e := range trace.Entries {
		involved[e.Node], involved[e.Peer] = true, true
		hasStart = hasStart || e.Kind == "accepted" && e.Trigger == ""
	}
	for i, answer := range answers {
		switch host := hosts[i]; {
		case !involved[host]:
		case answer.Cut:
			trace.Gaps = append(trace.Gaps, "node "+host+" has more entries than are shown; these are the newest")
		case answer.Since.After(trace.Start):
			trace.Gaps = append(trace.Gaps, fmt.Sprintf("the record on node %s is whole only from %s", host, answer.Since.UTC().Format(time.RFC3339)))
		}
	}
	if !hasStart && len(trace.Gaps) == 0 {
		trace.Gaps = []string{"no node within reach has a record of how the workflow began"}
	}
	trace.Status = trace.Tally.Status()
	return trace
}

// traceDeadLetters finds a workflow that the record has lost, as after a restart, among the dead letters.
func (s *Server) traceDeadLetters(ctx context.Context, id string, hosts []string, unreachable []adminapi.Unreachable) (any, error) {
	found := s.deadLetters(ctx, hosts, listRequest{Limit: maxPage, Concerning: id})
	unreachable = append(unreachable, found.Unreachable...)
	if len(found.DeadLetters) == 0 {
		refusal := refuse(http.StatusNotFound,
			"no workflow or event %q is on record; it was never accepted, or is older than the nodes' last start or their --history-size", id)
		refusal.Unreachable = unreachable
		return nil, refusal
	}
	first := found.DeadLetters[0]
	trace := adminapi.Trace{Unreachable: unreachable, Gaps: []string{"only the workflow's dead letters are left on record"}}
	if trace.Workflow = first.Workflow; first.Workflow != id {
		trace.Event = id
	}
	for _, d := range found.DeadLetters {
		if d.Workflow == trace.Workflow {
			trace.Add(history.Tally{Start: d.At, End: d.At, Type: d.Type, Dead: 1})
			trace.Entries = append(trace.Entries, adminapi.EntryOf(d.Node, &activity.Note{
				Kind: activity.DeadLettered, At: d.At, Broker: d.Broker, Trigger: d.Trigger, Event: d.Event, Type: d.Type,
				Attempt: d.Attempts, Status: d.Status, Detail: d.Reason,
			}))
		}
	}
	trace.Status = trace.Tally.Status()
	return trace, nil
}

func (s *Server) ownRecord(_ context.Context, _ string, request recordRequest) (recordAnswer, error) {
	record := s.config.History
	entries, cut := record.Workflow(request.Workflow, request.Event, maxEntries)
	answer := recordAnswer{Since: record.Since(), Cut: cut}
	answer.Tally = history.Count(s.config.Name, entries, answer.Since)
	if len(entries) == 0 {
		answer.Sightings = record.WithEvent(request.Event, maxSightings)
	}
	explained, room := 0, peering.MaxMessage
	for _, e := range slices.Backward(entries) {
		entry := adminapi.EntryOf(s.config.Name, &e.Note)
		if e.Kind == activity.Accepted && (explained < maxExplained || e.Event == request.Event && explained < 2*maxExplained) {
			explained++
			s.explain(&entry, e, entries)
		}
		if room -= encodedSize(entry); room < 64<<10 {
			answer.Cut = true
			break
		}
		answer.Entries = append(answer.Entries, entry)
	}
	slices.Reverse(answer.Entries)
	return answer, nil
}

// explain adds why an event matched no more Triggers than it did.
func (s *Server) explain(entry *adminapi.Entry, accepted history.Entry, all []history.Entry) {
	reasons := s.config.History.Unmatched(accepted)
	matched := accepted.Detail != ""
	for _, e := range all {
		if (e.Kind == activity.Elected || e.Kind == activity.Fused || e.Kind == activity.DeadLettered) && e.Event == accepted.Event && e.At.Equal(accepted.At) {
			matched = true
			delete(reasons, e.Trigger)
		}
	}
	if !matched {
		entry.Text += "; no Trigger takes it"
	}
	entry.Taken = matched
	triggers := slices.Sorted(maps.Keys(reasons))
	entry.MoreUnmatched = max(len(triggers)-maxUnmatched, 0)
	entry.Unmatched = map[string]string{}
	for _, trigger := range triggers[:len(triggers)-entry.MoreUnmatched] {
		reason := redact.Clip(reasons[trigger], maxReason)
		if accepted.Altered {
			reason += " (judged on attributes that were shortened or redacted for the record)"
		}
		entry.Unmatched[trigger] = reason
	}
}

func encodedSize(entry adminapi.Entry) int {
	// An Entry has nothing that JSON cannot encode.
	encoded, _ := json.Marshal(entry)
	return len(encoded) + 1
}
