package faults

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func replicasOn(n *rig.Node) int { return len(n.Disk.Contents().Tables["replicas"]) }

func smallAndLarge(number int) int { return 100 + number%2*100_000 }

func TestALostPayloadComesBackFromAReplicaThatASecondChoiceTook(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(5000))
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c", "far"}, Stopped: true,
			Manifests: rig.Broker(replicated, smallStates) + rig.Trigger("only", "", rig.Subscribe(t, l.sink).URL, "node: far")})
		a := c.Node("a")
		startAll(c)
		// The nodes that are asked first are in reach, and have no store.
		c.Node("far").Disk.SetDown(true)
		c.Node("b").Disk.SetDown(true)
		l.send(a, "one", 0)
		rig.Sleep(time.Minute)
		if states := a.Disk.Contents().States; len(states) != 1 || !a.Disk.Damage(states[0].ID, 10) {
			t.Fatalf("node a has the states %v", states)
		}
		c.Node("far").Disk.SetDown(false)
		c.Node("b").Disk.SetDown(false)
		l.awaitAll()
	})
}

func TestALostReplicaIsMadeAgain(t *testing.T) {
	t.Parallel()
	for name, comesBack := range map[string]bool{"its node is gone": false, "its node is back, empty": true} {
		t.Run(name, func(t *testing.T) {
			rig.FakeClock(t, func(t *testing.T) {
				const count = 300
				l := newLedger(t, func(number int) int { return 100 + number%2*5000 })
				c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c", "far"}, Stopped: true,
					Manifests: rig.Broker("grace: 0s", replicated, smallStates) + rig.Trigger("only", "", rig.Subscribe(t, l.sink).URL, "node: far")})
				a, b := c.Node("a"), c.Node("b")
				a.Start()
				b.Start()
				for number := range count {
					l.send(a, "one", number)
				}
				if destroy(t, b); comesBack {
					b.Start()
				} else {
					c.Node("c").Start()
				}
				rig.Sleep(2 * time.Minute)
				destroy(t, a)
				c.Node("far").Start()
				rig.SetPatience(t, 5*time.Minute)
				l.awaitAll()
			})
		})
	}
}

func TestGapsInContactLeaveOneCopyOnEachNodeAtMost(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(100))
		function := rig.Subscribe(t, l.sink)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c", "far"}, Stopped: true,
			Manifests: rig.Broker("grace: 0s", replicated) + rig.Trigger("only", "", function.URL, "node: far")})
		near := c.Nodes[:3]
		for _, n := range near {
			n.Start()
		}
		l.send(near[0], "one", 0)
		for gap := range 12 {
			near[gap%3].SetLinks(memnet.Condition{Cut: true})
			rig.Sleep(2 * time.Minute)
			near[gap%3].SetLinks(memnet.Condition{})
			rig.Sleep(2 * time.Minute)
		}
		c.Node("far").Start()
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
		if calls := len(function.Calls()); calls > len(near) {
			t.Errorf("one event made %d calls", calls)
		}
	})
}

// refusing is a cluster in which node a has made dead letters of events and of a join.
type refusing struct {
	*rig.Cluster
	*ledger
	mended  atomic.Bool
	letters []dataplane.DeadLetter
	// manifests has the subscriber on a node.
	manifests func(node string) string
}

func startRefusing(t *testing.T, annotations ...string) *refusing {
	r := &refusing{ledger: newLedger(t, smallAndLarge)}
	function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if r.mended.Load() {
			r.sink(w, call)
		} else {
			http.Error(w, "no such field", http.StatusBadRequest)
		}
	})
	r.manifests = func(node string) string {
		return rig.Broker(append(annotations, "grace: 0s")...) + rig.Trigger("only", "one", function.URL, "node: "+node)
	}
	r.Cluster = rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c"}, Manifests: r.manifests("a")})
	for number := range 4 {
		r.send(r.Nodes[number/2], "one", number)
	}
	r.letters = awaitDeadLetters(t, r.Node("a"), 4)
	rig.Sleep(10 * time.Second)
	return r
}

// awaitLetters waits until some nodes have each of the dead letters once, and returns the node of each.
func (r *refusing) awaitLetters(t *testing.T, nodes ...*rig.Node) (where map[string]*rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var all []dataplane.DeadLetter
		where = map[string]*rig.Node{}
		for _, n := range nodes {
			for _, letter := range n.DeadLetters() {
				all, where[letter.ID] = append(all, letter), n
			}
		}
		slices.SortFunc(all, func(a, b dataplane.DeadLetter) int { return strings.Compare(a.ID, b.ID) })
		if !slices.EqualFunc(all, r.letters, func(got, want dataplane.DeadLetter) bool {
			sameTimes := got.At.Sub(want.At).Abs() < time.Second && got.Until.Sub(want.Until).Abs() < time.Second
			got.At, got.Until = want.At, want.Until
			return got == want && sameTimes
		}) {
			return fmt.Errorf("the dead letters are %+v, want %+v", all, r.letters)
		}
		return nil
	})
	return where
}

