package handoff

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/test/internal/rig"
)

func TestANodeThatIsDownHoldsUpOnlyItsOwnShareOfATrigger(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "down"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "order-by: subject", "policy: random",
				fmt.Sprintf("replicas: a=%s,down=%[1]s", subscriber.URL)),
		})
		c.Node("down").Kill()
		const events = 1200
		for i := range events {
			c.Node("a").Send("e", nil, fmt.Sprint("subject=", i))
		}
		elected := c.Node("a").Notes(activity.Elected)
		subscriber.Await(len(slices.DeleteFunc(elected, func(what activity.Note) bool { return what.Peer != "a" })))
		c.Node("down").Start()
		subscriber.Await(events)
	})
}

func TestOrderHoldsWhenTheSubscriberMovesAway(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		old := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			hold(call, release)
			w.WriteHeader(http.StatusServiceUnavailable)
		})
		moved := rig.Subscribe(t, nil)
		manifests := func(url, node string) string {
			return rig.Broker() + rig.Trigger("t", "e", url, "order-by: source", "node: "+node)
		}
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: manifests(old.URL, "a")})
		c.Node("a").Send("e", nil, "id=1")
		c.Node("a").Send("e", nil, "id=2")
		old.Await(1)
		c.Reload(manifests(moved.URL, "b"))
		c.Node("a").Send("e", nil, "id=3")
		close(release)
		for _, want := range []string{"1", "2", "3"} {
			if got := moved.Next().Attribute("id"); got != want {
				t.Fatalf("event %s came in place of %s", got, want)
			}
		}
	})
}

func TestAJoinMeetsWhileNodesReloadOneByOne(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber, calls := joiner(t, "large", "small")
		manifests := func(node string) string {
			return rig.Broker() + rig.Trigger("t", "", subscriber.URL, "join: large,small", "node: "+node)
		}
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: manifests("b")})
		a, b := c.Node("a"), c.Node("b")
		c.Write(manifests("a"))
		b.Stop()
		b.Start()
		a.Send("large", partOf("w", "large"), "workflowid=w")
		b.AwaitNotes(activity.Joined, 1)
		a.Stop()
		a.Start()
		a.Send("small", partOf("w", "small"), "workflowid=w")
		// The nodes must outlive the function's read, which comes after its call is recorded.
		a.AwaitNotes(activity.Attempted, 1)
		if got := calls(); got["w"] != 1 {
			t.Errorf("calls by workflow: %v", got)
		}
	})
}

func TestReplayingASpentReplyGivesItToTheTriggersThatItMatches(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		first, second := relay(t, "two"), rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("first", "one", first.URL) + rig.Trigger("second", "two", second.URL)})
		payload := rig.Payload(28, 100_000)
		n.Send("one", payload, "knativebrokerttl=2")
		n.AwaitNotes(activity.DeadLettered, 1)
		letters, err := n.Inside.DeadLetters(t.Context(), "", 1)
		if err == nil {
			err = n.Inside.Replay(t.Context(), letters[0].ID)
		}
		if err != nil {
			t.Fatal(err)
		}
		if mustRead(t, second.Next(), payload); len(first.Calls()) != 1 {
			t.Errorf("the first step was called %d times", len(first.Calls()))
		}
	})
}

func TestADeliveryFromANodeWithOldRoutesFindsThePresentSubscriber(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		removed := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusNotFound) })
		present := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", present.URL, "replicas: b="+present.URL, "delivery: {retry: 1}")})
		amend(t, c.Node("a"), func(document *routes.Document) {
			document.Triggers[0].Options.Replicas = []routes.Replica{{Node: "b", URL: removed.URL}}
		})
		c.Node("a").Send("e", nil)
		present.Await(1)
	})
}
