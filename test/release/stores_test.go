package release

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// releasedCluster returns stopped nodes that will run the release.
func releasedCluster(t *testing.T, options rig.Options) *rig.Cluster {
	t.Helper()
	program := releasedBinary(t)
	options.Stopped = true
	c := rig.Start(t, options)
	for _, n := range c.Nodes {
		n.Program = program
	}
	return c
}

// upgrade starts today's code on the stores of stopped nodes.
func upgrade(nodes ...*rig.Node) {
	for _, n := range nodes {
		n.Program = ""
	}
	startAll(nodes...)
}

func TestTheWorkInAReleasedStoreIsFinished(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		hanging := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { <-call.Ended })
		refusing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
		var attempts atomic.Int64
		failing := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if attempts.Add(1) == 3 {
				<-call.Ended
			}
			w.WriteHeader(http.StatusServiceUnavailable)
		})
		waited, replayed, named, joined := newReader(t, nil), newReader(t, nil), newReader(t, nil), newReader(t, nil)
		manifests := func(waiting, dead string) string {
			return rig.Broker("grace: 0s", "states: model=local") +
				rig.Trigger("waiting", "wait", waiting, "concurrency: 1", noRetry) +
				rig.Trigger("retried", "retry", failing.URL, "delivery: {retry: 4, backoffPolicy: linear, backoffDelay: PT0.01S}") +
				rig.Trigger("dead", "refuse", dead, noRetry) +
				rig.Trigger("named", "read", named.URL, "needs: model", noRetry) +
				rig.Trigger("joined", "", joined.URL, "join: early,late", noRetry)
		}
		c := releasedCluster(t, rig.Options{Store: store, Manifests: manifests(hanging.URL, refusing.URL)})
		n, model, early, dead := c.Nodes[0], rig.Payload(2, 200_000), rig.Payload(3, 200_000), rig.Payload(4, 200_000)
		waiting := map[string][]byte{"under-way": rig.Payload(5, 200_000), "small": small, "large": large}

		n.Start()
		n.Send("wait", waiting["under-way"], "id=under-way")
		hanging.Await(1)
		n.Send("wait", small, "id=small")
		n.Send("wait", large, "id=large")
		n.Send("retry", large, "id=retried")
		n.Send("refuse", dead, "id=dead")
		n.Send("publish", model, "statename=model")
		n.Send("read", nil, "workflowid=read")
		version := named.wantParts(map[string][]byte{"model": model})["model"].Key
		n.Send("early", early, "workflowid=w")
		awaitEntry(t, n, "w", "joined", "late")
		awaitEntry(t, n, "read", "finished", "")
		before := awaitDeadLetters(t, n, 1).DeadLetters[0]
		failing.Await(3)
		// The node tells of a delivery before it commits, and commits in order.
		n.Send("wait", nil, "id=last")
		waiting["last"] = nil
		n.Kill()
		c.Write(manifests(waited.URL, replayed.URL))
		upgrade(n)

		waited.want(waiting)

		// Two attempts were on record. The third was cut short, so it is made again.
		letters := awaitDeadLetters(t, n, 2).DeadLetters
		if retried := letters[1]; retried.Event != "retried" || retried.Attempts != 5 || len(failing.Calls()) != 6 {
			t.Errorf("after %d calls the dead letter is %+v", len(failing.Calls()), retried)
		}

		if letters[0] != before || before.Size != len(dead) || before.Status != http.StatusBadRequest {
			t.Errorf("the dead letter was %+v, and is %+v", before, letters[0])
		}
		databelt(t, n, "dead-letters", "replay", before.ID)
		replayed.want(map[string][]byte{"dead": dead})
		databelt(t, n, "dead-letters", "drop", letters[1].ID)

		n.Send("late", small, "workflowid=w")
		joined.wantParts(map[string][]byte{"early": early, "late": small})

		n.Send("read", nil, "workflowid=again")
		if key := named.wantParts(map[string][]byte{"model": model})["model"].Key; key != version {
			t.Errorf("the named state's key was %s, and is %s", version, key)
		}
		n.Send("publish", nil, "statename=model", "stateparent="+version)
		awaitFreed(t, n)
	})
}

func TestAReplicaInAReleasedStoreTakesOver(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		hanging, subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { <-call.Ended }), newReader(t, nil)
		manifests := func(url string) string {
			return rig.Broker("grace: 0s", "durability: replicated") + rig.Trigger("t", "e", url, noRetry)
		}
		c := releasedCluster(t, rig.Options{Store: store, Nodes: []string{"owner", "second"}, Manifests: manifests(hanging.URL)})
		owner, second := c.Node("owner"), c.Node("second")
		second.Flags = []string{"--takeover-after=1h"}
		second.Start()
		owner.Start()
		owner.Send("e", small, "id=small")
		owner.Send("e", large, "id=large")
		second.Kill()
		loseStore(t, owner)

		c.Write(manifests(subscriber.URL))
		second.Flags = []string{"--takeover-after=100ms"}
		upgrade(second)
		subscriber.want(map[string][]byte{"small": small, "large": large})
		// What the owner sent is kept until it can say that it has no more use for it.
		upgrade(owner)
		awaitFreed(t, owner, second)
	})
}

func TestHalfATransferInReleasedStoresResumes(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		const size, cutAt = 12 * state.ChunkSize, 9 * state.ChunkSize
		subscriber, payload := newReader(t, nil), rig.Payload(6, size)
		c := releasedCluster(t, rig.Options{Store: store, Nodes: []string{"a", "b"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL, "node: b", noRetry)})
		a, b := c.Node("a"), c.Node("b")
		link := behindRelay(t, c, b)
		link.allow(cutAt)
		// This one lets nothing pass, so that b opens no session which would go round the other.
		behindRelay(t, c, a)
		b.Start()
		a.Start()
		a.Send("e", payload, "id=half")
		testenv.Eventually(t, func() error {
			if stored := storedBytes(t, b); stored < cutAt-state.ChunkSize {
				return fmt.Errorf("node b has stored %d bytes", stored)
			}
			return nil
		})
		a.Kill()
		b.Kill()
		kept := b.Contents().States
		if len(kept) != 1 || kept[0].Digest != "" || kept[0].Size < size/2 {
			t.Fatalf("node b was left with %+v", kept)
		}

		carried := link.allow(10 * size)
		upgrade(b, a)
		subscriber.want(map[string][]byte{"half": payload})
		if sent, lacking := carried.Load(), size-kept[0].Size; sent < lacking || sent > lacking+state.ChunkSize {
			t.Errorf("the link carried %d bytes, where %d were lacking", sent, lacking)
		}
		awaitFreed(t, a, b)
	})
}
