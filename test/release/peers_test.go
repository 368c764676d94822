package release

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// mixed returns stopped nodes, of which the first runs one version and the others the other.
type mixed func(rig.Options) *rig.Cluster

// eachWay runs a test with the release on the first node alone, and then on all but the first.
func eachWay(t *testing.T, test func(*testing.T, mixed)) {
	t.Parallel()
	for name, firstIsReleased := range map[string]bool{"first node released": true, "first node today's": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, func(options rig.Options) *rig.Cluster {
				c := releasedCluster(t, options)
				for i, n := range c.Nodes {
					if (i == 0) != firstIsReleased {
						n.Program = ""
					}
				}
				return c
			})
		})
	}
}

// startInTurn starts the last node first, so that no node finds a later one down.
func startInTurn(c *rig.Cluster) {
	for i := range c.Nodes {
		c.Nodes[len(c.Nodes)-1-i].Start()
	}
}

func TestEventsAndJoinsCrossVersions(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		pushed, fetched, joined := newReader(t, nil), newReader(t, nil), newReader(t, nil)
		c := cluster(rig.Options{Nodes: []string{"a type: cloud", "b"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("pushed", "push", pushed.URL, "node: b", noRetry) +
			rig.Trigger("fetched", "fetch", fetched.URL, "node: b", "policy: central", noRetry) +
			rig.Trigger("joined", "", joined.URL, "node: b", "join: far,near,tiny", noRetry)})
		a, b := c.Node("a"), c.Node("b")
		startInTurn(c)

		// Text is compressed on the way, and random bytes are not.
		payloads := map[string][]byte{"empty": nil, "small": small, "large": large, "text": []byte(strings.Repeat("some words ", 100_000))}
		for id, payload := range payloads {
			a.Send("push", payload, "id="+id)
			a.Send("fetch", payload, "id="+id)
		}
		pushed.want(payloads)
		fetched.want(payloads)

		near := rig.Payload(7, 200_000)
		a.Send("far", large, "workflowid=w")
		b.Send("near", near, "workflowid=w")
		a.Send("tiny", small, "workflowid=w")
		joined.wantParts(map[string][]byte{"far": large, "near": near, "tiny": small})
		awaitFreed(t, a, b)
	})
}

func TestNamedStatesCrossVersions(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		subscriber := newReader(t, nil)
		manifests := func(home string) string {
			return rig.Broker("grace: 0s", "states: s="+home) + rig.Trigger("t", "read", subscriber.URL, "needs: s", noRetry)
		}
		c := cluster(rig.Options{Nodes: []string{"a", "home"}, Manifests: manifests("home")})
		a, home := c.Node("a"), c.Node("home")
		startInTurn(c)
		publish := func(n *rig.Node, data []byte, parent string, want int) {
			t.Helper()
			if got := n.Post("publish", data, "statename=s", "stateparent="+parent); got.Status != want {
				t.Fatalf("publishing on %q: %d %s, want %d", parent, got.Status, got.Body, want)
			}
		}
		read := func(n *rig.Node, want []byte) (key string) {
			t.Helper()
			n.Send("read", nil)
			return subscriber.wantParts(map[string][]byte{"s": want})["s"].Key
		}

		read(a, nil)
		publish(a, large, "none", http.StatusAccepted)
		publish(a, small, "none", http.StatusConflict)
		first := read(home, large)
		second := rig.Payload(8, 200_000)
		publish(home, second, first, http.StatusAccepted)
		publish(a, small, first, http.StatusConflict)
		publish(a, small, read(a, second), http.StatusAccepted)
		read(a, small)

		c.Reload(manifests("a"))
		awaitListing(t, a, "states", func(l listing) bool {
			return len(l.States) == 1 && l.States[0].Node == "a" && len(l.Unreachable) == 0
		})
		publish(home, nil, read(home, small), http.StatusAccepted)
		read(home, nil)
		awaitFreed(t, a, home)
	})
}

