package handoff

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// groupOf sends an event and returns the grouped read of its call.
func groupOf(t *testing.T, n *rig.Node, subscriber *rig.Subscriber, eventType string, attributes ...string) map[string]rig.Part {
	t.Helper()
	n.Send(eventType, nil, attributes...)
	parts, err := subscriber.Next().Group()
	if err != nil {
		t.Fatal(err)
	}
	return parts
}

func TestAFusionGroupGetsItsHintsAndOneRead(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: model=local") +
			rig.Trigger("first", "one", subscriber.URL, "fusion-group: g", "emits: two") +
			rig.Trigger("second", "two", subscriber.URL, "fusion-group: g", "needs: model")})
		n.Send("publish", []byte("weights"), "statename=model")
		for _, payload := range [][]byte{[]byte("small"), rig.Payload(18, 1<<20)} {
			n.Send("one", payload, "workflowid=a,b:c/d")
			call := subscriber.Next()
			parts, err := call.Group()
			if err != nil || !bytes.Equal(parts["input"].Data, payload) || string(parts["model"].Data) != "weights" || len(parts) != 2 {
				t.Fatalf("the grouped read has %d parts, %v", len(parts), err)
			}
			if call.Attribute("fusiongroup") != "g" || call.Attribute("fusionsteps") != "first,second" ||
				call.Attribute("fusionkeys") != parts["input"].Key+","+parts["model"].Key {
				t.Errorf("the hints are %v", call.Header)
			}
			mustRead(t, call, payload)
		}
	})
}

func TestNamedStatesHaveVersionsAndConflicts(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Store: store, InProcess: true, Nodes: []string{"a", "b", "home"},
			Manifests: rig.Broker("states: summary=home") + rig.Trigger("t", "read", subscriber.URL, "node: b", "needs: summary/{subject}"),
		})
		a := c.Node("a")
		read := func(subject string) (rig.Part, bool) {
			part, exists := groupOf(t, a, subscriber, "read", "subject="+subject)["summary/"+subject]
			return part, exists
		}
		publish := func(data, parent string, want int) {
			t.Helper()
			attributes := []string{"statename=summary/north"}
			if parent != "" {
				attributes = append(attributes, "stateparent="+parent)
			}
			if got := a.Post("publish", []byte(data), attributes...); got.Status != want {
				t.Fatalf("publishing %q on %q: %d %s, want %d", data, parent, got.Status, got.Body, want)
			}
		}

		if _, exists := read("north"); exists {
			t.Fatal("a name that was never published has a part")
		}
		publish("one", "none", http.StatusAccepted)
		publish("lost", "none", http.StatusConflict)
		first, _ := read("north")
		publish("two", first.Key, http.StatusAccepted)
		publish("lost", first.Key, http.StatusConflict)
		publish("lost", "not a key", http.StatusBadRequest)
		if second, _ := read("north"); string(first.Data) != "one" || string(second.Data) != "two" {
			t.Errorf("the versions are %q and %q", first.Data, second.Data)
		}
		if _, exists := read("south"); exists {
			t.Error("another subject sees the state")
		}
		publish("", "", http.StatusAccepted)
		if _, exists := read("north"); exists {
			t.Error("a deleted name has a part")
		}
		if got := a.Post("publish", []byte("x"), "statename=undeclared"); got.Status != http.StatusBadRequest || !strings.Contains(string(got.Body), "statename") {
			t.Errorf("an undeclared name: %d %s", got.Status, got.Body)
		}
	})
}

func TestAnEventSentAgainDoesNotPublishAgain(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: s=local") + rig.Trigger("t", "read", subscriber.URL, "needs: s")})
		n.Send("publish", []byte("one"), "statename=s", "stateparent=none", "id=first")
		n.Send("publish", []byte("two"), "statename=s")
		n.Send("publish", []byte("one"), "statename=s", "stateparent=none", "id=first")
		if got := groupOf(t, n, subscriber, "read")["s"].Data; string(got) != "two" {
			t.Errorf("the latest version is %q", got)
		}
	})
}

