package observe

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestDeadLettersAreMendedFromAnyNode(t *testing.T) {
	t.Parallel()
	near, far, healthy := broken(t, refusal), broken(t, refusal), rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker() +
		rig.Trigger("near", "", near.URL, "node: a", noRetry) + rig.Trigger("far", "", far.URL, "node: b", noRetry) +
		rig.Trigger("healthy", "", healthy.URL, "node: b")})
	a, b := c.Node("a"), c.Node("b")
	for i := range 3 {
		a.Send("t", []byte("payload"), fmt.Sprint("workflowid=w", i))
	}
	awaitDeadLetters(t, a, 6)
	healthy.Await(3)
	// A node counts a dead letter only after it has stored it.
	testenv.Eventually(t, func() error {
		metrics := get(t, b.AdminURL+"/metrics")
		if !strings.Contains(metrics, `databelt_dead_letters_held{trigger="default/far"} 3`) || !strings.Contains(metrics, `databelt_dead_letters_total{trigger="default/far"} 3`) {
			return fmt.Errorf("the metrics do not show three dead letters:\n%s", metrics)
		}
		return nil
	})
	letters := decode[adminapi.DeadLetters](t, ask(a, t, "dead-letters", "list", "--trigger", "far", "--json").want(t, 0).out).DeadLetters
	if len(letters) != 3 || letters[0].Node != "b" || letters[0].Reason != "400 not today" {
		t.Fatalf("%+v", letters)
	}
	first := letters[0]
	if listed := ask(a, t, "dead-letters", "list", first.ID).want(t, 0, first.ID).out; strings.Count(listed, "\n") != 2 {
		t.Errorf("by id:\n%s", listed)
	}
	databelt(t, "__complete", "dead-letters", "replay", "--admin", a.AdminURL, "").want(t, 0, first.ID+"\tfar")

	far.mended.Store(true)
	ask(a, t, "dead-letters", "replay", first.ID).want(t, 0, "Replayed 1 dead letter.")
	if again := far.Await(4)[3]; again.Attribute("id") != first.Event || string(again.Body) != "payload" {
		t.Errorf("replayed %+v", again)
	}
	ask(a, t, "dead-letters", "replay", first.ID).want(t, 1, "no node within reach has", first.ID)
	ask(a, t, "dead-letters", "replay", "--trigger", "default/far").want(t, 0, "Replayed 2 dead letters.")
	far.Await(6)
	if len(healthy.Calls()) != 3 || len(near.Calls()) != 3 {
		t.Errorf("a replay reached another Trigger: %d and %d calls", len(healthy.Calls()), len(near.Calls()))
	}

	// The record is in memory, and the dead letters are in the store.
	b.Stop()
	a.Stop()
	a.Start()
	ask(a, t, "trace", "w1").want(t, 0, "w1: failed", "only the workflow's dead letters", "400 not today")
	ask(a, t, "dead-letters", "drop", "--all").want(t, 1, "Dropped 3 dead letters.", "node b was not reachable")
	ask(a, t, "dead-letters", "list").want(t, 0, "No dead letters.")
}

func TestManyDeadLettersComeInPagesAndAReplayThatFailsAgainEnds(t *testing.T) {
	t.Parallel()
	const events = 230
	to := broken(t, refusal)
	c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Manifests: rig.Broker() +
		rig.Trigger("one", "", to.URL, "node: a", noRetry) + rig.Trigger("two", "", to.URL, "node: b", noRetry)})
	a := c.Node("a")
	var batch []string
	for i := range events {
		batch = append(batch, fmt.Sprintf(`{"specversion":"1.0","id":"%d","source":"/test","type":"t"}`, i))
	}
	rig.Do(t, http.MethodPost, a.Ingress(), http.Header{"Content-Type": {"application/cloudevents-batch+json"}}, []byte("["+strings.Join(batch, ",")+"]"))
	awaitDeadLetters(t, a, 2*events)

	var ids []string
	for _, letter := range decode[adminapi.DeadLetters](t, ask(a, t, "dead-letters", "list", "--json").want(t, 0).out).DeadLetters {
		ids = append(ids, letter.ID)
	}
	if !slices.IsSorted(ids) || len(slices.Compact(ids)) != 2*events {
		t.Errorf("the pages have %d ids, or have them out of order", len(ids))
	}
	if page := decode[adminapi.DeadLetters](t, get(t, a.AdminURL+adminapi.DeadLettersPath+"?limit=7")); len(page.DeadLetters) != 7 || page.Next != ids[6] {
		t.Errorf("a page of %d, up to %s", len(page.DeadLetters), page.Next)
	}
	ask(a, t, "dead-letters", "replay", "--all").want(t, 0, fmt.Sprintf("Replayed %d dead letters.", 2*events))
	awaitDeadLetters(t, a, 2*events)
	if calls := len(to.Calls()); calls != 4*events {
		t.Errorf("%d calls, want %d", calls, 4*events)
	}
}

func TestAnUnclearSelectionTouchesNothing(t *testing.T) {
	t.Parallel()
	n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("only", "", broken(t, refusal).URL, noRetry)})
	n.Send("t", nil)
	id := awaitDeadLetters(t, n, 1)[0].ID
	ask(n, t, "dead-letters", "drop").want(t, 2, "say which to drop")
	ask(n, t, "dead-letters", "drop", "--all", "--trigger", "").want(t, 2, "--trigger is empty")
	ask(n, t, "dead-letters", "drop", "--all", id).want(t, 2, "give ids, or else")
	ask(n, t, "dead-letters", "drop", "--trigger", "nobody").want(t, 2, `no Trigger "default/nobody"`)
	ask(n, t, "dead-letters", "drop", "").want(t, 1, "no node within reach has")
	databelt(t, "dead-letters", "drop", "--all", "--admin", "").want(t, 2, "--admin is empty")
	databelt(t, "dead-letters", "drop", "--all", "--admin", n.URL).want(t, 1, "not its --listen address")
	for _, body := range []string{``, `{}`, `{"ids":[]}`, `{"all":true,"triger":"x"}`, `[`} {
		if answer := rig.Do(t, http.MethodPost, n.AdminURL+adminapi.DeadLettersPath+"/drop", nil, []byte(body)); answer.Status != http.StatusBadRequest {
			t.Errorf("%q: %d %s", body, answer.Status, answer.Body)
		}
	}
	awaitDeadLetters(t, n, 1)
}
