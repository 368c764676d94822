package broker

import (
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/workflow"
)

// usualCalls bounds the memory of the calls under way, about 50 kB each, unless a Trigger's concurrency asks for more.
const usualCalls = 384

// callBudget returns how many calls may be under way at once, and the lanes that make them.
// maxCalls is what the process can afford, or zero if that is not known.
func callBudget(t *routing.Table, maxCalls int) (limit int, callers map[string]lane.Caller) {
	limit, callers = usualCalls, map[string]lane.Caller{}
	for i := range t.Triggers {
		r := t.Route(t.Triggers[i].ID())
		callers[record.CallStage.Lane(r.ID)] = lane.Caller{Origin: r.Origin, Class: r.Options.Priority}
		if sink := r.Delivery.DeadLetterSink; sink != nil {
			callers[record.SinkStage.Lane(r.ID)] = lane.Caller{Origin: workflow.Origin(sink.URL), Class: r.Options.Priority}
		}
		// One lane among many gets about a quarter of the places.
		limit = max(limit, 4*r.Options.Concurrency)
	}
	if maxCalls > 0 {
		limit = min(limit, maxCalls)
	}
	return limit, callers
}
