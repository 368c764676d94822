package lane

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/record"
)

// blocked returns a lane whose deliveries with an Attempts count wait for a link
// until open is set, and a count of the tries that they make meanwhile.
func blocked(t *testing.T, limit int) (b *bed, open *atomic.Bool, tries *atomic.Int64) {
	b, open, tries = newBed(limit), new(atomic.Bool), new(atomic.Int64)
	t.Cleanup(b.workers.Close)
	b.before = func(job Job) (Outcome, bool) {
		if job.Delivery.Attempts == 0 || job.Delivery.Attempts == 1 && open.Load() {
			return Outcome{}, false
		}
		tries.Add(1)
		return Outcome{Park: LinkPrefix + "b"}, true
	}
	return b, open, tries
}

func TestAParkedJobHoldsNoWorker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, _, _ := blocked(t, 1)
		for range 100 {
			b.add(&record.Delivery{Attempts: 1})
		}
		b.add(&record.Delivery{})
		if b.settle(10 * time.Millisecond); len(b.finished[""]) != 1 {
			t.Errorf("%d jobs have finished", len(b.finished[""]))
		}
	})
}

func TestTheCostOfWaitingDoesNotGrowWithTheBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const backlog = 5000
		b, _, tries := blocked(t, 256)
		for range backlog {
			b.add(&record.Delivery{Attempts: 1})
		}
		b.settle(time.Minute)
		if extra := tries.Load() - backlog; extra < 60 || extra > 60*maxProbesPerSecond {
			t.Errorf("%d more tries in a minute", extra)
		}
	})
}

func TestABacklogFlowsAgainWithOrWithoutAWake(t *testing.T) {
	for _, wake := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			const backlog = 2000
			b, open, _ := blocked(t, 8)
			for range backlog {
				b.add(&record.Delivery{Attempts: 1})
			}
			b.settle(time.Minute)
			if open.Store(true); wake {
				b.lanes.WakeMany(LinkPrefix)
			}
			b.settle(time.Second)
			if done := b.finished[""]; len(done) != backlog || b.peak != 8 || wake && !slices.Contains(done[:9], 3) {
				t.Errorf("woken: %t; %d finished, %d at once", wake, len(done), b.peak)
			}
		})
	}
}

func TestJobsThatCanNeverRunDoNotHideThoseBehindThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, open, _ := blocked(t, 4)
		for range 20 {
			b.add(&record.Delivery{Attempts: 2})
		}
		b.add(&record.Delivery{Attempts: 1})
		b.settle(time.Minute)
		open.Store(true)
		if b.settle(10 * time.Second); len(b.finished[""]) != 1 {
			t.Error("the last job is still waiting")
		}
	})
}

func TestAWakeThatComesWhileTheJobRunsIsNotLost(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, woken := newBed(1), false
		b.before = func(Job) (_ Outcome, first bool) {
			if first, woken = !woken, true; first {
				b.Wake("turn")
			}
			return Outcome{Park: "turn"}, first
		}
		b.add(&record.Delivery{})
		if b.settle(10 * time.Millisecond); len(b.finished[""]) != 1 {
			t.Error("the job is still parked")
		}
	})
}

func TestSuspendedJobsHoldNoWorkerAndAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, release := newBed(1), make(chan struct{})
		var started atomic.Int64
		b.before = func(job Job) (Outcome, bool) {
			started.Add(1)
			defer job.Suspend()()
			<-release
			return Outcome{}, false
		}
		for range 2 * window {
			b.add(&record.Delivery{})
		}
		if b.settle(time.Second); started.Load() != window {
			t.Errorf("%d jobs have started", started.Load())
		}
		close(release)
		if b.settle(time.Minute); len(b.finished[""]) != 2*window || b.Lane.running+b.suspended != 0 {
			t.Errorf("%d finished; %d run and %d are suspended", len(b.finished[""]), b.Lane.running, b.suspended)
		}
	})
}

func TestAJobThatWakesAnotherConditionStillParks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBed(4)
		defer b.workers.Close()
		var tries atomic.Int64
		b.before = func(Job) (Outcome, bool) {
			b.lanes.WakeOne("capacity")
			b.Wake("turn")
			return Outcome{Park: "link"}, tries.Add(1) < 1000
		}
		b.add(&record.Delivery{})
		if b.settle(9500 * time.Millisecond); tries.Load() != 10 {
			t.Errorf("%d tries in ten seconds", tries.Load())
		}
	})
}

func TestWastedWorkSlowsALaneToItsLimitEachSecond(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBed(4)
		defer b.workers.Close()
		var tries atomic.Int64
		b.before = func(Job) (Outcome, bool) {
			time.Sleep(time.Millisecond)
			tries.Add(1)
			return Outcome{Park: "room", Wasted: true}, true
		}
		for range 1000 {
			b.add(&record.Delivery{})
		}
		if b.settle(9500 * time.Millisecond); tries.Load() != 40 {
			t.Errorf("%d tries in ten seconds", tries.Load())
		}
	})
}

func TestABacklogThatWaitsForOneThingStaysInTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const backlog = 20 * window
		b := newBed(8)
		defer b.workers.Close()
		var open atomic.Bool
		b.before = func(Job) (Outcome, bool) { return Outcome{Park: "link", BlocksAll: true}, !open.Load() }
		for range backlog {
			b.add(&record.Delivery{})
		}
		b.settle(time.Minute)
		b.Lane.mu.Lock()
		known := len(b.known)
		b.Lane.mu.Unlock()
		open.Store(true)
		if b.settle(5 * time.Second); known > 3*window || len(b.finished[""]) != backlog {
			t.Errorf("%d entries were in memory, and %d finished", known, len(b.finished[""]))
		}
	})
}
