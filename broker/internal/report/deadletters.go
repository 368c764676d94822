package report

import (
	"log/slog"
	"sync"
	"time"

	"databelt.dev/databelt/internal/activity"
)

const summaryInterval = time.Minute

// deadLetterLog logs a Trigger's first dead letter at once, and sums up those that follow.
type deadLetterLog struct {
	mu        sync.Mutex
	byTrigger map[string]*tally
}

// tally is the dead letters of a Trigger that are not yet in the log.
type tally struct {
	count      int
	lastReason string
	timer      *time.Timer
}

func (l *deadLetterLog) add(log *slog.Logger, what activity.Note) {
	trigger, reason := what.Trigger, Loggable(what.Status, what.Detail)
	l.mu.Lock()
	t, counting := l.byTrigger[trigger]
	if counting {
		t.count, t.lastReason = t.count+1, reason
	} else {
		if l.byTrigger == nil {
			l.byTrigger = map[string]*tally{}
		}
		l.byTrigger[trigger] = &tally{timer: time.AfterFunc(summaryInterval, func() { l.take(trigger).write(log, trigger) })}
	}
	l.mu.Unlock()
	if !counting {
		log.Warn("keeping a dead letter", "trigger", trigger, "workflow", what.Workflow, "event", what.Event, "reason", reason)
	}
}

// take ends a Trigger's interval. After one with no dead letters, the next is a first again.
func (l *deadLetterLog) take(trigger string) (taken tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.byTrigger[trigger]
	if t == nil || t.count == 0 {
		delete(l.byTrigger, trigger)
		return taken
	}
	taken, t.count = *t, 0
	t.timer.Reset(summaryInterval)
	return taken
}

func (t tally) write(log *slog.Logger, trigger string) {
	if t.count > 0 {
		log.Warn("kept more dead letters; databelt dead-letters list shows them", "trigger", trigger, "count", t.count, "last_reason", t.lastReason)
	}
}

// Flush logs the dead letters that still wait for their summary.
func (r *Reporter) Flush() {
	l := &r.deadLetters
	l.mu.Lock()
	waiting := l.byTrigger
	l.byTrigger = nil
	l.mu.Unlock()
	for trigger, t := range waiting {
		t.timer.Stop()
		t.write(r.Log, trigger)
	}
}
