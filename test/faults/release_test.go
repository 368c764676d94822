package faults

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func answering(status int) func(http.ResponseWriter, rig.Call) {
	return func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(status) }
}

func TestDeletingATriggerReleasesWhatItHeld(t *testing.T) {
	t.Parallel()
	deletions := map[string]func(*rig.Cluster, string){
		"while running": (*rig.Cluster).Reload,
		"while stopped": func(c *rig.Cluster, manifests string) {
			c.Node("a").Stop()
			c.Write(manifests)
			c.Node("a").Start()
		},
	}
	for name, remove := range deletions {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				const count, muchLater = 3, "delivery: {retry: 5, backoffDelay: PT10M}"
				l, slowGate, keptGate := newLedger(t, each(100_000)), newGate(), newGate()
				failing, refusing := rig.Subscribe(t, answering(500)), rig.Subscribe(t, answering(400))
				slow, kept := rig.Subscribe(t, slowGate.before(answering(500))), rig.Subscribe(t, keptGate.before(l.sink))
				broker := rig.Broker("grace: 0s")
				staying := rig.Trigger("kept", "other", kept.URL)
				c := rig.Start(t, rig.Options{Nodes: []string{"a", "down"}, Stopped: true, Manifests: broker + staying +
					rig.Trigger("retrying", "one", failing.URL, muchLater) +
					rig.Trigger("ordered", "one", failing.URL, muchLater, "order-by: type", "node: a") +
					rig.Trigger("dead", "one", refusing.URL) +
					rig.Trigger("calling", "slow", slow.URL, muchLater) +
					rig.Trigger("joining", "", failing.URL, "join: one,never", "node: a") +
					rig.Trigger("sending", "one", failing.URL, "node: down"),
				})
				a := c.Node("a")
				a.Start()
				for number := range count {
					l.send(a, "one", number)
				}
				failing.Await(count + 1)
				awaitDeadLetters(t, a, count)
				if name == "while running" {
					l.send(a, "slow", count)
					slow.Await(1)
				}

				remove(c, broker+staying)
				slowGate.open()
				other := newLedger(t, each(100_000))
				other.send(a, "other", 0)
				kept.Await(1)
				awaitStored(t, a, 1)
				keptGate.open()
				l.awaitArrived(1)
				awaitEmpty(t, a)
			})
		})
	}
}

func TestADeadLetterKeepsItsStateForItsRetention(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const retention = 10 * time.Minute
		l, refusing := newLedger(t, each(100_000)), rig.Subscribe(t, answering(400))
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("long", "long", refusing.URL, "retention: 1h") +
			rig.Trigger("brief", "brief", refusing.URL, "retention: "+retention.String())})
		l.send(n, "long", 0)
		awaitDeadLetters(t, n, 1)
		began := time.Now()
		l.send(n, "brief", 1)
		refusing.Await(2)
		n.Kill()
		n.Start()

		rig.Sleep(time.Until(began.Add(retention - time.Millisecond)))
		if stored := len(storedIDs(t, n)); stored != 2 {
			t.Errorf("%d states are left just before the shorter retention ends", stored)
		}
		awaitStored(t, n, 1)
		if letter := awaitDeadLetters(t, n, 1)[0]; letter.Type != "long" || letter.Status != 400 {
			t.Errorf("the dead letter that is left is %+v", letter)
		}
		if _, _, ok := l.read(discarded{}, refusing.Calls()[0]); !ok {
			t.Error("the dead letter's state cannot be read")
		}
	})
}

// discarded takes the answer of a function that the test itself calls.
type discarded struct{}

func (discarded) Header() http.Header         { return http.Header{} }
func (discarded) Write(p []byte) (int, error) { return len(p), nil }
func (discarded) WriteHeader(int)             {}

func TestAStateOutlivesEveryRetryOfEveryTrigger(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const retries = 6
		var calls atomic.Int64
		l, quick := newLedger(t, each(1<<20)), rig.Subscribe(t, nil)
		flaky := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			number, _, ok := l.read(w, call)
			if attempt := calls.Add(1); !ok {
				t.Errorf("attempt %d could not read its state", attempt)
			} else if attempt <= retries {
				w.WriteHeader(http.StatusInternalServerError)
			} else {
				l.arrive(number)
			}
		})
		// The Triggers that finish at once, on both nodes, must free nothing.
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("here", "", quick.URL, "node: a") + rig.Trigger("there", "", quick.URL, "node: b") +
			rig.Trigger("flaky", "", flaky.URL, "node: b", "delivery: {retry: 6, backoffPolicy: linear, backoffDelay: PT0.1S}")})
		l.send(c.Node("a"), "one", 0)
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

func TestAFunctionThatBreaksOffItsReadUsesUpItsRetries(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const retries = 2
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if response, err := rig.Client.Get(call.Attribute("dataref")); err == nil {
				_ = response.Body.Close()
			}
			let(100 * time.Millisecond)
			w.WriteHeader(http.StatusInternalServerError)
		})
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("rude", "", function.URL, "delivery: {retry: 2, backoffDelay: PT0.01S}")})
		n.Send("one", make([]byte, 4<<20))
		if awaitDeadLetters(t, n, 1); len(function.Calls()) != 1+retries {
			t.Errorf("the function had %d calls", len(function.Calls()))
		}
	})
}

func wantGone(t *testing.T, n *rig.Node, count int) {
	t.Helper()
	for _, letter := range awaitDeadLetters(t, n, count) {
		if !strings.Contains(letter.Reason, "the state is gone") {
			t.Errorf("the dead letter of %s gives the reason %q", letter.Trigger, letter.Reason)
		}
	}
}
