package kubernetes_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	schedulerv1 "k8s.io/kube-scheduler/config/v1"
	extenderv1 "k8s.io/kube-scheduler/extender/v1"
	"sigs.k8s.io/yaml"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// podOn lists a subscriber as a pod on a machine, in an EndpointSlice of its own.
func (s space) podOn(machine, name, labels string, pod *rig.Subscriber) ref {
	s.t.Helper()
	address, err := url.Parse(pod.URL)
	must(s.t, err)
	return s.create(s.t, s.name, fmt.Sprintf(`{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, metadata: {name: %s, labels: {%s}}, addressType: IPv4,
		ports: [{name: metrics, port: 1}, {name: http, port: %s}], endpoints: [{nodeName: %s, addresses: [%s]}]}`, name, labels, address.Port(), machine, address.Hostname()))
}

func (c *cluster) awaitLastNode(t *testing.T, trigger ref, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := statusField(c.get(t, trigger), "annotations", "databelt.dev/last-node"); got != want {
			return fmt.Errorf("%s last ran on %q, want %q", trigger.name, got, want)
		}
		return nil
	})
}

func testCoreServiceMoves(t *testing.T, c *cluster) {
	s, pod, stray := c.space(t, "core"), rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	s.broker("")
	c.create(t, s.name, "{apiVersion: v1, kind: Service, metadata: {name: fn}, spec: {ports: [{name: metrics, port: 9090}, {name: http, port: 80}]}}")
	// With pods on two machines, calls go to a pod's address and need no cluster DNS.
	s.podOn("bare", "stray", "kubernetes.io/service-name: fn", stray)
	slice := s.podOn("b", "pod", "kubernetes.io/service-name: fn", pod)
	byRef := s.trigger("by-ref", "", "subscriber: {ref: {apiVersion: v1, kind: Service, name: fn}, uri: /path}")
	byURI := s.trigger("by-uri", "", "subscriber: {uri: 'http://fn.core.svc/path'}")
	c.awaitLastNode(t, byRef, "b")
	c.awaitLastNode(t, byURI, "b")
	s.settle()
	for _, machine := range []string{"b", "c"} {
		c.patch(t, slice, fmt.Sprintf("endpoints: [{nodeName: %s, addresses: [127.0.0.1]}]", machine))
		for _, eventType := range []string{"by-ref", "by-uri"} {
			if call := s.awaitHolder(eventType, pod, machine); call.Path != "/path" {
				t.Errorf("the pod was called at %s", call.Path)
			}
		}
	}
	if len(stray.Calls()) > 0 {
		t.Error("a pod on a machine with no Databelt node was called")
	}
}

func revision(name, serviceType string) string {
	return "serving.knative.dev/revision: " + name + ", networking.internal.knative.dev/serviceType: " + serviceType
}

// knativeService makes a Service named fn with one revision, fn-1, and a Trigger of that name.
func (s space) knativeService(gateway *rig.Subscriber) (service, trigger ref) {
	s.t.Helper()
	service = s.create(s.t, s.name, fmt.Sprintf(`{apiVersion: serving.knative.dev/v1, kind: Service, metadata: {name: fn},
		status: {address: {url: %q}, traffic: [{revisionName: fn-1, percent: 100}, {revisionName: fn-0, percent: 0}]}}`, gateway.URL))
	trigger = s.trigger("fn", "", "subscriber: {ref: {apiVersion: serving.knative.dev/v1, kind: Service, name: fn}}")
	s.awaitReady(s.t, trigger)
	return service, trigger
}

func testKnativeServiceMoves(t *testing.T, c *cluster) {
	s, gateway, pod := c.space(t, "knative"), rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	s.broker("")
	s.podOn("c", "activator", revision("fn-1", "Public"), pod)
	s.podOn("c", "retired", revision("fn-0", "Private"), pod)
	service, trigger := s.knativeService(gateway)
	// It has never run, so the source calls it.
	s.awaitHolder("fn", gateway, "a")

	slice := s.podOn("b", "first", revision("fn-1", "Private"), pod)
	s.awaitHolder("fn", gateway, "b")
	c.patch(t, slice, "endpoints: [{nodeName: c, addresses: [127.0.0.1]}]")
	s.awaitHolder("fn", gateway, "c")

	// Scaled to zero, it is expected where it last ran, while that machine is Ready.
	c.patch(t, slice, "endpoints: []")
	machine := ref{"v1", "Node", "", "c"}
	c.patch(t, machine, "status: {conditions: [{type: Ready, status: Unknown}]}")
	s.awaitHolder("fn", gateway, "a")
	c.patch(t, machine, "status: {conditions: [{type: Ready, status: 'True'}]}")
	s.awaitHolder("fn", gateway, "c")

	// With pods on two machines, the one beside the state is called directly.
	c.patch(t, slice, "endpoints: [{nodeName: a, addresses: [127.0.0.1]}, {nodeName: b, addresses: [127.0.0.1]}]")
	c.awaitLastNode(t, trigger, "a")
	s.settle()
	s.awaitHolder("fn", pod, "a")

	// A traffic split is the gateway's to make. The scheduler picks between b and c,
	// which on loopback are equally near unless the links say otherwise.
	defer c.delete(t, c.declareTopology(t, slowLink))
	s.podOn("b", "second", revision("fn-2", "Private"), pod)
	c.patch(t, service, "status: {traffic: [{revisionName: fn-1, percent: 50}, {revisionName: fn-2, percent: 50}]}")
	c.patch(t, slice, "endpoints: [{nodeName: c, addresses: [127.0.0.1]}]")
	c.awaitLastNode(t, trigger, "b")
	s.settle()
	s.awaitHolder("fn", gateway, "b")
}

