package handoff

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"testing"

	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// upload posts an event whose body the test writes bit by bit.
func upload(n *rig.Node, eventType string) (body *io.PipeWriter, status <-chan int) {
	reader, writer := io.Pipe()
	answered := make(chan int, 1)
	go func() {
		answer, _ := rig.Try(http.MethodPost, n.Ingress(), rig.Event(eventType), reader)
		answered <- answer.Status
	}()
	return writer, answered
}

func hasPartOfAState(c rig.Contents) bool {
	return len(c.States) == 1 && c.States[0].Size > 0 && c.States[0].Digest == ""
}

func TestAStateTravelsWhileItIsBeingUploaded(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Store: store, InProcess: true, Nodes: []string{"a", "b"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "node: b"),
		})
		payload := rig.Payload(10, 4<<20)
		body, status := upload(c.Node("a"), "e")
		_, _ = body.Write(payload[:2<<20])
		c.Node("b").AwaitContents(hasPartOfAState)
		if len(subscriber.Calls()) > 0 {
			t.Fatal("the subscriber was called before the upload ended")
		}
		_, _ = body.Write(payload[2<<20:])
		_ = body.Close()
		if got := <-status; got != http.StatusAccepted {
			t.Fatalf("the upload got %d", got)
		}
		mustRead(t, subscriber.Next(), payload)
	})
}

func TestABrokenUploadAndAnUnmatchedEventLeaveNothing(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Store: store, InProcess: true, Nodes: []string{"a", "b"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "node: b"),
		})
		c.Node("a").Send("unmatched", rig.Payload(11, 1<<20))
		body, status := upload(c.Node("a"), "e")
		_, _ = body.Write(rig.Payload(12, 2<<20))
		c.Node("b").AwaitContents(hasPartOfAState)
		body.CloseWithError(errors.New("the sender crashed"))
		if got := <-status; got == http.StatusAccepted {
			t.Fatal("half an event was accepted")
		}
		c.AwaitEmpty()
		for _, n := range c.Nodes {
			if used := n.Inside.Used(); used != 0 || len(subscriber.Calls()) > 0 {
				t.Errorf("node %s counts %d bytes, and the subscriber had %d calls", n.Name, used, len(subscriber.Calls()))
			}
		}
	})
}

func TestAStateMovesOncePerNodeAndStaysForTheSlowestTrigger(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		quick := rig.Subscribe(t, nil)
		slow := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, release) })
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "b", "c"},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("b1", "e", quick.URL, "node: b") + rig.Trigger("b2", "e", quick.URL, "node: b") +
				rig.Trigger("b3", "e", slow.URL, "node: b") + rig.Trigger("c1", "e", quick.URL, "node: c"),
		})
		payload := rig.Payload(13, 3<<20)
		c.Node("a").Send("e", payload)
		quick.Await(3)
		c.Node("b").AwaitNotes(activity.Finished, 2)
		mustRead(t, slow.Next(), payload)
		close(release)
		c.AwaitEmpty()

		sent := map[string]int64{}
		for _, transfer := range c.Node("a").Notes(activity.Transferred) {
			sent[transfer.Peer] += transfer.Size
		}
		if size := int64(len(payload)); sent["b"] != size || sent["c"] != size {
			t.Errorf("bytes sent: %v, want %d to each", sent, size)
		}
	})
}

func TestADeliveryWaitsForItsNodeWithoutUsingRetries(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes:     []string{"a", "b"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "node: b", "delivery: {retry: 0}"),
		})
		c.Node("b").Kill()
		payload := rig.Payload(14, 1<<20)
		c.Node("a").Send("e", payload)
		c.Node("a").AwaitNotes(activity.Waiting, 1)
		c.Node("a").Kill()
		c.Node("a").Start()
		c.Node("b").Start()
		mustRead(t, subscriber.Next(), payload)
	})
}

func TestEachPolicyHoldsTheStateWhereItSays(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		// 1 MB takes 100 ms on these links, and each hop adds twice 10 ms under the path policy.
		want := map[string][]string{
			"successor": {"c"}, "central": {"cloud"}, "path": {"b"}, "random": {"a", "b", "c", "cloud"},
		}
		manifests, subscribers, arrived := rig.Broker("grace: 0s"), map[string]*rig.Subscriber{}, make(chan []byte, len(want))
		for policy := range want {
			subscribers[policy] = rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
				data, _ := call.Data()
				arrived <- data
			})
			manifests += rig.Trigger(policy, policy, subscribers[policy].URL, "node: c", "slo: 130ms", "policy: "+policy)
		}
		c := rig.Start(t, rig.Options{
			Manifests: manifests,
			Nodes:     []string{"a type: edge", "b type: edge", "c type: edge", "cloud type: cloud"},
			Links: []string{
				"from: a, to: b, latency: 10ms, bandwidth: 80Mbps", "from: b, to: c, latency: 10ms, bandwidth: 80Mbps",
				"from: c, to: cloud, latency: 10ms, bandwidth: 80Mbps",
			},
		})
		payload := rig.Payload(15, 1_000_000)
		for policy, holders := range want {
			c.Node("a").Send(policy, payload)
			key, _ := state.ParseKey(subscribers[policy].Next().Attribute("statekey"))
			if !bytes.Equal(<-arrived, payload) {
				t.Errorf("%s: the bytes changed on the way", policy)
			}
			if !slices.Contains(holders, key.Node) {
				t.Errorf("%s: the holder is %s, want one of %v", policy, key.Node, holders)
			}
			isThisState := func(what activity.Note) bool { return what.Key == key.String() && what.Peer == key.Node }
			if key.Node != "c" {
				testenv.Eventually(t, func() error {
					if !slices.ContainsFunc(c.Node("c").Notes(activity.Fetched), isThisState) {
						return errors.New(policy + ": the state was not read from its holder")
					}
					return nil
				})
			}
		}
		c.AwaitEmpty()
	})
}

