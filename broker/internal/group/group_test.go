package group

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func TestCloseWaitsForItsGoroutinesAndTakesNoMore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, finished := New(t.Context()), false
		g.Go(func() {
			time.Sleep(time.Hour)
			finished = true
		})
		if g.Close(); !finished || g.Go(func() {}) {
			t.Errorf("finished: %t, or it took more work", finished)
		}
	})
}

func TestALoopRunsOnTimeAndOnceForSeveralSignals(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g, wake, began := New(t.Context()), NewSignal(), time.Now()
		var runs []time.Duration
		g.Loop(wake, func(context.Context) time.Duration {
			runs = append(runs, time.Since(began))
			return time.Minute
		})
		signal := Debounce(time.Second, wake.Send)
		signal()
		signal()
		time.Sleep(90 * time.Second)
		if g.Close(); !slices.Equal(runs, []time.Duration{0, time.Second, 61 * time.Second}) {
			t.Errorf("it ran at %v", runs)
		}
	})
}

func TestAKeyedMutexLocksOneKeyAndForgetsIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var m KeyedMutex
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		unlockA, _ := m.Lock(ctx, "a")
		unlockB, otherErr := m.Lock(ctx, "b")
		if _, err := m.Lock(ctx, "a"); otherErr != nil || !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("another key gave %v, and the same key %v", otherErr, err)
		}
		unlockA()
		if unlockB(); len(m.locks) > 0 {
			t.Errorf("%d keys are left", len(m.locks))
		}
	})
}