func TestReplicasCrossVersions(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		hanging, handed, takenOver := newReader(t, hangUntil(nil)), newReader(t, nil), newReader(t, nil)
		manifests := func(anywhere string) string {
			return rig.Broker("grace: 0s", "durability: replicated") +
				rig.Trigger("far", "far", handed.URL, "node: b", noRetry) + rig.Trigger("any", "any", anywhere, noRetry)
		}
		c := cluster(rig.Options{Nodes: []string{"a", "b"}, Flags: []string{"--takeover-after=1h"}, Manifests: manifests(hanging.URL)})
		a, b := c.Node("a"), c.Node("b")
		startInTurn(c)
		payloads := map[string][]byte{"small": small, "large": large}
		for id, payload := range payloads {
			a.Send("far", payload, "id="+id)
		}
		handed.want(payloads)
		awaitFreed(t, b, a)

		for id, payload := range payloads {
			a.Send("any", payload, "id="+id)
		}
		// A node that comes back empty says so, and its replicas take over at once.
		loseStore(t, a)
		c.Reload(manifests(takenOver.URL))
		a.Start()
		takenOver.want(payloads)
		awaitFreed(t, a, b)
	})
}

func TestANameGetsItsReplicaOnceASecondNodeIsUpgraded(t *testing.T) {
	t.Parallel()
	subscriber := newReader(t, nil)
	c := releasedCluster(t, rig.Options{Nodes: []string{"home", "b"},
		Manifests: rig.Broker("grace: 0s", "durability: replicated", "states: s=home") + rig.Trigger("t", "read", subscriber.URL, "needs: s", "node: home", noRetry)})
	home, b := c.Node("home"), c.Node("b")
	home.Program = ""
	startInTurn(c)
	home.Send("publish", large, "statename=s")
	home.AwaitLog("a named state has no replica")

	b.Kill()
	b.Program = ""
	b.Start()
	awaitListing(t, b, "states", func(l listing) bool {
		for _, s := range l.States {
			if s.Node == "b" && s.Stored && strings.Contains(strings.Join(s.WaitingFor, " "), "which is replicated") {
				return true
			}
		}
		return false
	})
	loseStore(t, home)
	home.Start()
	home.Send("read", nil)
	subscriber.wantParts(map[string][]byte{"s": large})
}

// refuseFirst makes dead letters of so many deliveries.
func refuseFirst(count int64) func(http.ResponseWriter, rig.Call) bool {
	var calls atomic.Int64
	return func(w http.ResponseWriter, _ rig.Call) bool {
		refused := calls.Add(1) <= count
		if refused {
			w.WriteHeader(http.StatusBadRequest)
		}
		return refused
	}
}

func TestAdminCommandsGatherAcrossVersions(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		subscriber := newReader(t, refuseFirst(2))
		c := cluster(rig.Options{Nodes: []string{"a", "b"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL, "node: b", noRetry)})
		a, b := c.Node("a"), c.Node("b")
		startInTurn(c)
		b.Send("e", large, "id=replayed", "workflowid=w")
		awaitDeadLetters(t, a, 1)
		b.Send("e", small, "id=dropped")
		awaitDeadLetters(t, a, 2)
		ask := func(arguments ...string) (got listing) {
			t.Helper()
			// On a busy machine the other node may answer too late.
			testenv.Eventually(t, func() error {
				must(t, json.Unmarshal(databelt(t, a, arguments...), &got))
				if len(got.Unreachable) > 0 {
					return fmt.Errorf("%q did not reach %+v", arguments, got.Unreachable)
				}
				return nil
			})
			return got
		}

		if states := ask("states").States; len(states) != 1 || states[0].Node != "b" || states[0].Size != len(large) || !states[0].Stored {
			t.Errorf("the states are %+v", states)
		}
		for _, id := range []string{"w", "replayed"} {
			kinds := facts{}
			for _, entry := range ask("trace", id).Entries {
				kinds.add(entry.Node, entry.Kind)
			}
			if !kinds["b accepted"] || !kinds["b attempted"] || !kinds["b dead-lettered"] {
				t.Errorf("the trace of %s has %v", id, kinds)
			}
		}
		for _, page := range []string{"overview", "network"} {
			if answer := rig.Do(t, http.MethodGet, a.AdminURL+"/page/data/"+page, nil, nil); answer.Status != http.StatusOK {
				t.Errorf("the page's %s: %d %s", page, answer.Status, answer.Body)
			}
		}
		letters := ask("dead-letters", "list").DeadLetters
		if len(letters) != 2 || letters[0].Node != "b" || letters[0].Event != "replayed" || letters[0].Size != len(large) {
			t.Fatalf("the dead letters are %+v", letters)
		}
		ask("dead-letters", "replay", letters[0].ID)
		subscriber.want(map[string][]byte{"replayed": large})
		ask("dead-letters", "drop", "--trigger", "t")
		awaitFreed(t, a, b)
	})
}

