package broker

import (
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
)

// span is a span of a distributed trace. With tracing off it is empty, and
// trace headers pass through as they came.
type span struct{ activity.Span }

func (n *node) startSpan(operation activity.Operation, id string, parent map[string][]string) span {
	if n.Tracer == nil {
		return span{}
	}
	return span{n.Tracer.Start(operation, id, parent)}
}

func (s span) over(headers map[string][]string) map[string][]string {
	if s.Span == nil {
		return headers
	}
	return s.Over(headers)
}

func (s span) end(d *record.Delivery, what activity.Note, failed *failure, err error) {
	if s.Span == nil {
		return
	}
	if what.Size, what.Detail = d.Size(), errorText(err); failed != nil {
		what.Status, what.Detail = failed.Status, failed.record("", 0).String()
	}
	s.End(about(d, what))
}

// endSpan describes an intake by its first event.
func (in *intake) endSpan() {
	if in.span.Span == nil {
		return
	}
	what := activity.Note{Broker: in.broker.id}
	if len(in.events) > 0 {
		what = in.acceptedNote(in.events[0])
	}
	if what.Detail = ""; !in.committed {
		what.Detail = "the events were refused"
	}
	in.span.End(what)
}
