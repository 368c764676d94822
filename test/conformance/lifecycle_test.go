package conformance

import (
	"fmt"
	"net/http"
	"syscall"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestABadManifestKeepsTheLastGoodSet(t *testing.T) {
	t.Parallel()
	first, second := rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("sample", "", first.URL)})
	node := c.Nodes[0]

	c.Write(rig.Broker() + rig.Trigger("sample", "", second.URL) + rig.Trigger("faulty", "", second.URL, "concurency: 2"))
	node.AwaitLog("the last good set stays in force")
	mentions(t, node.Log(), "manifests.yaml", "default/faulty", "databelt.dev/concurency")
	node.AwaitReady()
	node.Send("before", nil)
	has(t, first.Next(), "type=before")

	c.Reload(rig.Broker() + rig.Trigger("sample", "", second.URL))
	node.Send("after", nil)
	has(t, second.Next(), "type=after")
}

func TestWaitingEventsFollowAnEditedTrigger(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		broken, mended := rig.Subscribe(t, failing(http.StatusBadGateway)), rig.Subscribe(t, nil)
		const patient = "delivery: {retry: 9999, backoffPolicy: linear, backoffDelay: PT0.05S}"
		c := rig.Start(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("sample", "old", broken.URL, patient)})
		c.Nodes[0].Send("old", []byte(large))
		broken.Next()
		c.Reload(rig.Broker() + rig.Trigger("sample", "new", mended.URL, patient, "payload: data"))
		carries(t, mended.Next(), large)
	})
}

func TestDeletingATriggerReleasesWhatItHeld(t *testing.T) {
	t.Parallel()
	retried, refused := rig.Subscribe(t, failing(http.StatusBadGateway)), rig.Subscribe(t, failing(http.StatusBadRequest))
	released := make(chan struct{})
	busy := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		until(t, released)(w, call)
		rig.Reply(w, "answer", nil)
	})
	answer := rig.Subscribe(t, nil)
	stays := rig.Broker("grace: 0s") + rig.Trigger("answer", "answer", answer.URL)
	c := rig.Start(t, rig.Options{Manifests: stays + rig.Trigger("busy", "sample", busy.URL, inOrder) +
		rig.Trigger("retried", "sample", retried.URL, "delivery: {retry: 1, backoffDelay: PT10M}") + rig.Trigger("refused", "sample", refused.URL)})
	node := c.Nodes[0]
	node.Send("sample", []byte(large))
	node.Send("sample", []byte(large))
	retried.Await(2)
	awaitDeadLetters(t, node, "default/refused", 2)
	call := busy.Next()

	c.Reload(stays)
	awaitDeadLetters(t, node, "default/refused", 0)
	refersTo(t, call, large)
	close(released)
	answer.Next()
	node.AwaitLog("deleted Trigger")
	c.AwaitEmpty()
	equal(t, "the numbers of calls", fmt.Sprint(len(busy.Calls()), len(retried.Calls())), "1 2")
}

func TestShutdownFinishesCallsAndKeepsTheRest(t *testing.T) {
	t.Parallel()
	released := make(chan struct{})
	ask := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		until(t, released)(w, call)
		refersTo(t, call, large)
		rig.Reply(w, "answer", nil, "id="+call.Attribute("id"))
	})
	answer := rig.Subscribe(t, nil)
	node := rig.Single(t, rig.Options{Manifests: rig.Broker(inOrder) + rig.Trigger("ask", "ask", ask.URL) + rig.Trigger("answer", "answer", answer.URL)})
	node.Send("ask", []byte(large), "id=running")
	node.Send("ask", []byte(large), "id=waiting")
	ask.Next()

	node.Signal(syscall.SIGTERM)
	testenv.Eventually(t, func() error {
		if status := rig.Do(t, http.MethodGet, node.URL+"/readyz", nil, nil).Status; status != http.StatusServiceUnavailable {
			return fmt.Errorf("/readyz answers %d", status)
		}
		return nil
	})
	refusal := node.Post("ask", nil)
	equal(t, "the answer to a new event", fmt.Sprint(refusal.Status, " ", refusal.Header.Get("Retry-After")), "503 1")
	close(released)
	equal(t, "the exit code", node.Wait(), 0)
	equal(t, "the calls before the restart", valuesOf(ask.Calls(), "id"), "running")

	node.Start()
	equal(t, "the replies", valuesOf(answer.Await(2), "id"), "running waiting")
	equal(t, "the calls", valuesOf(ask.Calls(), "id"), "running waiting")
}

func TestAFullStoreAsksSendersToWait(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		released := make(chan struct{})
		subscriber := rig.Subscribe(t, until(t, released))
		node := rig.Single(t, rig.Options{
			Manifests: rig.Broker("grace: 0s", "payload: data") + rig.Trigger("all", "", subscriber.URL, inOrder), Flags: []string{"--store-limit=200KiB"},
		})
		data := large[:120<<10]
		node.Send("first", []byte(data))
		refusal := node.Post("refused", []byte(data))
		equal(t, "the answer", fmt.Sprint(refusal.Status, " ", refusal.Header.Get("Retry-After")), "503 1")
		close(released)
		testenv.Eventually(t, func() error {
			if answer := node.Post("second", []byte(data)); answer.Status != http.StatusAccepted {
				return fmt.Errorf("the node answers %d %s", answer.Status, answer.Body)
			}
			return nil
		})
		equal(t, "the events", valuesOf(subscriber.Await(2), "type"), "first second")
	})
}