func testFloodSample(t *testing.T, c *cluster) {
	s := c.space(t, "flood")
	c.create(t, s.name, strings.NewReplacer("=eo-1", "=a", "=cloud", "=c").Replace(readConfig(t, "samples/flood-knative/*")))
	functions := rig.FreeAddress(t)
	flood := rig.Build(t, "./functions/flood/cmd/flood")
	scene, reports := t.TempDir(), t.TempDir()
	start(t, "flood", nil, flood, "--listen", functions, "--out", reports)
	must(t, start(t, "scene", nil, flood, "scene", scene).wait())
	for _, name := range []string{"flood-steps", "flood-report"} {
		c.patch(t, ref{"serving.knative.dev/v1", "Service", s.name, name}, "status: {address: {url: 'http://"+functions+"'}}")
	}
	for _, name := range []string{"ingest", "detect", "map", "alarm", "report"} {
		c.awaitReady(t, ref{"eventing.knative.dev/v1", "Trigger", s.name, name})
	}
	ingress := c.nodes["b"].url() + "/flood/flood"
	must(t, start(t, "send", nil, rig.Binary(t), "send", ingress, "--type", "flood.radar", "--attribute", "statename=sar", scene+"/sar.tif").wait())
	must(t, start(t, "send", nil, rig.Binary(t), "send", ingress, "--type", "flood.frames", scene+"/frames.tar").wait())
	testenv.Eventually(t, func() error {
		_, err := os.Stat(reports + "/report.json")
		return err
	})
}

// ask calls a verb of the extender as the sample configuration has kube-scheduler do.
func (c *cluster) ask(t *testing.T, namespace string, labels map[string]string, into any) {
	t.Helper()
	var sample schedulerv1.KubeSchedulerConfiguration
	must(t, yaml.UnmarshalStrict([]byte(readConfig(t, "samples/scheduler/kube-scheduler.yaml")), &sample))
	service := named[*corev1.Service](t, decodeStrictly(t, readConfig(t, "samples/scheduler/service.yaml")), "databelt-extender")
	extender := sample.Extenders[0]
	prefix := strings.Replace(extender.URLPrefix, service.Name+"."+service.Namespace+".svc", c.controller.ip+":"+service.Spec.Ports[0].TargetPort.String(), 1)
	if !extender.NodeCacheCapable || prefix == extender.URLPrefix {
		t.Fatalf("the sample does not fit its Service: %+v", extender)
	}
	verb := extender.PrioritizeVerb
	if _, filtering := into.(*extenderv1.ExtenderFilterResult); filtering {
		verb = extender.FilterVerb
	}
	request, err := json.Marshal(extenderv1.ExtenderArgs{
		Pod: &corev1.Pod{ObjectMeta: metav1.ObjectMeta{Namespace: namespace, Labels: labels}}, NodeNames: &[]string{"a", "b", "c", "bare"},
	})
	must(t, err)
	answer := rig.Do(t, http.MethodPost, prefix+"/"+verb, nil, request)
	if answer.Status != http.StatusOK {
		t.Fatalf("%s: %d %s", verb, answer.Status, answer.Body)
	}
	must(t, yaml.UnmarshalStrict(answer.Body, into))
}

