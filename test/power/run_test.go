//go:build linux

package power

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// run is one machine's series of power cuts.
type run struct {
	t          *testing.T
	random     *rand.Rand
	machine    *machine
	workload   *workload
	subscriber *subscriber
	history    *history

	// endAt matches the problems that end the run. By default all do. A node that does not start ends it too.
	endAt   *regexp.Regexp
	stopped bool
	// startTime is how long the node's last start took.
	startTime time.Duration
	looks     int
	// queueFile is the folder store's file as it was at the node's start.
	queueFile fs.FileInfo
	counts
}

// counts say what a run has reached.
type counts struct {
	cutsUnderLoad, cutsAtStart, cutsWhenIdle, cutsAtCompaction int
	// compactions were over before the next cut, and compactionsCut were not.
	compactions, compactionsCut int
	storeChecks, largestBacklog int
}

func newRun(t *testing.T, s setup) *run {
	r := &run{t: t, random: rand.New(rand.NewPCG(*seed, 1)), history: newHistory(), startTime: 50 * time.Millisecond}
	r.endAt = regexp.MustCompile("")
	r.workload = &workload{random: rand.New(rand.NewPCG(*seed, 2))}
	r.subscriber = startSubscriber(t, r.history)
	r.machine = newMachine(t, s, r.subscriber.manifests())
	return r
}

// cutPower cuts the power so many times under load, or until there is a problem, and returns the problems.
// In each series of cuts a backlog first grows and then drains. After the series, all its work must finish.
func (r *run) cutPower(times int) []string {
	for r.cutsUnderLoad < times && r.goesOn() {
		series := min(3+r.random.IntN(5), times-r.cutsUnderLoad)
		for i := 0; i < series && r.goesOn(); i++ {
			var held []string
			if i <= series/2 {
				held = slices.DeleteFunc(slices.Clone(heldBack), func(string) bool { return r.random.IntN(4) == 0 })
			}
			r.subscriber.hold(held)
			if r.cutsUnderLoad == 0 || r.random.IntN(5) == 0 {
				r.cutAtStart()
			}
			r.cutUnderLoad()
		}
		r.subscriber.hold(nil)
		if r.start() {
			r.awaitAllWork()
			r.stopInCompaction()
			r.cut()
		}
	}
	r.finish()
	return r.history.reported()
}

// finish checks what the last cut has left, and logs the counts.
func (r *run) finish() {
	if r.subscriber.hold(nil); r.start() {
		r.awaitAllWork()
		r.stop()
	}
	r.t.Logf("seed %d: %+v; 202s %v; copies redone %d; repairs of Redis's file %d",
		*seed, r.counts, r.history.accepted, r.machine.disk.copiesRedone, r.machine.redisRepairs)
}

func (r *run) goesOn() bool {
	return !r.stopped && !slices.ContainsFunc(r.history.reported(), r.endAt.MatchString)
}

func (r *run) started(err error) bool {
	if err != nil {
		r.stopped = true
		r.history.report("%v", err)
	}
	return err == nil
}

func (r *run) upTo(longest time.Duration) time.Duration {
	return time.Duration(r.random.Float64() * float64(longest))
}

// startStore starts the store after a cut, and checks it before the node can change it.
func (r *run) startStore() bool {
	if !r.goesOn() || !r.started(r.machine.startStore()) {
		return false
	}
	// Until the first event, a cut may leave no store to check.
	if r.cutsUnderLoad > 0 {
		r.storeChecks++
		if err := r.machine.checkStore(); err != nil {
			r.history.report("%v", err)
		}
	}
	return r.goesOn()
}

// cutAtStart cuts while the node makes or opens its store.
func (r *run) cutAtStart() {
	if !r.startStore() {
		return
	}
	r.machine.launchNode()
	time.Sleep(r.upTo(r.startTime))
	r.stop()
	r.cut()
	r.cutsAtStart++
}

func (r *run) cutUnderLoad() {
	// The named states are read before any sender can replace a version that went back.
	if r.start() && r.look() {
		r.loadUntil(20+r.random.IntN(200), r.upTo(5*time.Millisecond), r.stop)
		r.largestBacklog = max(r.largestBacklog, len(r.history.waiting()))
		r.cut()
		r.cutsUnderLoad++
	}
}

func (r *run) start() bool {
	if !r.startStore() {
		return false
	}
	began := time.Now()
	r.machine.launchNode()
	err := r.machine.awaitNode()
	r.startTime = time.Since(began)
	r.queueFile, _ = os.Stat(r.machine.queuePath())
	return r.started(err)
}

func (r *run) stop() {
	logged := r.machine.loggedErrors()
	r.machine.stop()
	r.countCompaction()
	for _, line := range logged {
		r.history.report("the node logged: %s", line)
	}
}

func (r *run) cut() {
	// The number of files must not change the choices that follow.
	if random := rand.New(rand.NewPCG(r.random.Uint64(), 0)); random.IntN(2) == 0 {
		r.machine.disk.writeBackSome(random)
	}
	r.machine.disk.cut()
	r.history.noteCut()
}

// await waits until done, or until the run is over. If that takes too long, it reports where a workflow is stuck.
func (r *run) await(done func() bool) {
	began := time.Now()
	testenv.Within(r.t, 2*testenv.Patience, func() error {
		if !r.goesOn() || done() {
			return nil
		}
		if waiting := r.history.waiting(); time.Since(began) > testenv.Patience && len(waiting) > 0 {
			r.history.report("%d workflows are stuck, such as %s:\n%s", len(waiting), waiting[0], r.machine.trace(waiting[0]))
			r.stopped = true
		}
		return errors.New("the work has not finished")
	})
}

// look has the subscriber read the named states, and waits for that.
func (r *run) look() bool {
	r.looks++
	e := event{look, fmt.Sprint(look, r.looks)}
	if !r.mustPost(e, nil) {
		r.stopped = true
	}
	r.await(func() bool { return r.history.hasFinished(e.workflow) })
	return r.goesOn()
}

// awaitAllWork waits until each workflow that got a 202 has finished. It has been lost if the node stays idle without that.
func (r *run) awaitAllWork() {
	for _, e := range r.workload.takeRest() {
		r.mustPost(e, e.data())
	}
	const idleEnough = 3 * time.Second
	lastBusy := time.Now()
	r.await(func() bool {
		if !r.machine.idle() {
			lastBusy = time.Now()
			return false
		}
		// Only a read shows the last updates of the tally.
		r.look()
		waiting := r.history.waiting()
		if len(waiting) > 0 && time.Since(lastBusy) > idleEnough && r.machine.idle() {
			r.history.report("%d workflows got a 202 and were lost, such as %v", len(waiting), waiting[:min(len(waiting), 3)])
			return true
		}
		return len(waiting) == 0
	})
}
