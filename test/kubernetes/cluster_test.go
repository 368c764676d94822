package kubernetes_test

import (
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"k8s.io/apimachinery/pkg/api/meta"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"k8s.io/apimachinery/pkg/runtime/schema"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/rest"
	"sigs.k8s.io/yaml"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const system = "databelt"

// cluster has the machines a and b in one zone, c in another, and bare, which runs no Databelt.
type cluster struct {
	owner      *testing.T
	install    objects
	client     dynamic.Interface
	rights     *authorizer
	kubeconfig string

	subnet     string
	addresses  int
	controller *pod
	nodes      map[string]*pod
	// controllerService stands for the Service, and leads to the replica in leader.
	controllerService string
	leader            atomic.Pointer[pod]
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{
		owner: t, install: decodeStrictly(t, readConfig(t, "*.yaml")), nodes: map[string]*pod{},
		subnet: fmt.Sprintf("127.%d.%d.", 10+rand.N(200), rand.N(256)),
	}
	api := front(t, startAPIServer(t))
	c.rights = newAuthorizer(t, c.install)
	c.kubeconfig = writeKubeconfig(t, serve(t, c.rights.guard(api)))
	c.client = dynamic.NewForConfigOrDie(&rest.Config{Host: serve(t, api), QPS: -1})
	c.controllerService = serve(t, &httputil.ReverseProxy{ErrorLog: log.New(io.Discard, "", 0), Rewrite: func(r *httputil.ProxyRequest) {
		r.SetURL(&url.URL{Scheme: "http", Host: c.leader.Load().ip + ":8080"})
	}})

	c.create(t, system, readConfig(t, "300-state.yaml"))
	for machine, zone := range map[string]string{"a": "east-1", "b": "east-1", "c": "west-1", "bare": "west-1"} {
		c.create(t, "", fmt.Sprintf(`{apiVersion: v1, kind: Node, metadata: {name: %s, labels: {topology.kubernetes.io/region: %s, topology.kubernetes.io/zone: %s}},
			status: {allocatable: {cpu: 4, memory: 8Gi}, conditions: [{type: Ready, status: "True"}]}}`, machine, zone[:4], zone))
	}
	for _, machine := range []string{"a", "b", "c"} {
		c.nodes[machine] = &pod{machine: machine, ip: c.newIP(), folder: t.TempDir()}
	}
	c.create(t, system, `{apiVersion: discovery.k8s.io/v1, kind: EndpointSlice, addressType: IPv4, ports: [{name: http, port: 8080}],
		metadata: {name: nodes, labels: {kubernetes.io/service-name: databelt-ingress}}}`)
	c.listNodePods(t, "a", "b", "c")
	c.controller = &pod{ip: c.newIP()}
	c.leader.Store(c.controller)
	c.startController(t)
	for machine := range c.nodes {
		c.startNode(t, machine)
	}
	// A Broker that stays good, for cases that need to settle while their own is not.
	c.awaitReady(t, c.space(t, "ours").broker(""))
	return c
}

func (c *cluster) newIP() string {
	c.addresses++
	return fmt.Sprint(c.subnet, c.addresses)
}

// listNodePods says which of the DaemonSet's pods exist.
func (c *cluster) listNodePods(t *testing.T, machines ...string) {
	var endpoints []string
	for _, machine := range machines {
		endpoints = append(endpoints, fmt.Sprintf("{nodeName: %s, addresses: [%s], conditions: {ready: false}}", machine, c.nodes[machine].ip))
	}
	c.patch(t, ref{"discovery.k8s.io/v1", "EndpointSlice", system, "nodes"}, "endpoints: ["+strings.Join(endpoints, ",")+"]")
}

type ref struct{ apiVersion, kind, namespace, name string }

func (c *cluster) resource(r ref) dynamic.ResourceInterface {
	resource, _ := meta.UnsafeGuessKindToResource(schema.FromAPIVersionAndKind(r.apiVersion, r.kind))
	return c.client.Resource(resource).Namespace(r.namespace)
}

func (c *cluster) create(t *testing.T, namespace, manifests string) (last ref) {
	t.Helper()
	for _, document := range documents(t, strings.ReplaceAll(manifests, "\t", " ")) {
		var object unstructured.Unstructured
		must(t, object.UnmarshalJSON(document))
		last = ref{object.GetAPIVersion(), object.GetKind(), namespace, object.GetName()}
		_, err := c.resource(last).Create(t.Context(), &object, metav1.CreateOptions{})
		must(t, err)
	}
	return last
}

func (c *cluster) get(t *testing.T, r ref) *unstructured.Unstructured {
	t.Helper()
	object, err := c.resource(r).Get(t.Context(), r.name, metav1.GetOptions{})
	must(t, err)
	return object
}

func (c *cluster) patch(t *testing.T, r ref, change string, subresources ...string) {
	t.Helper()
	asJSON, err := yaml.YAMLToJSON([]byte(change))
	must(t, err)
	_, err = c.resource(r).Patch(t.Context(), r.name, types.MergePatchType, asJSON, metav1.PatchOptions{}, subresources...)
	must(t, err)
}

func (c *cluster) delete(t *testing.T, r ref) {
	t.Helper()
	must(t, c.resource(r).Delete(t.Context(), r.name, metav1.DeleteOptions{}))
}

// condition returns a condition as "status reason: message", or "stale" if the status is of an older generation.
func condition(object *unstructured.Unstructured, conditionType string) string {
	if observed, _, _ := unstructured.NestedInt64(object.Object, "status", "observedGeneration"); observed != object.GetGeneration() {
		return "stale"
	}
	all, _, _ := unstructured.NestedSlice(object.Object, "status", "conditions")
	for _, one := range all {
		if fields := one.(map[string]any); fields["type"] == conditionType {
			reason, _ := fields["reason"].(string)
			message, _ := fields["message"].(string)
			return fmt.Sprintf("%s %s: %s", fields["status"], reason, message)
		}
	}
	return "absent"
}

// await waits for a condition that begins with want and has each of the phrases.
func (c *cluster) await(t *testing.T, r ref, conditionType, want string, phrases ...string) (object *unstructured.Unstructured) {
	t.Helper()
	testenv.Eventually(t, func() error {
		object = c.get(t, r)
		got := condition(object, conditionType)
		matches := strings.HasPrefix(got, want)
		for _, phrase := range phrases {
			matches = matches && strings.Contains(got, phrase)
		}
		if !matches {
			return fmt.Errorf("%s %s: %s is %q, want %q with %q", r.kind, r.name, conditionType, got, want, phrases)
		}
		return nil
	})
	return object
}

func (c *cluster) awaitReady(t *testing.T, r ref) *unstructured.Unstructured {
	t.Helper()
	return c.await(t, r, "Ready", "True")
}

func statusField(object *unstructured.Unstructured, path ...string) string {
	value, _, _ := unstructured.NestedString(object.Object, append([]string{"status"}, path...)...)
	return value
}

func wantStatus(t *testing.T, object *unstructured.Unstructured, want string, path ...string) {
	t.Helper()
	if got := statusField(object, path...); got != want {
		t.Errorf("%s has %s %q, want %q", object.GetName(), path, got, want)
	}
}

// space is a namespace for one test, whose Broker is named main.
type space struct {
	*cluster
	t    *testing.T
	name string
}

func (c *cluster) space(t *testing.T, name string) space { return space{c, t, name} }

func (s space) broker(spec string) ref {
	s.t.Helper()
	return s.create(s.t, s.name, `{apiVersion: eventing.knative.dev/v1, kind: Broker,
		metadata: {name: main, annotations: {eventing.knative.dev/broker.class: Databelt}}, spec: {`+spec+`}}`)
}

// trigger makes a Trigger for the events whose type is its name.
func (s space) trigger(name, annotations, spec string) ref {
	s.t.Helper()
	return s.create(s.t, s.name, fmt.Sprintf(`{apiVersion: eventing.knative.dev/v1, kind: Trigger, metadata: {name: %s, annotations: {%s}},
		spec: {broker: main, filter: {attributes: {type: %[1]s}}, %[3]s}}`, name, annotations, spec))
}

func to(subscriber *rig.Subscriber) string {
	return fmt.Sprintf("subscriber: {uri: %q}", subscriber.URL)
}

func (s space) post(machine, eventType string, data []byte) int {
	s.t.Helper()
	return rig.Do(s.t, http.MethodPost, s.nodes[machine].url()+"/"+s.name+"/main", rig.Event(eventType), data).Status
}

func (s space) send(machine, eventType string, data []byte) {
	s.t.Helper()
	if status := s.post(machine, eventType, data); status != http.StatusAccepted {
		s.t.Fatalf("node %s answered %d", machine, status)
	}
}

// settle returns once the nodes have routes that cover all that was done before. It relies on
// a Trigger's being Ready only then, and does not cover changes to other kinds.
func (s space) settle() {
	s.t.Helper()
	marker := s.trigger(fmt.Sprint("marker-", rand.Uint32()), "", "subscriber: {uri: "+s.controllerService+"}")
	s.awaitReady(s.t, marker)
}

var large = rig.Payload(1, 1<<20)

// holder checks that a call is a key delivery of large, made by the node that holds the state, and returns that node.
func (c *cluster) holder(t *testing.T, call rig.Call) string {
	t.Helper()
	data, err := call.Data()
	if must(t, err); len(call.Body) > 0 || rig.Digest(data) != rig.Digest(large) {
		t.Fatalf("the call has a body of %d bytes, and its key gives %d", len(call.Body), len(data))
	}
	machine := strings.Split(call.Attribute("statekey"), ":")[1]
	if !strings.HasPrefix(call.Attribute("dataref"), c.nodes[machine].url()+"/") {
		t.Fatalf("the state is on %s, but is read from %s", machine, call.Attribute("dataref"))
	}
	return machine
}

// awaitHolder sends large events from a until one is delivered by key on the wanted machine.
func (s space) awaitHolder(eventType string, subscriber *rig.Subscriber, want string) (call rig.Call) {
	s.t.Helper()
	testenv.Eventually(s.t, func() error {
		s.send("a", eventType, large)
		call = subscriber.Next()
		if got := s.holder(s.t, call); got != want {
			return fmt.Errorf("the state went to %s, want %s", got, want)
		}
		return nil
	})
	return call
}

// TestCluster shares one cluster among its cases, since the last judges the calls of all.
func TestCluster(t *testing.T) {
	c := startCluster(t)
	for _, step := range []struct {
		name string
		run  func(*testing.T, *cluster)
	}{
		{"a Ready Trigger gets events from every node", testReadyMeansDelivered},
		{"editing and deleting", testEditAndDelete},
		{"a Trigger older than its Broker", testOrphan},
		{"other classes are left alone", testForeignClass},
		{"faults show as conditions", testFaults},
		{"destinations resolve", testDestinations},
		{"a kind that is installed later", testLateKind},
		{"dead-letter sinks", testSinks},
		{"dependencies", testDependency},
		{"a core Service that moves", testCoreServiceMoves},
		{"a Knative Service that moves and scales", testKnativeServiceMoves},
		{"the flood sample", testFloodSample},
		{"the topology", testTopology},
		{"the scheduler extender", testExtender},
		{"a controller restart", testControllerRestart},
		{"a standby takes over", testStandby},
		{"a node out of contact", testNodeOutOfContact},
		{"5000 Triggers", testManyTriggers},
		{"RBAC is exact", testRightsAreExact},
	} {
		t.Run(step.name, func(t *testing.T) { step.run(t, c) })
	}
}
