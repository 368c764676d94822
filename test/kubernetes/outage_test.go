package kubernetes_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func (c *cluster) restartController(t *testing.T) {
	t.Helper()
	c.controller.main.stop(t)
	c.startController(t)
}

func awaitLog(t *testing.T, p *process, phrase string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if !strings.Contains(readFile(t, p.logPath), phrase) {
			return fmt.Errorf("the log has no %q", phrase)
		}
		return nil
	})
}

func testControllerRestart(t *testing.T, c *cluster) {
	s, steady, patient, gateway := c.space(t, "restart"), rig.Subscribe(t, nil), rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	s.broker("")
	secret := c.awaitSecret(t, "databelt-secret", "secret")
	c.awaitReady(t, s.trigger("steady", "databelt.dev/node: b", to(steady)))
	_, scaled := s.knativeService(gateway)
	slice := s.podOn("c", "pod", revision("fn-1", "Private"), gateway)
	c.awaitLastNode(t, scaled, "c")
	c.delete(t, slice)
	broken := s.trigger("broken", "", to(patient))
	c.awaitReady(t, broken)
	c.patch(t, broken, "spec: {filters: [{cesql: '('}]}")
	c.await(t, broken, "Ready", "False InvalidFilter")
	c.space(t, "ours").settle()
	s.send("b", "broken", large)
	writes := c.rights.writesIn(s.name)

	// With no controller, a node's pod is replaced, and comes back with its routes and its queue.
	c.controller.main.stop(t)
	c.stopNode(t, "b")
	c.listNodePods(t, "a", "c")
	c.startNode(t, "b")
	s.awaitHolder("steady", steady, "b")

	// A controller that cannot list the Triggers leads, and publishes nothing.
	c.rights.stall("triggers")
	c.launchController(t, c.controller)
	awaitLog(t, c.controller.main, "has started leading")
	awaitLog(t, c.nodes["b"].main, "has not read the whole cluster")
	if answer := rig.Do(t, http.MethodGet, c.controller.url()+"/readyz", nil, nil); answer.Status == http.StatusOK {
		t.Error("the controller is ready without the Triggers")
	}
	c.rights.stall("")
	c.space(t, "ours").settle()

	// It remembers the node that has no pod listed, where the scaled-down Service ran, and the bad Trigger.
	s.awaitHolder("steady", steady, "b")
	s.awaitHolder("fn", gateway, "c")
	s.send("a", "broken", large)
	if more := c.rights.writesIn(s.name) - writes; more > 0 || len(patient.Calls()) > 0 {
		t.Errorf("the restart caused %d status writes, and %d calls of a paused Trigger", more, len(patient.Calls()))
	}
	c.listNodePods(t, "a", "b", "c")
	c.patch(t, broken, "spec: {filters: null}")
	for _, call := range patient.Await(2) {
		c.holder(t, call)
	}
	if c.awaitSecret(t, "databelt-secret", "secret") != secret {
		t.Error("the secret changed")
	}
}

func testStandby(t *testing.T, c *cluster) {
	c.create(t, system, "{apiVersion: v1, kind: ConfigMap, metadata: {name: config-leader-election}, data: {lease-duration: 12s, renew-deadline: 10s, retry-period: 1s}}")
	c.restartController(t)
	c.space(t, "ours").settle()
	standby := &pod{ip: c.newIP()}
	c.launchController(t, standby)
	awaitProbes(t, standby, c.controllerContainer())
	if answer := rig.Do(t, http.MethodPost, standby.url()+"/_api/v1/routes", nil, nil); answer.Status != http.StatusServiceUnavailable {
		t.Errorf("the standby answers nodes with %d", answer.Status)
	}
	if answer := rig.Do(t, http.MethodPost, c.controller.url()+"/_api/v1/routes", nil, []byte(`{"node": "a", "version": ""}`)); answer.Status != http.StatusUnauthorized {
		t.Errorf("the leader answers a stranger with %d", answer.Status)
	}
	c.controller.main.kill()
	c.controller = standby
	c.leader.Store(standby)
	c.space(t, "ours").settle()
}

func testNodeOutOfContact(t *testing.T, c *cluster) {
	s, subscriber := c.space(t, "contact"), rig.Subscribe(t, nil)
	c.awaitReady(t, s.broker(""))
	c.nodes["c"].main.kill()
	c.nodes["c"].redis.stop(t)
	c.patch(t, ref{"v1", "Node", "", "c"}, "status: {conditions: [{type: Ready, status: Unknown}]}")

	// For a while the node may still be taking events. After that it blocks nothing.
	trigger := s.trigger("far", "databelt.dev/node: c", to(subscriber))
	c.await(t, trigger, "Ready", "Unknown WaitingForNodes")
	c.awaitReady(t, trigger)
	s.send("a", "far", large)

	c.nodes["c"].ip = c.newIP()
	c.listNodePods(t, "a", "b", "c")
	c.patch(t, ref{"v1", "Node", "", "c"}, "status: {conditions: [{type: Ready, status: 'True'}]}")
	c.startNode(t, "c")
	if got := c.holder(t, subscriber.Next()); got != "c" {
		t.Errorf("the state went to %s", got)
	}
}

func testManyTriggers(t *testing.T, c *cluster) {
	const count = 5000
	s, subscriber := c.space(t, "many"), rig.Subscribe(t, nil)
	c.awaitReady(t, s.broker(""))
	triggers := c.resource(ref{"eventing.knative.dev/v1", "Trigger", s.name, ""})
	began := time.Now()
	var creating errgroup.Group
	creating.SetLimit(8)
	for i := range count {
		creating.Go(func() error {
			_, err := triggers.Create(t.Context(), &unstructured.Unstructured{Object: map[string]any{
				"apiVersion": "eventing.knative.dev/v1", "kind": "Trigger", "metadata": map[string]any{"name": fmt.Sprint("step-", i)},
				"spec": map[string]any{
					"broker": "main", "subscriber": map[string]any{"uri": fmt.Sprint(subscriber.URL, "/", i)},
					"filter": map[string]any{"attributes": map[string]any{"type": fmt.Sprint("type-", i)}},
				},
			}}, metav1.CreateOptions{})
			return err
		})
	}
	must(t, creating.Wait())
	created := time.Now()
	// Listing them all is costly, so first wait for as many writes as there must be.
	for step := count / 10; step <= count; step += count / 10 {
		testenv.Eventually(t, func() error {
			if writes := c.rights.writesIn(s.name); writes < step {
				return fmt.Errorf("only %d statuses are written", writes)
			}
			return nil
		})
	}
	testenv.Eventually(t, func() error {
		list, err := triggers.List(t.Context(), metav1.ListOptions{})
		must(t, err)
		for _, trigger := range list.Items {
			if got := condition(&trigger, "Ready"); !strings.HasPrefix(got, "True") {
				return fmt.Errorf("%s is %s", trigger.GetName(), got)
			}
		}
		return nil
	})
	ready := time.Now()
	s.settle()
	t.Logf("created in %v, all Ready %v later, with %d status writes; one more took %v",
		created.Sub(began), ready.Sub(created), c.rights.writesIn(s.name), time.Since(ready))
	if s.send("c", fmt.Sprint("type-", count-1), nil); subscriber.Next().Path != fmt.Sprint("/", count-1) {
		t.Error("the wrong Trigger was called")
	}
}
