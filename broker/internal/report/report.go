// Package report tells what a node does, in activity notes, trace spans and a log
// that does not repeat itself.
package report

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
)

// Reporter is safe for concurrent use. Observer and Tracer may be nil.
type Reporter struct {
	Node     string
	Log      *slog.Logger
	Observer activity.Observer
	Tracer   activity.Tracer
	// Quiet reports whether errors are to be expected now, for a reason that is already in the log.
	Quiet func() bool

	deadLetters deadLetterLog

	mu    sync.Mutex
	since time.Time
	seen  map[string]bool
}

// Observed reports whether anything takes notes, so that callers can skip making them.
func (r *Reporter) Observed() bool { return r.Observer != nil }

// Note reports something that happened now, or at what.At if that is set.
func (r *Reporter) Note(what activity.Note) {
	if what.Kind == activity.DeadLettered {
		r.deadLetters.add(r.Log, what)
	}
	if r.Observed() {
		if what.Node = r.Node; what.At.IsZero() {
			what.At = time.Now()
		}
		r.Observer(what)
	}
}

// Tell reports something about a delivery.
func (r *Reporter) Tell(d *record.Delivery, what activity.Note) {
	if r.Observed() {
		r.Note(About(d, what))
	}
}

// Waiting reports why a delivery waits, once in a while for each workflow.
func (r *Reporter) Waiting(d *record.Delivery, why string) {
	if r.Allows("waiting " + d.Trigger + d.Workflow()) {
		r.Tell(d, activity.Note{Kind: activity.Waiting, Detail: why})
	}
}

// Bytes reports that size bytes of a state were stored or moved.
func (r *Reporter) Bytes(kind activity.Kind, ref record.Ref, peer string, size int64, started time.Time, err error) {
	r.Note(activity.Note{Kind: kind, Workflow: ref.Workflow, Key: ref.Key(), Peer: peer, Size: size, Took: time.Since(started), Detail: Text(err)})
}

// About fills in the fields of a note that name a delivery.
func About(d *record.Delivery, what activity.Note) activity.Note {
	what.Broker, what.Trigger = d.Broker, d.Trigger
	what.Workflow, what.Event, what.Type = d.Workflow(), d.Attributes.Get("id"), d.Attributes.Get("type")
	if d.State != nil && what.Key == "" {
		what.Key = d.State.Key()
	}
	return what
}

// Text returns the text of an error, which may be nil.
func Text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// Loggable keeps the words of a subscriber's answer out of the log: they may quote a signed URL.
func Loggable(status int, reason string) string {
	if status != 0 {
		return "status " + strconv.Itoa(status)
	}
	return reason
}

// Warn logs an error after which the node tries again, once a minute for each message.
func (r *Reporter) Warn(err error, message string, attributes ...any) {
	if !r.Quiet() && !errors.Is(err, context.Canceled) && r.Allows(message) {
		r.Log.Warn(message, append(attributes, "error", err)...)
	}
}

// Allows reports true once a minute for each subject.
func (r *Reporter) Allows(subject string) bool {
	const maxSubjects = 10_000
	r.mu.Lock()
	defer r.mu.Unlock()
	if time.Since(r.since) > time.Minute || len(r.seen) >= maxSubjects {
		r.since, r.seen = time.Now(), map[string]bool{}
	}
	seen := r.seen[subject]
	r.seen[subject] = true
	return !seen
}

// Span is a span of a distributed trace. With tracing off it is empty, and trace
// headers pass through as they came.
type Span struct{ span activity.Span }

// StartSpan begins a span under the one that the headers name.
func (r *Reporter) StartSpan(operation activity.Operation, id string, parent map[string][]string) Span {
	if r.Tracer == nil {
		return Span{}
	}
	return Span{r.Tracer.Start(operation, id, parent)}
}

// Over returns headers that name this span as the parent.
func (s Span) Over(headers map[string][]string) map[string][]string {
	if s.span == nil {
		return headers
	}
	return s.span.Over(headers)
}

// End ends the span. It calls describe only if tracing is on.
func (s Span) End(describe func() activity.Note) {
	if s.span != nil {
		s.span.End(describe())
	}
}
