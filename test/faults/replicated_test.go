package faults

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const replicated = "durability: replicated"

// destroy ends a node together with its store. It can be started again, empty.
func destroy(t *testing.T, n *rig.Node) {
	n.Kill()
	switch {
	case n.Disk != nil:
		n.Disk.Wipe()
	case n.Redis != nil:
		n.Redis.RestartEmpty()
	default:
		must(t, os.RemoveAll(n.Store))
	}
}

// nodeLoss says where the subscriber is, and what becomes of node a after it has lost its store.
type nodeLoss struct {
	where, takeover string
	// down is a node that starts only once a is gone.
	down      string
	comesBack bool
}

func TestAReplicatedEventOutlivesTheNodeThatAcceptedIt(t *testing.T) {
	t.Parallel()
	for name, loss := range map[string]nodeLoss{
		"a subscriber on any node":        {takeover: "30s"},
		"a subscriber on the second node": {where: "b", takeover: "30s"},
		"a subscriber out of reach":       {where: "c", takeover: "30s", down: "c"},
		"the node comes back empty":       {where: "a", takeover: "1h", comesBack: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) { loss.run(t, "") })
		})
	}
	rig.EachStore(t, nodeLoss{where: "c", takeover: "1s", down: "c"}.run)
}

func (loss nodeLoss) run(t *testing.T, store rig.StoreKind) {
	const count = 8
	l, held := newLedger(t, func(number int) int { return 100 + number%2*threeChunks }), newGate()
	function, options := rig.Subscribe(t, held.before(l.sink)), []string{patient, "concurrency: 1"}
	if loss.where != "" {
		options = append(options, "node: "+loss.where)
	}
	c := rig.Start(t, rig.Options{
		Store: store, Nodes: []string{"a", "b", "c"}, Stopped: true, Flags: []string{"--takeover-after=" + loss.takeover},
		Manifests: rig.Broker("grace: 0s", replicated) + rig.Trigger("only", "", function.URL, options...),
	})
	for _, n := range c.Nodes {
		if n.Name != loss.down {
			n.Start()
		}
	}
	a := c.Node("a")
	for number := range count {
		l.send(a, "one", number)
	}
	destroy(t, a)
	held.open()
	if loss.comesBack {
		a.Start()
	} else if loss.down != "" {
		c.Node(loss.down).Start()
	}
	l.awaitAll()

	// What a had begun to send is kept until it can say that it has no more use for it.
	if !loss.comesBack {
		a.Start()
	}
	awaitEmpty(t, c.Nodes...)
}

func TestAReplicaWaitsForTheStatedSilence(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const takeover = 30 * time.Second
		l, held := newLedger(t, each(100_000)), newGate()
		function := rig.Subscribe(t, held.before(l.sink))
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "b"}, Flags: []string{"--takeover-after=" + takeover.String()},
			Manifests: rig.Broker("grace: 0s", replicated) + rig.Trigger("only", "", function.URL),
		})
		link := c.Node("b").LinkTo(c.Node("a"))
		l.send(c.Node("a"), "one", 0)
		function.Await(1)
		rig.Sleep(4 * takeover)
		if calls := len(function.Calls()); calls != 1 {
			t.Fatalf("the replica took over a slow delivery from a node that answers: %d calls", calls)
		}

		// A partition looks like a death, and so causes a duplicate.
		cut := time.Now()
		link.Set(memnet.Condition{Cut: true})
		// The silence counts from the start of the first question that gets no answer.
		duplicate := function.Await(2)[1]
		if silence := duplicate.At.Sub(cut); silence < takeover || silence > takeover*3/2 || !strings.HasPrefix(duplicate.Attribute("dataref"), c.Node("b").URL) {
			t.Errorf("the second call came %v after the cut, with the dataref %s", silence, duplicate.Attribute("dataref"))
		}
		link.Set(memnet.Condition{})
		held.open()
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

func TestReplicatedEventsAreRefusedWithNoSecondNode(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(100_000))
		function := rig.Subscribe(t, l.sink)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true,
			Manifests: rig.Broker("grace: 0s", replicated) + rig.Trigger("only", "two", function.URL) + rig.Trigger("any", "one", rig.Subscribe(t, nil).URL)})
		a := c.Node("a")
		a.Start()
		wantRefusal(t, a, "the event has no replica")
		wantRefusal(t, a, "no second node is in reach")
		c.Node("b").Start()
		l.send(a, "two", 0)
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

// awaitHandedOver waits until a node keeps a replica of something that another node has taken.
func awaitHandedOver(t *testing.T, n *rig.Node, to string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		for _, held := range heldStates(t, n) {
			if waitsFor(held, "the loss of node "+to) {
				return nil
			}
		}
		return fmt.Errorf("node %s keeps no replica for %s", n.Name, to)
	})
}

func TestAReplicatedJoinOutlivesItsNodesStore(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(100_000))
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			parts, err := call.Group()
			if err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			l.check(call.Attribute("workflowid"), parts["early"].Data)
			l.arrive(l.check(call.Attribute("workflowid"), parts["late"].Data))
		})
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker("grace: 0s", replicated) +
			rig.Trigger("both", "", function.URL, "node: b", "join: early,late", patient)})
		a, b := c.Node("a"), c.Node("b")
		l.send(a, "early", 0)
		awaitHandedOver(t, a, "b")
		// By now a has asked more than once whether the part is still pending.
		rig.Sleep(time.Minute)
		destroy(t, b)
		b.Start()
		l.send(a, "late", 0)
		l.awaitAll()
		awaitEmpty(t, a, b)
	})
}

func TestAnOutageOfTheSubscribersOnlyNodeCausesNoTakeover(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l, held := newLedger(t, each(100_000)), newGate()
		function := rig.Subscribe(t, held.before(l.sink))
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Flags: []string{"--takeover-after=30s"},
			Manifests: rig.Broker("grace: 0s", replicated) + rig.Trigger("only", "", function.URL, "node: b")})
		a, b := c.Node("a"), c.Node("b")
		l.send(a, "one", 0)
		awaitHandedOver(t, a, "b")
		function.Await(1)
		b.Kill()
		a.AwaitLog("peer is out of reach")
		rig.Sleep(10 * time.Minute)
		if strings.Contains(a.Log(), "taking over") {
			t.Error("the replica took over a delivery that it cannot make")
		}
		b.Start()
		held.open()
		l.awaitAll()
		awaitEmpty(t, a, b)
	})
}
