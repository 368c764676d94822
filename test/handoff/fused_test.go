package handoff

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/test/internal/rig"
)

// readsPlan makes the grouped read of a runtime, and reports whether it got a plan.
func readsPlan(call rig.Call) bool {
	answer, _ := rig.Try(http.MethodGet, call.Attribute("fusionref"), http.Header{fusion.RuntimeHeader: {fusion.Version}}, nil)
	return bytes.Contains(answer.Body, []byte(fusion.PlanPart))
}

func TestALaterStepsTimeDoesNotCountAgainstTheFirst(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const timeout = 2 * time.Second
		runtime := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			if call.Attribute("subject") == "fused" {
				readsPlan(call)
			}
			select {
			case <-time.After(timeout + time.Second):
			case <-call.Ended:
			}
		})
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() +
			rig.Trigger("first", "one", runtime.URL, "fusion-group: g", "emits: two", "delivery: {retry: 0, timeout: PT2S}") +
			rig.Trigger("second", "two", runtime.URL, "fusion-group: g", "delivery: {timeout: PT1M}")})
		for _, subject := range []string{"fused", "plain"} {
			n.Send("one", nil, "subject="+subject, "workflowid="+subject)
		}
		if finished, dead := n.AwaitNotes(activity.Finished, 1)[0], n.AwaitNotes(activity.DeadLettered, 1)[0]; finished.Workflow != "fused" || dead.Workflow != "plain" {
			t.Errorf("%s finished and %s timed out", finished.Workflow, dead.Workflow)
		}
	})
}

func TestAFusedStepKeepsWithinItsOwnConcurrency(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		release := make(chan struct{})
		runtime := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) { hold(call, release) })
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() +
			rig.Trigger("first", "one", runtime.URL, "fusion-group: g", "emits: two") +
			rig.Trigger("second", "two", runtime.URL, "fusion-group: g", "concurrency: 2")})
		n.Send("two", nil)
		runtime.Next()
		for _, want := range []bool{true, false} {
			n.Send("one", nil)
			if got := readsPlan(runtime.Next()); got != want {
				t.Errorf("the call got a plan: %t, want %t", got, want)
			}
		}
		n.Send("two", nil)
		close(release)
		n.AwaitNotes(activity.Finished, 4)
	})
}

func TestAFusedStepThatTheNodeCannotServeUsesNoRetry(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		runtime := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if call.Attribute("type") != "one" || !readsPlan(call) {
				return
			}
			need, _ := rig.Try(http.MethodGet, call.Attribute("fusionref"), http.Header{fusion.NeedHeader: {"s"}}, nil)
			w.Header().Set("Content-Type", fusion.MergedType+"; boundary=b")
			fmt.Fprintf(w, "--b\r\nCe-Specversion: 1.0\r\nCe-Id: 1\r\nCe-Source: f\r\nCe-Type: two\r\n%s: second %d\r\n\r\n\r\n--b--", fusion.RanHeader, need.Status)
		})
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "home"}, Manifests: rig.Broker("states: s=home") +
			rig.Trigger("first", "one", runtime.URL, "fusion-group: g", "emits: two") +
			rig.Trigger("second", "two", runtime.URL, "fusion-group: g", "needs: s", "delivery: {retry: 0}")})
		c.Node("home").Kill()
		c.Node("a").Send("one", nil)
		if run := c.Node("a").AwaitNotes(activity.Fused, 1)[0]; run.Status != http.StatusServiceUnavailable {
			t.Fatalf("the step's read got %d", run.Status)
		}
		c.Node("home").Start()
		if call := runtime.Await(2)[1]; call.Attribute("type") != "two" {
			t.Errorf("the next call is %v", call.Header)
		}
	})
}