func TestANeededStateIsPrefetchedSentOnceAndFreedWhenOld(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		first := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			select {
			case <-release:
				rig.Reply(w, "two", nil)
			case <-call.Ended:
			}
		})
		scenes := make(chan []byte, 3)
		second := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			parts, _ := call.Group()
			scenes <- parts["sar"].Data
		})
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "b", "eo"},
			Manifests: rig.Broker("states: sar=eo", "grace: 0s") + rig.Trigger("first", "one", first.URL, "node: a", "emits: two") +
				rig.Trigger("second", "two", second.URL, "node: b", "needs: sar"),
		})
		scene := rig.Payload(19, 2<<20)
		expectScene := func(calls int) {
			t.Helper()
			second.Await(calls)
			if !bytes.Equal(<-scenes, scene) {
				t.Fatalf("call %d read another scene", calls)
			}
		}
		c.Node("eo").Send("radar", scene, "statename=sar")
		c.Node("a").Send("one", nil)
		// The scene arrives while the step before is still running.
		c.Node("b").AwaitNotes(activity.Fetched, 1)
		close(release)
		expectScene(1)
		c.Node("a").Send("one", nil)
		expectScene(2)

		// It was brought for the time when its home is out of reach.
		c.Node("eo").Kill()
		c.Node("a").Send("one", nil)
		expectScene(3)
		if got := c.Node("a").Post("radar", []byte("x"), "statename=sar"); got.Status != http.StatusServiceUnavailable || got.Header.Get("Retry-After") == "" {
			t.Errorf("publishing with the home down: %d %v", got.Status, got.Header)
		}
		if fetched := c.Node("b").Notes(activity.Fetched); len(fetched) != 1 {
			t.Errorf("the scene was fetched %d times", len(fetched))
		}

		c.Node("eo").Start()
		c.Node("eo").Send("radar", []byte("newer"), "statename=sar")
		onlyNewer := func(c rig.Contents) bool { return len(c.States) == 1 && c.States[0].Size == int64(len("newer")) }
		c.Node("eo").AwaitContents(onlyNewer)
		// The reader keeps the old scene until it has the new one.
		c.Node("b").AwaitLog("peer is back")
		scene = []byte("newer")
		c.Node("a").Send("one", nil)
		expectScene(4)
		c.Node("b").AwaitContents(onlyNewer)
	})
}

func TestAConflictRunsTheStepAgainAndUsesNoRetry(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		counter := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			parts, err := call.Group()
			if err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			count, _ := strconv.Atoi(string(parts["count"].Data))
			rig.Reply(w, "counted", fmt.Append(nil, count+1), "statename=count", "stateparent="+cmp.Or(parts["count"].Key, "none"))
		})
		counted := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "home"},
			Manifests: rig.Broker("states: count=home") + rig.Trigger("add", "add", counter.URL, "needs: count", "delivery: {retry: 0}") +
				rig.Trigger("counted", "counted", counted.URL),
		})
		const workflows = 30
		for i := range workflows {
			c.Nodes[i%2].Send("add", nil)
		}
		seen := map[string]bool{}
		for _, call := range counted.Await(workflows) {
			seen[string(call.Body)] = true
		}
		if len(seen) != workflows || !seen[strconv.Itoa(workflows)] {
			t.Errorf("the counts were %v", seen)
		}
	})
}

func TestAFunctionThatAlwaysNamesAWrongParentEndsAsADeadLetter(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		stubborn := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			// The first key is that of the input, which is another on each call.
			wrong, _, _ := strings.Cut(call.Attribute("fusionkeys"), ",")
			rig.Reply(w, "out", []byte("x"), "statename=s", "stateparent="+cmp.Or(call.Attribute("subject"), wrong))
		})
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: s=local") +
			rig.Trigger("t", "e", stubborn.URL, "needs: s", "delivery: {retry: 0}")})
		n.Send("publish", []byte("one"), "statename=s")
		n.Send("e", nil, "subject=none")
		n.Send("e", []byte("input"))
		for _, dead := range n.AwaitNotes(activity.DeadLettered, 2) {
			if dead.Status != http.StatusConflict {
				t.Errorf("the dead letter is %+v", dead)
			}
		}
	})
}

func TestACallThatLosesAConflictPublishesNothingOnAnotherHome(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		var runs atomic.Int64
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			parts, _ := call.Group()
			run, parent := runs.Add(1), parts["q"].Key
			if run == 1 {
				parent = "none"
			}
			w.Header().Set("Content-Type", "application/cloudevents-batch+json")
			fmt.Fprintf(w, `[{"specversion":"1.0","id":"1","source":"f","type":"out","statename":"p","data":%d},
			{"specversion":"1.0","id":"2","source":"f","type":"out","statename":"q","stateparent":%q,"data":%[1]d}]`, run, parent)
		})
		reader := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker("states: p=a,q=b") +
			rig.Trigger("t", "e", function.URL, "needs: q") + rig.Trigger("reader", "out", reader.URL, "needs: p,q")})
		c.Node("a").Send("publish", []byte("0"), "statename=q")
		c.Node("a").Send("e", nil)
		if parts, err := reader.Next().Group(); string(parts["p"].Data) != "2" || string(parts["q"].Data) != "2" {
			t.Errorf("p is from run %s and q from run %s: %v", parts["p"].Data, parts["q"].Data, err)
		}
	})
}

