package faults

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// drain returns the status with which the command would end.
func drain(t *testing.T, n *rig.Node) (status dataplane.DrainStatus) {
	t.Helper()
	n.Inside.SetDraining(true)
	rig.SetPatience(t, 10*time.Minute)
	rig.Eventually(t, func() error {
		if status = n.Inside.DrainStatus(); !status.Empty && !status.Stuck {
			return fmt.Errorf("node %s is still draining: %+v", n.Name, status)
		}
		return nil
	})
	return status
}

func wantEmptied(t *testing.T, n *rig.Node) {
	t.Helper()
	if status := drain(t, n); !status.Empty {
		t.Fatalf("node %s is left with %+v", n.Name, status.Left)
	}
}

func TestADrainedNodeCanBeDestroyed(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"local", "replicated"} {
		t.Run(durability, func(t *testing.T) {
			rig.FakeClock(t, func(t *testing.T) {
				var mended atomic.Bool
				l := newLedger(t, mixed)
				failing := func(status int) string {
					return rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
						if mended.Load() {
							l.sink(w, call)
						} else {
							w.WriteHeader(status)
						}
					}).URL
				}
				joining := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
					if parts, err := call.Group(); err != nil {
						w.WriteHeader(http.StatusInternalServerError)
					} else {
						l.arrive(l.check(call.Attribute("workflowid"), parts["early"].Data))
					}
				}).URL
				slow, refusing, sink := failing(http.StatusServiceUnavailable), failing(http.StatusBadRequest), rig.Subscribe(t, l.sink).URL
				manifests := func(node string) string {
					return rig.Broker("grace: 0s", smallStates, "durability: "+durability) +
						rig.Trigger("retried", "retried", slow, "node: "+node, "delivery: {retry: 10, backoffPolicy: linear, backoffDelay: PT5M}") +
						rig.Trigger("refused", "refused", refusing, "node: "+node) +
						rig.Trigger("far", "far", sink, "node: far") +
						rig.Trigger("both", "", joining, "node: "+node, "join: early,late", "join-timeout: 1h")
				}
				c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c", "far"}, Stopped: true, Manifests: manifests("a")})
				a, b := c.Node("a"), c.Node("b")
				for _, n := range c.Nodes[:3] {
					n.Start()
				}
				const each = 40
				for number := range 4 * each {
					l.send(c.Nodes[number%2], []string{"retried", "refused", "far", "early"}[number/each], number)
				}
				awaitDeadLetters(t, a, each)

				wantEmptied(t, a)
				wantRefusal(t, a, "the node is being drained")
				if answer := rig.Do(t, http.MethodGet, a.URL+"/readyz", nil, nil); answer.Status != http.StatusServiceUnavailable {
					t.Errorf("/readyz gave %d", answer.Status)
				}
				destroy(t, a)
				mended.Store(true)
				c.Unlist(a)
				c.Reload(manifests("b"))
				c.Node("far").Start()
				replayed := 0
				for _, n := range c.Nodes[1:] {
					for _, letter := range n.DeadLetters() {
						must(t, n.Inside.Replay(t.Context(), letter.ID))
						replayed++
					}
				}
				for number := 3 * each; number < 4*each; number++ {
					l.send(b, "late", number)
				}
				if l.awaitAll(); replayed != each {
					t.Errorf("the other nodes had %d dead letters", replayed)
				}
				for _, n := range c.Nodes[1:] {
					awaitStored(t, n, 0)
				}
			})
		})
	}
}

func TestADrainSaysWhatCannotLeave(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		var mended atomic.Bool
		function := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) {
			if !mended.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		})
		manifests := func(home string) string {
			const seldom = "delivery: {retry: 100, backoffPolicy: linear, backoffDelay: PT1M}"
			return rig.Broker("states: model="+home) + rig.Trigger("turns", "turns", function.URL, "node: a", "order-by: type", seldom) +
				rig.Trigger("any", "any", function.URL, seldom)
		}
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Manifests: manifests("a")})
		a := c.Node("a")
		a.Start()
		a.Send("turns", nil)
		a.Send("turns", nil)
		a.Send("any", nil)
		a.Send("publish", []byte("weights"), "statename=model")
		wantLeft := func(want ...string) {
			t.Helper()
			left := drain(t, a).Left
			for i, each := range left {
				if got := fmt.Sprint(each.Count, " ", each.Kind, " ", each.Of, ": ", each.Why); len(left) != len(want) || !strings.HasPrefix(got, want[i]) {
					t.Fatalf("left: %+v, want %q", left, want)
				}
			}
		}
		const ordered, named = "2 deliveries default/turns: they must stay in order", "1 named states default/default/model: this node is their home"
		wantLeft("1 deliveries default/any: no other node is in reach", ordered, named)
		c.Node("b").Start()
		wantLeft(ordered, named)
		mended.Store(true)
		c.Reload(manifests("b"))
		rig.Sleep(10 * time.Minute)
		wantEmptied(t, a)

		a.Inside.SetDraining(false)
		a.Send("any", nil)
	})
}

