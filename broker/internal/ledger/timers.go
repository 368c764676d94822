package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/group"
)

const (
	// taskInterval is the longest time between two runs of a task.
	taskInterval = 10 * time.Minute
	// maxTimerSleep bounds the harm of a wall clock that is set forward.
	maxTimerSleep = time.Minute
)

// loop is a timer table or a task. Each has a goroutine of its own, so that one
// that waits for a peer holds up no other.
type loop struct {
	wake group.Signal
	run  func(context.Context) time.Duration
}

// Task registers work that runs at each Refresh, when wake is called, and every ten
// minutes. After an error it runs again, less and less often. Call it before Start.
func (l *Ledger) Task(what string, run func(context.Context) error) (wake func()) {
	var failingSince time.Time
	signal := group.NewSignal()
	l.loops = append(l.loops, loop{signal, func(ctx context.Context) time.Duration {
		err := run(ctx)
		if err == nil {
			failingSince = time.Time{}
			return taskInterval
		}
		l.Report.Warn(err, "cannot "+what)
		failingSince = cmp.Or(failingSince, time.Now())
		return time.Until(NextCheck(failingSince, time.Minute))
	}})
	return signal.Send
}

// NextCheck spaces out the looks at something that has lasted since the given
// time: soon at first, and ever more rarely.
func NextCheck(since time.Time, longest time.Duration) time.Time {
	const shortest = 500 * time.Millisecond
	return time.Now().Add(max(shortest, min(time.Since(since)/4, longest)))
}

// Timer is a row, so it survives a restart and takes no memory.
type Timer struct {
	Due time.Time
	// Subject is the key of the row that it is about.
	Subject string
	Value   string
}

func (t Timer) key() string { return fmt.Sprintf("%016x/%s", t.Due.UnixMilli(), t.Subject) }

func parseTimer(key string) Timer {
	due, subject, _ := strings.Cut(key, "/")
	// A key that does not parse is due at once, and harmless to fire.
	millis, _ := strconv.ParseInt(due, 16, 64)
	return Timer{Due: time.UnixMilli(millis), Subject: subject}
}

// SetTimer adds a timer to a table.
func (tx *Tx) SetTimer(table string, t Timer) { tx.Put(table, t.key(), []byte(t.Value)) }

// InsertTimer is SetTimer for one that is sure not to exist.
func (tx *Tx) InsertTimer(table string, t Timer) { tx.Insert(table, t.key(), []byte(t.Value)) }

// ClearTimers removes timers from a table.
func (tx *Tx) ClearTimers(table string, timers ...Timer) {
	tx.AllowWhenFull = true
	for _, t := range timers {
		tx.Delete(table, t.key())
	}
}

// Timers returns the soonest timers of a table, due or not.
func (l *Ledger) Timers(ctx context.Context, table string, limit int) ([]Timer, error) {
	return l.TimersAfter(ctx, table, Timer{}, limit)
}

// TimersAfter is Timers for those that follow one, or for all if that is zero.
func (l *Ledger) TimersAfter(ctx context.Context, table string, last Timer, limit int) ([]Timer, error) {
	var after string
	if !last.Due.IsZero() {
		after = last.key()
	}
	rows, err := l.Queue.Scan(ctx, table, "", after, limit)
	timers := make([]Timer, len(rows))
	for i, row := range rows {
		timers[i] = parseTimer(row.Key)
		timers[i].Value = string(row.Value)
	}
	return timers, err
}

// timerLoop fires the timers of one table.
type timerLoop struct {
	ledger *Ledger
	table  string
	fire   func(context.Context, []Timer) error
	wake   group.Signal
	// next is when the loop will look again, in Unix milliseconds.
	next atomic.Int64
}

// OnTimers has fire deal with the due timers of a table, a page at a time. It must
// clear them. Call OnTimers before Start.
func (l *Ledger) OnTimers(table string, fire func(context.Context, []Timer) error) {
	t := &timerLoop{ledger: l, table: table, fire: fire, wake: group.NewSignal()}
	if l.timers == nil {
		l.timers = map[string]*timerLoop{}
	}
	l.timers[table], l.loops = t, append(l.loops, loop{t.wake, t.run})
}

func (t *timerLoop) added(key string) {
	if parseTimer(key).Due.UnixMilli() < t.next.Load() {
		t.wake.Send()
	}
}

func (t *timerLoop) run(ctx context.Context) time.Duration {
	t.next.Store(math.MaxInt64)
	wait, err := t.fireDue(ctx)
	if err != nil {
		t.ledger.Report.Warn(err, "cannot run timers", "timers", t.table)
		wait = time.Second
	}
	t.next.Store(time.Now().Add(wait).UnixMilli())
	return wait
}

// fireDue fires a page of due timers, and returns how long it is until the next.
func (t *timerLoop) fireDue(ctx context.Context) (time.Duration, error) {
	timers, err := t.ledger.Timers(ctx, t.table, PageSize)
	if err != nil || len(timers) == 0 {
		return maxTimerSleep, err
	}
	now, due := time.Now(), 0
	for due < len(timers) && !timers[due].Due.After(now) {
		due++
	}
	switch due {
	case 0:
		return min(timers[0].Due.Sub(now), maxTimerSleep), nil
	case PageSize:
		return 0, t.fireAround(ctx, timers)
	}
	// The short wait gathers timers that fall due one after another into one commit.
	return 20 * time.Millisecond, t.fireAround(ctx, timers[:due])
}

// fireAround fires timers, and drops each that needs a damaged row of any table,
// as it would fail for ever at the head of its own. Halving finds those.
func (t *timerLoop) fireAround(ctx context.Context, timers []Timer) error {
	err := t.fire(ctx, timers)
	if !errors.Is(err, ErrDamaged) {
		return err
	}
	if half := len(timers) / 2; half > 0 {
		return errors.Join(t.fireAround(ctx, timers[:half]), t.fireAround(ctx, timers[half:]))
	}
	var tx Tx
	tx.ClearTimers(t.table, timers...)
	return t.ledger.Commit(&tx)
}