func TestTheGlobalStoreServesAReadWhenTheLocalCopyIsGone(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		server := redistest.Start(t)
		global, err := redis.OpenShared(server.URL(), slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = global.Close() })
		release := make(chan struct{})
		subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, release) })
		n := rig.Single(t, rig.Options{
			Store: store, InProcess: true, Flags: []string{"--global-store=" + server.URL()},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL),
		})
		payload := rig.Payload(16, 2_000_000)
		n.Send("e", payload)
		call := subscriber.Next()
		key, _ := state.ParseKey(call.Attribute("statekey"))
		awaitGlobal := func(digest string) {
			testenv.Eventually(t, func() error {
				if info, _ := global.Stat(context.Background(), key.ID); info.Digest != digest {
					return errors.New("the global store has the digest " + info.Digest)
				}
				return nil
			})
		}
		awaitGlobal(rig.Digest(payload))

		if err := n.Inside.Store.States().Delete(context.Background(), key.ID); err != nil {
			t.Fatal(err)
		}
		mustRead(t, call, payload)
		if n.Redis != nil {
			// Nor does the read depend on anything else in the local store.
			n.Redis.Stop()
			mustRead(t, call, payload)
			n.Redis.Restart()
		}
		close(release)
		n.AwaitEmpty()
		awaitGlobal("")
	})
}

func TestASubscriberThatMovesGetsWhatWasWaiting(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusServiceUnavailable) })
		moved := rig.Subscribe(t, nil)
		const patient = "delivery: {retry: 10000, backoffPolicy: linear, backoffDelay: PT0.01S}"
		c := rig.Start(t, rig.Options{
			Nodes:     []string{"a", "b", "c"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", failing.URL, "node: b", patient),
		})
		payload := rig.Payload(17, 1<<20)
		c.Node("a").Send("e", payload)
		failing.Await(1)
		c.Reload(rig.Broker() + rig.Trigger("t", "e", moved.URL, "node: c", patient))
		call := moved.Next()
		if key, _ := state.ParseKey(call.Attribute("statekey")); key.Node != "c" {
			t.Errorf("the state is on %s", key.Node)
		}
		mustRead(t, call, payload)
	})
}

func TestACopyIsFreedWhileItsSourceKeepsTheStateForOthers(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		quick := rig.Subscribe(t, nil)
		failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "b", "down"},
			Manifests: rig.Broker("grace: 0s", "states: s=a") + rig.Trigger("done", "e", quick.URL, "node: b") +
				rig.Trigger("dead", "e", failing.URL, "node: a") + rig.Trigger("waiting", "e", quick.URL, "node: down"),
		})
		c.Node("down").Kill()
		c.Node("a").Send("e", rig.Payload(47, 200_000), "statename=s")
		quick.Await(1)
		c.Node("b").AwaitEmpty()
	})
}

func TestAReplicatedPayloadDoesNotDependOnItsHolderAlone(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		manifests := rig.Broker("grace: 0s", "durability: replicated") + rig.Trigger("t", "e", subscriber.URL, "node: b", "policy: central", "payload: data")
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "cloud type: cloud"}, Manifests: manifests})
		a, b, cloud := c.Node("a"), c.Node("b"), c.Node("cloud")
		b.Kill()
		pause(t, a, "t")
		payload := rig.Payload(48, 200_000)
		a.Send("e", payload)
		b.Start()
		pause(t, b, "t")
		amend(t, a, func(document *routes.Document) { document.Triggers[0].Paused = "" })
		a.AwaitNotes(activity.Forwarded, 1)

		// The holder keeps its copy for the node that accepted the event, and so only while that exists.
		a.Kill()
		for _, n := range []*rig.Node{b, cloud} {
			amend(t, n, func(document *routes.Document) { removeNode(document, "a") })
		}
		cloud.Kill()
		amend(t, b, func(document *routes.Document) { document.Triggers[0].Paused = "" })
		mustRead(t, subscriber.Next(), payload)
	})
}