func TestADeadLetterThatTwoNodesListOutlivesADrain(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRefusing(t, replicated)
		a := r.Node("a")
		a.SetLinks(memnet.Condition{Cut: true})
		r.awaitLetters(t, r.Nodes[1:]...)
		a.Inside.SetDraining(true)
		// The keepers cannot settle their replicas before the letters come.
		for _, n := range r.Nodes[1:] {
			n.Disk.SetCommitHook(func(ops []queue.Op, apply func() error) error {
				if ops[0].In == "dead-letters" && ops[0].Verb == queue.Delete && len(a.Disk.Contents().Tables["dead-letters"]) > 0 {
					return errors.New("not yet")
				}
				return apply()
			})
		}
		a.SetLinks(memnet.Condition{})
		wantEmptied(t, a)
		rig.Sleep(time.Minute)
		r.awaitLetters(t, r.Nodes[1:]...)
	})
}

func TestADrainGoesOnCallingIfNoNodeTakesItsWork(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, func(http.ResponseWriter, rig.Call) { time.Sleep(8 * time.Second) })
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker() + rig.Trigger("slow", "slow", function.URL, "concurrency: 1") +
			rig.Trigger("refused", "refused", "http://127.0.0.1:1", "delivery: {retry: 0}")})
		a := c.Node("a")
		a.SetLinks(memnet.Condition{Delay: 400 * time.Millisecond})
		wantEmptied(t, c.Node("b"))
		a.Send("refused", nil)
		for range 5 {
			a.Send("slow", nil)
		}
		drain(t, a)
		calls := function.Await(5)
		for i := 1; i < len(calls); i++ {
			if gap := calls[i].At.Sub(calls[i-1].At); gap < 8*time.Second {
				t.Errorf("call %d began %v after the last", i, gap)
			}
		}
		rig.Sleep(time.Minute)
		if left := drain(t, a).Left; len(left) != 1 || left[0].Kind != "dead letters" || !strings.Contains(left[0].Why, "node b: the node is being drained") {
			t.Errorf("left: %+v", left)
		}
	})
}

func TestADrainPassesOnWhatWaitsBehindCallsThatHang(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const triggers, events = 20, 40
		held := newGate()
		function, manifests := rig.Subscribe(t, held.before(func(http.ResponseWriter, rig.Call) {})), rig.Broker()
		for i := range triggers {
			manifests += rig.Trigger(fmt.Sprint("t", i), "", function.URL, "node: a")
		}
		a := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: manifests}).Node("a")
		for range events {
			a.Send("one", nil)
		}
		a.Inside.SetDraining(true)
		rig.Sleep(time.Minute)
		if calls, passed := len(function.Calls()), a.Inside.DrainStatus().Passed["b"]; passed == 0 || calls+passed != triggers*events {
			t.Errorf("%d calls hang, and %d deliveries were passed on", calls, passed)
		}
		held.open()
		wantEmptied(t, a)
	})
}

func TestADrainedNodeIsRidOfItsReplicas(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRegistry(t, rig.Options{Nodes: []string{"a", "b", "c", "far"}, Stopped: true})
		a, b := r.Node("a"), r.Node("b")
		l := newLedger(t, smallAndLarge)
		manifests := r.manifests("a") + rig.Trigger("far", "far", rig.Subscribe(t, l.sink).URL, "node: far")
		r.Write(manifests)
		a.Start()
		b.Start()
		r.publish("a", "x", "first")
		for number := range 4 {
			l.send(a, "far", number)
		}
		if status := drain(t, b); len(status.Left) != 2 {
			t.Fatalf("with no third node, b is left with %+v", status.Left)
		}
		r.Node("c").Start()
		wantEmptied(t, b)
		destroy(t, b)
		destroy(t, a)
		r.Unlist(b)
		r.Write(manifests)
		r.Node("far").Start()
		a.Start()
		l.awaitAll()
		r.Reload(manifests)
		r.want("c", "x", "first")
	})
}

func TestTheDrainCommandEmptiesANodeUnderLoad(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		l := newLedger(t, mixed)
		c := rig.Start(t, rig.Options{Store: store, Nodes: []string{"a", "b", "far"}, Stopped: true,
			Manifests: rig.Broker("grace: 0s", smallStates) + rig.Trigger("far", "", rig.Subscribe(t, l.sink).URL, "node: far")})
		a := c.Node("a")
		a.Start()
		c.Node("b").Start()
		const before = 40
		sent := make(chan struct{})
		go func() {
			defer close(sent)
			for number := 0; l.offer(a, "one", number); number++ {
			}
		}()
		testenv.Eventually(t, func() error {
			if accepted, _ := l.counts(); accepted < before {
				return fmt.Errorf("%d events are accepted", accepted)
			}
			return nil
		})
		out, err := exec.CommandContext(t.Context(), rig.Binary(t), "drain", "--admin", a.AdminURL, "--json").Output()
		must(t, err)
		<-sent
		var status adminapi.Drain
		must(t, json.Unmarshal(out, &status))
		if accepted, _ := l.counts(); !status.Empty || status.Passed["b"] < accepted {
			t.Errorf("%d events were accepted, and the command printed %s", accepted, out)
		}
		destroy(t, a)
		c.Node("far").Start()
		l.awaitAll()
	})
}
