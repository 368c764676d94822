package simulation

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memnet"
)

// finishWithin bounds the time from the end of the last fault to the end of all work.
const finishWithin = 3 * time.Minute

// run is one seed's cluster, with its senders, its subscribers and its operator.
type run struct {
	t      *testing.T
	plan   *plan
	counts *counts
	began  time.Time
	// life ends with the run, and tasks waits for what lasts that long.
	life  context.Context
	end   context.CancelFunc
	tasks sync.WaitGroup

	network   *memnet.Network
	hosts     map[string]*host
	sender    *http.Transport
	functions *http.Server
	// firstNodes has each Trigger's node in the first manifest.
	firstNodes map[string]string
	// joinsStuck is the operator's own note that a join has timed out again.
	joinsStuck bool
	// idleGoroutines is how many the process had when the nodes had just started, without their sessions'.
	idleGoroutines int
	ticks          atomic.Int64

	// mu guards what follows, and the workflows. Nobody waits while holding it.
	mu sync.Mutex
	// jitter draws what depends on the order of events, such as the time of a commit.
	jitter *rand.Rand
	// document is the newest manifest, and edition counts the changes.
	document *routes.Document
	edition  int
	extra    routes.Trigger
	// lostStates are the ids of the payloads that a lost store may have taken with it.
	lostStates map[string]bool
	// readings has what the last read of each name gave.
	readings map[string]string
	// lastHomes has each name's home at that read.
	lastHomes map[string]string
	history   history
	// storesLost counts those of this round.
	storesLost int
	diary
}

func newRun(t *testing.T, base *routes.Document, p *plan, totals *counts) *run {
	r := &run{
		t: t, plan: p, counts: totals, began: time.Now(), network: memnet.New(), hosts: map[string]*host{},
		firstNodes: map[string]string{}, lastHomes: map[string]string{}, history: history{start: sdk.NoParent},
		jitter: rand.New(rand.NewPCG(p.seed, 1)), lostStates: map[string]bool{}, readings: map[string]string{},
	}
	r.life, r.end = context.WithCancel(context.Background())
	r.sender = &http.Transport{DialContext: r.network.Dialer("sender"), MaxIdleConnsPerHost: 64, IdleConnTimeout: time.Minute}
	r.setFirstManifest(base)
	r.serveFunctions()
	for _, name := range nodeNames {
		r.hosts[name] = newHost(r, name)
	}
	for _, a := range nodeNames {
		for _, b := range nodeNames {
			r.mendPair(a, b)
		}
	}
	for _, h := range r.hosts {
		h.start()
	}
	r.tasks.Go(r.operate)
	r.idleGoroutines, _ = goroutines()
	return r
}

func (r *run) play() {
	for i, round := range r.plan.rounds {
		if r.playRound(round, roots[(i+1)%2]); r.failed() {
			return
		}
	}
	r.counts.add(fakeSeconds, int(time.Since(r.began).Seconds()))
	r.deleteNames()
	r.checkLeaks()
}

func (r *run) playRound(round round, idleRoot string) {
	r.startRound()
	checkSwaps := r.startSwaps()
	for _, w := range round.workflows {
		r.tasks.Go(func() { r.send(w) })
	}
	var faults sync.WaitGroup
	for _, f := range round.faults {
		f.idleRoot = idleRoot
		faults.Go(func() { r.strike(f) })
	}
	faults.Wait()
	time.Sleep(roundLength - time.Since(r.roundBegan))

	healed := time.Now()
	if !r.await(finishWithin, func() []problem { return r.unfinished(round) }) ||
		!r.await(finishWithin-time.Since(healed), r.pendingInStores) {
		return
	}
	r.counts.raise(slowestFinish, int(time.Since(healed).Seconds()))
	checkSwaps()
	r.checkNames(round)
	if !r.failed() {
		r.closeAccounts(round)
	}
}

// await fails the run with the problems that check still finds after the time is up.
func (r *run) await(limit time.Duration, check func() []problem) bool {
	for began := time.Now(); !r.failed(); time.Sleep(max(time.Second, time.Since(began)/8)) {
		problems := check()
		if len(problems) == 0 {
			return true
		}
		if time.Since(began) >= limit {
			r.mu.Lock()
			r.problems = append(r.problems, problems...)
			r.mu.Unlock()
		}
	}
	return false
}

func (r *run) unfinished(round round) (problems []problem) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, w := range round.workflows {
		select {
		case <-w.accepted:
			if owed := w.owed(); len(owed) > 0 {
				problems = append(problems, problem{w, fmt.Sprintf("accepted and never finished: it lacks %v", owed)})
			}
		default:
			problems = append(problems, problem{w, "never accepted"})
		}
	}
	return problems
}

func (r *run) closeAccounts(round round) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.storesLost = 0
	for _, w := range round.workflows {
		r.counts.add(workflowsRun, 1)
		if len(w.done) < len(stepsOf(w.kind)) {
			r.counts.add(excusedLosses, 1)
		} else if w.copiesLost > 0 && len(w.excused) == 0 {
			r.counts.add(survivedLoss, 1)
		}
		w.notes = nil
	}
}

// workflow returns the workflow of an id, or nil for the run's own reads and deletions.
func (r *run) workflow(id string) *workflow {
	number, err := strconv.Atoi(id)
	if err != nil || number < 0 || number >= len(r.plan.all) {
		return nil
	}
	return r.plan.all[number]
}

// sleep reports whether the run is still going after the time.
func (r *run) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-r.life.Done():
		return false
	}
}

func (r *run) draw(limit int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.jitter.IntN(limit)
}

func (r *run) close() {
	if r.failed() {
		r.t.Errorf("%s\n%s", r.plan.layout, r.report())
	}
	r.end()
	r.tasks.Wait()
	for _, h := range r.hosts {
		h.kill()
	}
	_ = r.functions.Close()
	r.sender.CloseIdleConnections()
	sdkClient.CloseIdleConnections()
	// Calls and commits that are under way sleep for less than this.
	time.Sleep(time.Minute)
}
