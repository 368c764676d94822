package broker

import (
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
)

func (n *node) observe(what activity.Note) {
	if n.Observe != nil {
		what.At, what.Node = time.Now(), n.Name
		n.Observe(what)
	}
}

// tell observes something about a delivery.
func (n *node) tell(d *record.Delivery, what activity.Note) {
	if n.Observe != nil {
		n.observe(about(d, what))
	}
}

func about(d *record.Delivery, what activity.Note) activity.Note {
	what.Broker, what.Trigger = d.Broker, d.Trigger
	what.Workflow, what.Event, what.Type = d.Workflow(), d.Attributes.Get("id"), d.Attributes.Get("type")
	if d.State != nil && what.Key == "" {
		what.Key = d.State.Key()
	}
	return what
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// warn logs a setback that will be retried, at most once in a while for each message.
func (n *node) warn(err error, message string, attributes ...any) {
	if !n.isQuiet(err) && n.throttle.allows(message) {
		n.Log.Warn(message, append(attributes, "error", err)...)
	}
}

// throttle lets each subject through once a minute.
type throttle struct {
	mu    sync.Mutex
	since time.Time
	seen  map[string]bool
}

func (t *throttle) allows(subject string) bool {
	const maxSubjects = 10_000
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.since) > time.Minute || len(t.seen) >= maxSubjects {
		t.since, t.seen = time.Now(), map[string]bool{}
	}
	seen := t.seen[subject]
	t.seen[subject] = true
	return !seen
}