// fill fills a node that has a limit of 1 MiB with a dead letter, through a Trigger for the type "fill".
func fill(t *testing.T, from, full *rig.Node) {
	t.Helper()
	from.Send("fill", rig.Payload(9, 2<<20))
	awaitDeadLetters(t, full, 1)
}

func TestAFullNodeOfTheOtherVersionIsWaitedFor(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		subscriber := newReader(t, refuseFirst(1))
		c := cluster(rig.Options{Nodes: []string{"a", "full"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "", subscriber.URL, "node: full", noRetry)})
		a, full := c.Node("a"), c.Node("full")
		full.Flags = []string{"--store-limit=1MiB"}
		startInTurn(c)
		fill(t, a, full)

		payloads := map[string][]byte{"small": small, "large": rig.Payload(10, 200_000)}
		for id, payload := range payloads {
			a.Send("e", payload, "id="+id, "workflowid="+id)
			awaitEntry(t, a, id, "waiting", "store is full")
		}
		databelt(t, a, "dead-letters", "drop", "--all")
		subscriber.want(payloads)
		awaitFreed(t, a, full)
	})
}

// Only a sender that understands "store is full" passes a holder by. After any other error it waits.
func TestAFullHolderOfTheOtherVersionIsPassedBy(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		subscriber := newReader(t, refuseFirst(1))
		c := cluster(rig.Options{Nodes: []string{"a", "b", "full type: cloud"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("fill", "fill", subscriber.URL, "node: full", noRetry) +
			rig.Trigger("t", "e", subscriber.URL, "node: b", "policy: central", noRetry)})
		a, full := c.Node("a"), c.Node("full")
		full.Flags = []string{"--store-limit=1MiB"}
		startInTurn(c)
		fill(t, a, full)
		payload := rig.Payload(11, 200_000)
		a.Send("e", payload, "id=past", "workflowid=w")
		awaitEntry(t, a, "w", "transferred", "store is full")
		subscriber.want(map[string][]byte{"past": payload})
	})
}

// Only a node that understands "no copy here" gives up. After any other error it waits.
func TestAStateThatTheOtherVersionHasLostIsGone(t *testing.T) {
	eachWay(t, func(t *testing.T, cluster mixed) {
		open := make(chan struct{})
		subscriber := newReader(t, hangUntil(open))
		c := cluster(rig.Options{Nodes: []string{"holder type: cloud", "b"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("t", "e", subscriber.URL, "node: b", "policy: central", "order-by: source", noRetry)})
		holder, b := c.Node("holder"), c.Node("b")
		startInTurn(c)
		// The first event keeps b from fetching the state of the second.
		holder.Send("e", small, "id=first")
		holder.Send("e", large, "id=lost", "workflowid=w")
		awaitEntry(t, holder, "w", "forwarded", "")
		loseStore(t, holder)
		holder.Start()
		close(open)

		subscriber.want(map[string][]byte{"first": small})
		if letter := awaitDeadLetters(t, b, 1).DeadLetters[0]; letter.Event != "lost" || !strings.Contains(letter.Reason, "gone") {
			t.Errorf("the dead letter is %+v", letter)
		}
	})
}