func (r *refusing) replayAll(t *testing.T, where map[string]*rig.Node) {
	r.mended.Store(true)
	for id, n := range where {
		must(t, n.Inside.Replay(t.Context(), id))
	}
	r.awaitAll()
}

func TestReplicatedDeadLettersOutliveTheirNode(t *testing.T) {
	t.Parallel()
	for name, comesBack := range map[string]bool{"for good": false, "it is back, empty": true} {
		t.Run(name, func(t *testing.T) {
			rig.FakeClock(t, func(t *testing.T) {
				r := startRefusing(t, replicated)
				a, rest := r.Nodes[0], r.Nodes[1:]
				if destroy(t, a); comesBack {
					a.Start()
					rest = r.Nodes
				}
				where := r.awaitLetters(t, rest...)
				if !comesBack {
					r.Unlist(a)
					r.Reload(r.manifests("c"))
				}
				r.replayAll(t, where)
				awaitEmpty(t, rest...)
			})
		})
	}
}

func TestDeadLettersAreListedOnceAgainWhenTheirNodeIsBack(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		r := startRefusing(t, replicated)
		a := r.Node("a")
		a.Kill()
		r.awaitLetters(t, r.Nodes[1:]...)
		rig.Sleep(time.Hour)
		a.Start()
		r.awaitLetters(t, r.Nodes...)
		for id, n := range r.awaitLetters(t, a) {
			must(t, n.Inside.Drop(t.Context(), id))
		}
		awaitEmpty(t, r.Nodes...)
	})
}

func TestAReplicatedJoinGetsNewReplicasForItsParts(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(100_000))
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if parts, err := call.Group(); err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
			} else {
				l.check("0", parts["second"].Data)
				l.arrive(l.check("0", parts["first"].Data))
			}
		})
		manifests := func(node string) string {
			return rig.Broker("grace: 0s", replicated) + rig.Trigger("all", "", function.URL, "node: "+node, "join: first,second,third", "join-timeout: 1h")
		}
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c"}, Manifests: manifests("b")})
		a, b := c.Node("a"), c.Node("b")
		l.send(a, "first", 0)
		l.send(a, "second", 0)
		rig.Sleep(time.Minute)
		destroy(t, a)
		rig.Sleep(2 * time.Minute)
		if kept := replicasOn(c.Node("c")); kept != 2 {
			t.Fatalf("node c keeps %d replicas", kept)
		}
		destroy(t, b)
		a.Start()
		c.Unlist(b)
		c.Reload(manifests("a"))
		l.send(a, "third", 0)
		l.awaitAll()
		awaitEmpty(t, a, c.Node("c"))
	})
}

func TestADamagedEventIsNamedAndComesBackFromItsReplica(t *testing.T) {
	t.Parallel()
	for _, durability := range []string{"replicated", "local"} {
		rig.FakeClock(t, func(t *testing.T) {
			function := rig.Subscribe(t, nil)
			c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "far"}, Stopped: true,
				Manifests: rig.Broker("durability: "+durability, "dedupe: 24h") + rig.Trigger("only", "", function.URL, "node: far")})
			a := c.Node("a")
			a.Start()
			c.Node("b").Start()
			a.Send("order", []byte("amount=100"), "id=order-17")
			a.Send("order", []byte("amount=200"), "id=order-18")
			rig.Sleep(time.Minute)
			a.Kill()
			a.Disk.DamageRecords("amount=1")
			a.Start()
			a.AwaitLog("order-17")
			// A delivery that finishes just after a restart would be taken for lost.
			rig.Sleep(10 * time.Second)
			if c.Node("far").Start(); durability == "local" {
				a.Send("order", []byte("amount=100, again"), "id=order-17")
			}
			rig.Sleep(time.Hour)
			var got []string
			for _, call := range function.Calls() {
				got = append(got, string(call.Body))
			}
			want := map[string][]string{"replicated": {"amount=100", "amount=200"}, "local": {"amount=100, again", "amount=200"}}[durability]
			if slices.Sort(got); !slices.Equal(got, want) {
				t.Errorf("%s: the subscriber got %q", durability, got)
			}
		})
	}
}

func TestADamagedCallOfAJoinComesBackFromTheReplicasOfItsParts(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		var mended atomic.Bool
		function := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) {
			if !mended.Load() {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		})
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker("grace: 0s", replicated) +
			rig.Trigger("both", "", function.URL, "node: b", "join: early,late", "delivery: {retry: 10, backoffPolicy: linear, backoffDelay: PT1M}")})
		c.Node("a").Send("early", []byte("early"), "workflowid=w")
		c.Node("a").Send("late", []byte("late"), "workflowid=w")
		rig.Sleep(10 * time.Second)
		if count := c.Node("b").Disk.DamageRecords(`"joined"`); count != 1 {
			t.Fatalf("damaged %d records", count)
		}
		mended.Store(true)
		function.Await(2)
	})
}
