package broker

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync/atomic"
	"time"
)

// Timers are rows, so they survive a restart and take no memory. The key of one
// is its due time, which sorts, and its subject. Each sort has a table and a
// goroutine of its own, so that one waiting for a peer holds up no other.
const (
	graceTimers   = "timers/grace"
	askTimers     = "timers/ask"
	joinTimers    = "timers/joins"
	deadTimers    = "timers/dead-letters"
	updateTimers  = "timers/updates"
	replicaTimers = "timers/replicas"
	moveTimers    = "timers/move"
)

const (
	timerRetry = time.Second
	// maxTimerSleep bounds the harm of a wall clock that is set forward.
	maxTimerSleep = time.Minute
)

type timer struct {
	due     time.Time
	subject string
	value   string
}

func (t timer) key() string { return fmt.Sprintf("%016x/%s", t.due.UnixMilli(), t.subject) }

func parseTimer(key string) timer {
	due, subject, _ := strings.Cut(key, "/")
	// A key that does not parse is due at once, and harmless to fire.
	millis, _ := strconv.ParseInt(due, 16, 64)
	return timer{due: time.UnixMilli(millis), subject: subject}
}

func (c *change) setTimer(table string, t timer) { c.put(table, t.key(), []byte(t.value)) }

func (c *change) clearTimer(table string, t timer) { c.delete(table, t.key()) }

// alarm fires the timers of one table.
type alarm struct {
	table string
	// fire deals with timers that are due, and clears them.
	fire func(context.Context, []timer) error
	wake chan struct{}
	// next is when the alarm will look again, in Unix milliseconds.
	next atomic.Int64
}

func (n *node) newAlarms() map[string]*alarm {
	alarms := map[string]*alarm{}
	for table, fire := range map[string]func(context.Context, []timer) error{
		graceTimers:   n.endGrace,
		askTimers:     n.askAboutHolds,
		joinTimers:    n.expireJoins,
		deadTimers:    n.expireDeadLetters,
		updateTimers:  n.forgetUpdates,
		replicaTimers: n.checkReplicas,
		moveTimers:    n.moveStatesOn,
	} {
		alarms[table] = &alarm{table: table, fire: fire, wake: make(chan struct{}, 1)}
	}
	return alarms
}

// set tells the alarm of a new timer.
func (a *alarm) set(key string) {
	if parseTimer(key).due.UnixMilli() < a.next.Load() {
		signal(a.wake)
	}
}

func (n *node) runAlarm(a *alarm) {
	for {
		a.next.Store(math.MaxInt64)
		wait, err := n.ring(a)
		if err != nil {
			n.warn(err, "cannot run timers", "timers", a.table)
			wait = timerRetry
		}
		a.next.Store(time.Now().Add(wait).UnixMilli())
		select {
		case <-time.After(wait):
		case <-a.wake:
		case <-n.life.Done():
			return
		}
	}
}

// ring fires a page of due timers, and returns how long it is until the next.
func (n *node) ring(a *alarm) (time.Duration, error) {
	if n.Ready() != nil {
		return storeCheckInterval, nil
	}
	timers, err := n.timers(n.life, a.table, pageSize)
	if err != nil || len(timers) == 0 {
		return maxTimerSleep, err
	}
	now, due := time.Now(), 0
	for due < len(timers) && !timers[due].due.After(now) {
		due++
	}
	if due == 0 {
		return min(timers[0].due.Sub(now), maxTimerSleep), nil
	}
	// The short wait gathers timers that fall due one after another into one commit.
	wait := 20 * time.Millisecond
	if due == pageSize {
		wait = 0
	}
	return wait, n.fire(a, timers[:due])
}

// fire drops the timers of a damaged row, which would fail for ever at the head of their table.
func (n *node) fire(a *alarm, timers []timer) error {
	err := a.fire(n.life, timers)
	damaged, ok := n.passOver(err)
	if !ok {
		return err
	}
	c := change{freeing: true}
	for _, t := range timers {
		if t.subject == damaged.key {
			c.clearTimer(a.table, t)
		}
	}
	if len(c.ops) == 0 {
		return err
	}
	return n.commit(&c)
}

// timers returns the soonest timers of a table, due or not.
func (n *node) timers(ctx context.Context, table string, limit int) ([]timer, error) {
	rows, err := n.queue.Scan(ctx, table, "", "", limit)
	timers := make([]timer, len(rows))
	for i, row := range rows {
		timers[i] = parseTimer(row.Key)
		timers[i].value = string(row.Value)
	}
	return timers, err
}

// nextCheck spaces out the questions to another node about something that has
// lasted since the given time: soon at first, and ever more rarely.
func nextCheck(since time.Time, longest time.Duration) time.Time {
	const shortest = 500 * time.Millisecond
	return time.Now().Add(max(shortest, min(time.Since(since)/4, longest)))
}
