package ledger

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

const (
	checkInterval = 250 * time.Millisecond
	checkTimeout  = 5 * time.Second
)

// Health is the result of the last check of the store.
type Health struct {
	queue.Health
	// Err is set while the store is out of reach.
	Err error
	// Stored is Ledger.Stored at the time, from which the room left since then follows.
	Stored int64
}

// RunID differs whenever the store may have lost writes.
func (h *Health) RunID() string { return h.Identity + "/" + h.Run }

var unchecked = &Health{Err: errors.New("the store has not been checked yet")}

// Health returns the result of the last check.
func (l *Ledger) Health() *Health { return cmp.Or(l.health.Load(), unchecked) }

func (l *Ledger) checkStore(life context.Context) {
	ctx, cancel := context.WithTimeout(life, checkTimeout)
	defer cancel()
	now, previous := &Health{Stored: l.Stored()}, l.health.Load()
	now.Health, now.Err = l.Store.Check(ctx)
	fresh := now.Err == nil && now.RunID() != l.recovered
	if fresh {
		// Counting a large store can take longer than checkTimeout.
		now.Err, now.Stored = l.recover(life), math.MaxInt64
	}
	if life.Err() != nil {
		return
	}
	if now.Stored = min(now.Stored, l.Stored()); now.Err != nil {
		now.Err, now.Health = fmt.Errorf("the store is out of reach: %w", now.Err), l.Health().Health
	}
	l.health.Store(now)

	switch log := l.Report.Log; {
	case now.Err != nil && (previous == nil || previous.Err == nil):
		log.Error("refusing events until the store is back", "error", now.Err)
	case now.Err != nil || previous == nil:
	case previous.Identity != "" && previous.Identity != now.Identity:
		log.Warn("the store is back, and empty: what it held is lost")
	case previous.Err != nil:
		log.Info("the store is back")
	}
	if now.Err == nil && (fresh || previous.Err != nil) {
		l.recovered = now.RunID()
		l.Refresh()
	}
}

func (l *Ledger) recover(ctx context.Context) error {
	l.writer.counts.doubted.Store(true)
	if err := l.Recount(ctx); err != nil {
		return err
	}
	// Staged entries come before any new ones, unless only finishing other work can make room for them.
	if err := l.Unstage(ctx); err != nil && !errors.Is(err, state.ErrFull) {
		return err
	}
	for _, step := range l.Recover {
		if err := step(ctx); err != nil {
			return err
		}
	}
	lanes, err := l.Queue.Lanes(ctx)
	for name := range lanes {
		l.Lanes.Get(name).Rescan()
	}
	return err
}
