package faults

import (
	"fmt"
	"math"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// chain is a workflow of three steps: one reads by key, one gets the data, and the last counts.
func chain(t *testing.T, l *ledger, options ...string) string {
	first, second, last := rig.Subscribe(t, l.relay("two")), rig.Subscribe(t, l.relay("three")), rig.Subscribe(t, l.sink)
	return rig.Broker(append(options, "grace: 0s", smallStates)...) +
		rig.Trigger("first", "one", first.URL, patient) +
		rig.Trigger("second", "two", second.URL, patient, "payload: data") +
		rig.Trigger("last", "three", last.URL, patient)
}

func TestALoadedNodeIsKilledAgainAndAgain(t *testing.T) {
	t.Parallel()
	kills := 20
	if testing.Short() {
		kills = 4
	}
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		random, l := seeded(t), newLedger(t, mixed)
		n := rig.Single(t, rig.Options{Store: store, Manifests: chain(t, l)})
		stop := l.load("one", math.MaxInt, 100, n)
		for range kills {
			// Some kills come in the midst of recovery, and the others under full load.
			if random.IntN(4) > 0 {
				l.awaitMore(1 + random.IntN(20))
			}
			let(time.Duration(random.IntN(30_000)) * time.Microsecond)
			n.Kill()
			n.Start()
		}
		stop()
		l.awaitAll()
		awaitEmpty(t, n)
	})
}

func TestAttemptCountsSurviveARestart(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const retries, hangs = 4, 3
		var calls atomic.Int64
		failing := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if calls.Add(1) == hangs {
				<-call.Ended
			}
			w.WriteHeader(http.StatusInternalServerError)
		})
		l := newLedger(t, each(100_000))
		sink := rig.Subscribe(t, l.sink)
		// With no grace time, only the delivery itself keeps the state through its retries.
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("grace: 0s") + rig.Trigger("failing", "", failing.URL,
			fmt.Sprintf("delivery: {retry: %d, backoffDelay: PT0.01S, deadLetterSink: {uri: %q}}", retries, sink.URL))})
		l.send(n, "one", 0)
		failing.Await(hangs)
		n.Kill()
		n.Start()
		l.awaitAll()
		// The call that the kill cut short got no answer, so it does not count.
		if got, want := len(failing.Calls()), 1+retries+1; got != want {
			t.Errorf("the subscriber had %d calls, want %d", got, want)
		}
		awaitEmpty(t, n)
	})
}

func TestARestartedNodeResumesWithoutWaitingForATimeout(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		const count = 10
		l, held := newLedger(t, mixed), newGate()
		slow := rig.Subscribe(t, held.before(l.sink))
		// Each wait that a node could mistake for a lease is far longer than the test.
		n := rig.Single(t, rig.Options{
			Store: store, Flags: []string{"--takeover-after=1h"},
			Manifests: rig.Broker("grace: 0s", smallStates) +
				rig.Trigger("slow", "", slow.URL, "concurrency: 4", "delivery: {retry: 1, backoffDelay: PT10M, timeout: PT1H}"),
		})
		for number := range count {
			l.send(n, "one", number)
		}
		calls := slow.Await(4)
		n.Kill()
		for _, call := range calls {
			<-call.Ended
		}
		n.Start()
		slow.Await(8)
		held.open()
		l.awaitAll()
		awaitEmpty(t, n)
	})
}

func TestASlowDeliveryStaysWithItsNodeOnASharedRedis(t *testing.T) {
	t.Parallel()
	l, held := newLedger(t, each(100_000)), newGate()
	slow := rig.Subscribe(t, held.before(l.sink))
	options := rig.Options{
		Nodes: []string{"a", "b"}, Stopped: true, Flags: []string{"--takeover-after=200ms"},
		Manifests: rig.Broker("grace: 0s") + rig.Trigger("slow", "", slow.URL),
	}
	c := rig.Start(t, options)
	a, b := c.Node("a"), c.Node("b")
	useRedis(t, a)
	b.Store, b.Redis = a.Store, a.Redis
	a.Start()
	l.send(a, "one", 0)
	slow.Await(1)

	b.Start()
	twin := rig.Start(t, options).Node("a")
	twin.Store = a.Store
	twin.Launch()
	twin.AwaitLog("another running process has the node name")
	let(2 * time.Second)
	if l.offer(twin, "one", 1) {
		t.Error("a second process with the same name accepted an event")
	}
	twin.Kill()

	held.open()
	l.awaitAll()
	awaitEmpty(t, a, b)
	if calls := len(slow.Calls()); calls != 1 {
		t.Errorf("the subscriber had %d calls", calls)
	}
}

func TestShutdownLetsACallReadItsKeyAndReply(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		l, held := newLedger(t, each(1<<20)), newGate()
		first, last := rig.Subscribe(t, held.before(l.relay("two"))), rig.Subscribe(t, l.sink)
		n := rig.Single(t, rig.Options{Store: store, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("first", "one", first.URL, "concurrency: 1") + rig.Trigger("last", "two", last.URL)})
		l.send(n, "one", 0)
		l.send(n, "one", 1)
		first.Await(1)

		n.Signal(syscall.SIGTERM)
		awaitUnready(t, n)
		wantRefusal(t, n, "shutting down")
		held.open()
		if code := n.Wait(); code != 0 {
			t.Errorf("the node exited with %d", code)
		}
		if calls := len(first.Calls()); calls != 1 {
			t.Errorf("the draining node made %d calls, want only the one under way", calls)
		}

		n.Start()
		l.awaitAll()
		awaitEmpty(t, n)
		if calls := len(first.Calls()); calls != 2 {
			t.Errorf("two events took %d calls: the reply during the drain was not kept", calls)
		}
	})
}

func awaitUnready(t *testing.T, n *rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if answer := rig.Do(t, http.MethodGet, n.URL+"/readyz", nil, nil); answer.Status != http.StatusServiceUnavailable {
			return fmt.Errorf("/readyz answers %d", answer.Status)
		}
		return nil
	})
}

// wantRefusal posts a small event, which must get a 503 that says why and when to come back.
func wantRefusal(t *testing.T, n *rig.Node, reason string) {
	t.Helper()
	answer := n.Post("one", []byte("refused"))
	if answer.Status != http.StatusServiceUnavailable || answer.Header.Get("Retry-After") == "" || !strings.Contains(string(answer.Body), reason) {
		t.Errorf("got %d %q with the headers %v, want 503, %q and Retry-After", answer.Status, answer.Body, answer.Header, reason)
	}
}