// pipeline makes a step on machine a, and after it one with the annotations, whose pods have the returned labels.
func (s space) pipeline(annotations string) (second ref, labels map[string]string) {
	s.broker("")
	s.create(s.t, s.name, "{apiVersion: v1, kind: Service, metadata: {name: second}, spec: {selector: {app: second}}}")
	s.awaitReady(s.t, s.trigger("first", "databelt.dev/node: a, databelt.dev/emits: second", to(rig.Subscribe(s.t, nil))))
	second = s.trigger("second", annotations, "subscriber: {ref: {apiVersion: v1, kind: Service, name: second}}")
	s.awaitReady(s.t, second)
	return second, map[string]string{"app": "second", "pod-template-hash": "1"}
}

func (s space) awaitFeasible(labels map[string]string, want ...string) (result extenderv1.ExtenderFilterResult) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		result = extenderv1.ExtenderFilterResult{}
		if s.ask(s.t, s.name, labels, &result); !slices.Equal(*result.NodeNames, want) {
			return fmt.Errorf("feasible are %q, want %q; refused are %q", *result.NodeNames, want, result.FailedAndUnresolvableNodes)
		}
		return nil
	})
	return result
}

// slowLink declares what no measurement on loopback can undo.
const slowLink = `{apiVersion: databelt.dev/v1alpha1, kind: Topology, metadata: {name: test}, spec: {nodes: [{name: a}, {name: b}, {name: c}],
links: [{from: a, to: b, latency: 10ms, bandwidth: 1Gbps}, {from: b, to: c, latency: 900ms, bandwidth: 1Gbps}]}}`

func (c *cluster) declareTopology(t *testing.T, text string) ref {
	return c.create(t, system, fmt.Sprintf("{apiVersion: v1, kind: ConfigMap, metadata: {name: databelt-topology}, data: {topology.yaml: %q}}", text))
}

func testExtender(t *testing.T, c *cluster) {
	s := c.space(t, "extender")
	defer c.delete(t, c.declareTopology(t, slowLink))
	second, labels := s.pipeline("databelt.dev/slo: 500ms")
	if refused := s.awaitFeasible(labels, "a", "b").FailedAndUnresolvableNodes; !strings.Contains(refused["c"], "extender/second: the handoff takes 910") {
		t.Errorf("the refusals are %q", refused)
	}
	var ranks extenderv1.HostPriorityList
	if c.ask(t, s.name, labels, &ranks); ranks[0].Score != extenderv1.MaxExtenderPriority || ranks[1].Score >= ranks[0].Score || ranks[2].Score >= ranks[1].Score {
		t.Errorf("the ranks are %v", ranks)
	}
	s.awaitFeasible(map[string]string{"app": "unrelated"}, "a", "b", "c", "bare")
	c.space(t, "elsewhere").awaitFeasible(labels, "a", "b", "c", "bare")

	c.patch(t, ref{"v1", "Node", "", "b"}, "status: {allocatable: {cpu: 16}}")
	c.patch(t, second, "metadata: {annotations: {databelt.dev/cpu: '8'}}")
	s.awaitFeasible(labels, "b")
}

func testTopology(t *testing.T, c *cluster) {
	s := c.space(t, "topology")
	broker := ref{"eventing.knative.dev/v1", "Broker", s.name, "main"}
	// Regions are assumed to be 40 ms apart, until the nodes' own traffic shows otherwise.
	_, labels := s.pipeline("databelt.dev/slo: 30ms")
	s.awaitFeasible(labels, "a", "b", "c")

	source := c.declareTopology(t, slowLink)
	s.awaitFeasible(labels, "a", "b")
	c.patch(t, source, "data: {topology.yaml: '"+strings.Replace(slowLink, "900ms", "soon", 1)+"'}")
	c.await(t, broker, "TopologyValid", "False InvalidTopology", "topology.yaml:", "soon")
	c.awaitReady(t, broker)
	c.restartController(t)
	c.space(t, "ours").settle()
	s.awaitFeasible(labels, "a", "b")

	c.delete(t, source)
	c.await(t, broker, "TopologyValid", "True")
	machine := ref{"v1", "Node", "", "a"}
	c.patch(t, machine, "metadata: {labels: {databelt.dev/type: satelite}}") //nolint:misspell // The typo is the case.
	c.await(t, broker, "TopologyValid", "False InvalidTopology", "node a", `"satellite"`)
	c.patch(t, machine, "metadata: {labels: {databelt.dev/type: null}}")

	sample := c.create(t, system, readConfig(t, "samples/topology/*"))
	defer c.delete(t, sample)
	testenv.Eventually(t, func() error {
		kept, _, _ := unstructured.NestedString(c.get(t, ref{"v1", "ConfigMap", system, "databelt-last-topology"}).Object, "data", "topology.yaml")
		if !strings.Contains(kept, "sat-1") {
			return fmt.Errorf("the sample was not accepted: %s", condition(c.get(t, broker), "TopologyValid"))
		}
		return nil
	})
}