func TestANamedStateFollowsItsHome(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		trigger := rig.Trigger("t", "read", subscriber.URL, "needs: s", "grace: 5m")
		c := rig.Start(t, rig.Options{Nodes: []string{"old", "new"}, Manifests: rig.Broker("states: s=old", "grace: 0s") + trigger})
		c.Node("old").Send("publish", []byte("stale"), "statename=s")
		// The new home's copy of an older version must not pass for the name.
		groupOf(t, c.Node("new"), subscriber, "read")
		c.Node("old").Send("publish", []byte("kept"), "statename=s")
		c.Reload(rig.Broker("states: s=new", "grace: 0s") + trigger)
		c.Node("old").AwaitEmpty()
		c.Node("new").AwaitContents(func(c rig.Contents) bool { return len(c.States) == 1 && c.Rows["holds"] == 1 })
		if got := groupOf(t, c.Node("new"), subscriber, "read")["s"].Data; string(got) != "kept" {
			t.Errorf("the new home has %q", got)
		}
	})
}

func TestTheCopyOnANewHomeOutlivesAnOldHomeThatIsLost(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"old", "new"},
			Manifests: rig.Broker("states: s=old", "grace: 0s") + rig.Trigger("t", "read", subscriber.URL, "needs: s", "grace: 5m")})
		heir := c.Node("new")
		c.Node("old").Send("publish", []byte("kept"), "statename=s")
		groupOf(t, heir, subscriber, "read")
		c.Node("old").Kill()
		amend(t, heir, func(document *routes.Document) {
			removeNode(document, "old")
			document.Brokers[0].Homes = map[string]string{"s": "new"}
		})
		testenv.Eventually(t, func() error {
			states, err := heir.Inside.States(t.Context(), "", 10)
			if len(states) != 1 || !slices.Equal(states[0].WaitingFor, []string{"named state default/default/s"}) {
				return fmt.Errorf("the new home has %+v: %w", states, err)
			}
			return nil
		})
		part := groupOf(t, heir, subscriber, "read")["s"]
		if string(part.Data) != "kept" {
			t.Errorf("the new home has %q", part.Data)
		}
		heir.Send("publish", []byte("next"), "statename=s", "stateparent="+part.Key)
	})
}

func TestANewHomeForgetsItsCopyOfANameThatWasDeleted(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"old", "new"},
			Manifests: rig.Broker("states: s=old", "grace: 0s") + rig.Trigger("t", "read", subscriber.URL, "needs: s", "grace: 5m")})
		heir := c.Node("new")
		c.Node("old").Send("publish", []byte("deleted"), "statename=s")
		groupOf(t, heir, subscriber, "read")
		amend(t, heir, func(document *routes.Document) { document.Brokers[0].Homes = map[string]string{"s": "new"} })
		c.Node("old").Send("publish", nil, "statename=s")
		heir.AwaitEmpty()
		if part, exists := groupOf(t, heir, subscriber, "read")["s"]; exists {
			t.Errorf("the new home has %q", part.Data)
		}
	})
}

func TestASpentReplyStillPublishesAndItsReplayMatchesByName(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		writer := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { rig.Reply(w, "written", []byte("last"), "statename=s") })
		reader := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker("states: s=local") + rig.Trigger("write", "write", writer.URL) +
			rig.Trigger("read", "read", reader.URL, "needs: s") + rig.Trigger("watch", "", reader.URL, "filters: [{exact: {statename: s}}]")})
		n.Send("write", nil, "knativebrokerttl=2")
		n.AwaitNotes(activity.DeadLettered, 1)
		if got := groupOf(t, n, reader, "read")["s"].Data; string(got) != "last" {
			t.Fatalf("the named state is %q", got)
		}
		letters, err := n.Inside.DeadLetters(t.Context(), "", 1)
		if err == nil {
			err = n.Inside.Replay(t.Context(), letters[0].ID)
		}
		if err != nil {
			t.Fatal(err)
		}
		if call := reader.Next(); call.Attribute("type") != "written" || call.Attribute("statename") != "" {
			t.Errorf("the replay is %v", call.Header)
		}
	})
}
