package ledger

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/state"
)

// start starts a ledger on a store in memory, once register has added its timers and tasks.
func start(t *testing.T, register func(*Ledger)) (*Ledger, *memstore.Store) {
	disk, background := memstore.New(), group.New(t.Context())
	t.Cleanup(background.Close)
	l := &Ledger{
		Store: disk.Open(), Lanes: &lane.Set{Workers: background},
		Report:  &report.Reporter{Log: slog.New(slog.DiscardHandler), Quiet: func() bool { return false }},
		InDoubt: func() {}, Stored: func() int64 { return 0 },
	}
	l.Ready = func() error { return l.Health().Err }
	register(l)
	l.Start(background)
	return l, disk
}

func TestATimerThatNeedsADamagedRowHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var fired atomic.Int64
		l, _ := start(t, func(l *Ledger) {
			l.OnTimers("timers", func(ctx context.Context, timers []Timer) error {
				for _, timer := range timers {
					if _, err := Get[int](ctx, l, "rows", timer.Value); err != nil {
						return err
					}
				}
				var tx Tx
				tx.ClearTimers("timers", timers...)
				fired.Add(int64(len(timers)))
				return l.Commit(&tx)
			})
		})
		var tx Tx
		tx.Put("rows", "7", []byte("{"))
		for i := range 2 * PageSize {
			tx.SetTimer("timers", Timer{Due: time.Now().Add(time.Hour), Subject: fmt.Sprint("other ", i), Value: strconv.Itoa(i)})
		}
		if err := l.Commit(&tx); err != nil {
			t.Fatal(err)
		}
		if time.Sleep(time.Hour - time.Second); fired.Load() > 0 {
			t.Fatal("timers fired early")
		}
		time.Sleep(2 * time.Second)
		left, _ := l.Timers(t.Context(), "timers", 1)
		if kept, _ := l.Has(t.Context(), "rows", "7"); fired.Load() != 2*PageSize-1 || len(left) > 0 || !kept {
			t.Errorf("%d fired, %d are left, the row is kept: %t", fired.Load(), len(left), kept)
		}
	})
}

func TestAFailingTaskBacksOffAndAStuckOneHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var runs atomic.Int64
		start(t, func(l *Ledger) {
			l.Task("hang", func(ctx context.Context) error { <-ctx.Done(); return nil })
			l.Task("fail", func(context.Context) error { runs.Add(1); return errors.New("no") })
		})
		time.Sleep(10 * time.Minute)
		before := runs.Load()
		if time.Sleep(10 * time.Minute); before > 40 || runs.Load()-before != 10 {
			t.Errorf("it ran %d times in ten minutes, and %d in twenty", before, runs.Load())
		}
	})
}

func TestAStoreIsRecoveredOnlyWhenItMayHaveLostWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var recoveries atomic.Int64
		l, disk := start(t, func(l *Ledger) {
			l.Recover = append(l.Recover, func(context.Context) error { recoveries.Add(1); return nil })
		})
		for _, step := range []struct {
			change     func()
			down       bool
			recoveries int64
		}{{func() { disk.SetDown(true) }, true, 1}, {func() { disk.SetDown(false) }, false, 1}, {func() { disk.Wipe() }, false, 2}} {
			step.change()
			if time.Sleep(time.Second); (l.Health().Err != nil) != step.down || recoveries.Load() != step.recoveries {
				t.Errorf("want %+v, got %v and %d", step, l.Health().Err, recoveries.Load())
			}
		}
	})
}

func TestOnlyACommitThatSucceedsIsWeighedAndReported(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var notes, doubts int64
		l, disk := start(t, func(l *Ledger) {
			l.InDoubt, l.Report.Observer = func() { doubts++ }, func(activity.Note) { notes++ }
		})
		for _, outcome := range []error{state.ErrFull, errors.New("no answer"), nil} {
			disk.SetCommitHook(func([]queue.Op, func() error) error { return outcome })
			var tx Tx
			tx.Insert("rows", "key", nil)
			tx.Note(activity.Note{})
			if err := l.Commit(&tx); !errors.Is(err, outcome) {
				t.Errorf("got %v, want %v", err, outcome)
			}
		}
		if weight := l.Used(); weight != record.CostOfRow("rows", "key", nil).Bytes || notes != 1 || doubts != 1 {
			t.Errorf("weight %d, %d notes, %d in doubt", weight, notes, doubts)
		}
	})
}
