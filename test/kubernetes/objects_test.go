package kubernetes_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func testReadyMeansDelivered(t *testing.T, c *cluster) {
	s, subscriber := c.space(t, "ready"), rig.Subscribe(t, nil)
	// These are what Knative's webhook fills in, the config being meant for another class.
	broker := s.broker(`config: {apiVersion: v1, kind: ConfigMap, namespace: knative-eventing, name: config-br-default-channel},
		delivery: {retry: 10, backoffPolicy: exponential, backoffDelay: PT0.2S}`)
	ready := c.awaitReady(t, broker)
	wantStatus(t, ready, "http://databelt-ingress.databelt.svc.cluster.local/ready/main", "address", "url")
	wantStatus(t, ready, "http", "address", "name")
	c.await(t, broker, "DeadLetterSinkResolved", "True DeadLetterSinkNotConfigured")

	for i := range 5 {
		name := fmt.Sprint("step-", i)
		wantStatus(t, c.awaitReady(t, s.trigger(name, "databelt.dev/node: b", to(subscriber))), subscriber.URL, "subscriberUri")
		for machine := range c.nodes {
			s.send(machine, name, large)
		}
		for range c.nodes {
			if got := c.holder(t, subscriber.Next()); got != "b" {
				t.Errorf("the state went to %s", got)
			}
		}
	}
}

func testEditAndDelete(t *testing.T, c *cluster) {
	s, before, after, witness := c.space(t, "edit"), rig.Subscribe(t, nil), rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	broker, trigger := s.broker(""), s.trigger("old", "", to(before))
	c.awaitReady(t, trigger)

	c.patch(t, trigger, "spec: {filters: [{prefix: {type: new}}], "+to(after)+"}")
	c.awaitReady(t, trigger)
	s.send("a", "old", nil)
	s.send("a", "newer", nil)
	if got := after.Next().Attribute("type"); got != "newer" {
		t.Errorf("the new subscriber got %s", got)
	}

	// An annotation changes no generation, and a Trigger inherits its Broker's.
	c.patch(t, broker, "metadata: {annotations: {databelt.dev/node: c}}")
	s.awaitHolder("new", after, "c")

	c.delete(t, trigger)
	c.awaitReady(t, s.trigger("new", "", to(witness)))
	calls := len(after.Calls())
	s.send("a", "new", nil)
	if witness.Next(); len(after.Calls()) != calls || len(before.Calls()) > 0 {
		t.Error("a subscriber was called after its Trigger was changed or deleted")
	}

	c.delete(t, broker)
	testenv.Eventually(t, func() error {
		if status := s.post("a", "none", nil); status != http.StatusNotFound {
			return fmt.Errorf("the deleted Broker answers %d", status)
		}
		return nil
	})
}

func testOrphan(t *testing.T, c *cluster) {
	s, subscriber := c.space(t, "orphan"), rig.Subscribe(t, nil)
	trigger := s.trigger("early", "", to(subscriber))
	for range 2 {
		c.await(t, trigger, "Ready", "False BrokerDoesNotExist", `"main"`)
		broker := s.broker("")
		c.awaitReady(t, trigger)
		s.send("b", "early", nil)
		subscriber.Next()
		c.delete(t, broker)
	}
}

func testForeignClass(t *testing.T, c *cluster) {
	s, ours := c.space(t, "foreign"), c.space(t, "ours")
	for name, annotations := range map[string]string{"main": "eventing.knative.dev/broker.class: databelt", "classless": ""} {
		c.create(t, s.name, fmt.Sprintf("{apiVersion: eventing.knative.dev/v1, kind: Broker, metadata: {name: %s, annotations: {%s}}}", name, annotations))
	}
	// Until the controller has seen the Broker, the Trigger would be nobody's.
	ours.settle()
	trigger := s.trigger("theirs", "databelt.dev/nonsense: x", "subscriber: {}")
	ours.settle()
	if writes, finalizers := c.rights.writesIn(s.name), c.get(t, trigger).GetFinalizers(); writes+len(finalizers) > 0 {
		t.Errorf("%d status writes, and the finalizers %q", writes, finalizers)
	}
	if status := s.post("a", "theirs", nil); status != http.StatusNotFound {
		t.Errorf("a node answers %d for another class's Broker", status)
	}
}

func testFaults(t *testing.T, c *cluster) {
	s, subscriber := c.space(t, "faults"), rig.Subscribe(t, nil)
	broker, good := s.broker(""), to(subscriber)
	for i, fault := range []struct{ annotations, spec, reason, phrase string }{
		{"databelt.dev/treshold: 1MB", good, "InvalidAnnotation", `did you mean "databelt.dev/threshold"`},
		{"databelt.dev/node: bare", good, "InvalidAnnotation", `no node "bare"`},
		{"", good + `, filters: [{cesql: "type = 100%"}]`, "InvalidFilter", "spec.filters[0].cesql"},
		{"", good + ", filters: [{all: [{exact: {type: a}, regex: b}]}]", "InvalidFilter", `"regex"`},
		{"", good + ", filters: [{exact: {count: 5}}]", "InvalidFilter", "needs quotes"},
		{"", good + ", delivery: {backoffDelay: 200ms}", "InvalidDelivery", "spec.delivery.backoffDelay"},
		{"", good + ", delivery: {retry: -1}", "InvalidDelivery", "negative"},
		{"", "subscriber: {}", "SubscriberNotResolved", "a uri or a ref"},
		{"", "subscriber: {uri: /relative}", "SubscriberNotResolved", "absolute"},
		{"", "subscriber: {ref: {apiVersion: example.test/v1, kind: Gadget, name: g}}", "SubscriberNotResolved", "gadgets"},
	} {
		c.await(t, s.trigger(fmt.Sprint("bad-", i), fault.annotations, fault.spec), "Ready", "False "+fault.reason, fault.phrase)
	}
	trigger := s.trigger("good", "", good)
	c.awaitReady(t, trigger)
	s.send("a", "good", nil)
	subscriber.Next()

	// Someone else's write is put right.
	c.patch(t, trigger, "status: {conditions: [{type: Ready, status: 'False'}, {type: Theirs, status: 'False'}]}", "status")
	c.await(t, trigger, "Theirs", "absent")
	c.awaitReady(t, trigger)

	// A Broker that turns bad goes on taking events, and they wait.
	c.patch(t, broker, "metadata: {annotations: {databelt.dev/policy: nearest}}")
	c.await(t, broker, "Ready", "False InvalidAnnotation", "databelt.dev/policy")
	c.await(t, trigger, "Ready", "False BrokerNotReady", "databelt.dev/policy")
	c.space(t, "ours").settle()
	s.send("a", "good", []byte("kept"))
	c.patch(t, broker, "metadata: {annotations: {databelt.dev/policy: null}}")
	if got := subscriber.Next().Body; string(got) != "kept" {
		t.Errorf("got %q", got)
	}
}

func testDestinations(t *testing.T, c *cluster) {
	s := c.space(t, "refs")
	s.broker("")
	core := s.trigger("core", "", "subscriber: {ref: {apiVersion: v1, kind: Service, name: plain}, uri: /events}")
	wantStatus(t, c.await(t, core, "SubscriberResolved", "False", "no Service refs/plain"), "", "subscriberUri")
	service := c.create(t, s.name, "{apiVersion: v1, kind: Service, metadata: {name: plain}}")
	wantStatus(t, c.awaitReady(t, core), "http://plain.refs.svc.cluster.local/events", "subscriberUri")
	c.delete(t, service)
	wantStatus(t, c.await(t, core, "Ready", "False SubscriberNotResolved"), "", "subscriberUri")

	target := c.create(t, "elsewhere", "{apiVersion: serving.knative.dev/v1, kind: Service, metadata: {name: fn}}")
	duck := s.trigger("duck", "", "subscriber: {ref: {apiVersion: serving.knative.dev/v1, kind: Service, namespace: elsewhere, name: fn}, uri: x}")
	c.await(t, duck, "Ready", "False SubscriberNotResolved", "no address")
	c.patch(t, target, "status: {address: {url: 'http://h.test/a/b'}}")
	wantStatus(t, c.awaitReady(t, duck), "http://h.test/a/x", "subscriberUri")
	c.patch(t, target, "status: {addresses: [{url: 'https://first.test/'}, {url: 'http://second.test/'}]}")
	testenv.Eventually(t, func() error {
		if got := statusField(c.get(t, duck), "subscriberUri"); got != "https://first.test/x" {
			return fmt.Errorf("the subscriber is %s", got)
		}
		return nil
	})

	chained := s.trigger("chained", "", "subscriber: {ref: {apiVersion: eventing.knative.dev/v1, kind: Broker, name: main}}")
	wantStatus(t, c.awaitReady(t, chained), "http://databelt-ingress.databelt.svc.cluster.local/refs/main", "subscriberUri")
}

func testLateKind(t *testing.T, c *cluster) {
	s := c.space(t, "late")
	s.broker("")
	trigger := s.trigger("early", "", "subscriber: {ref: {apiVersion: messaging.knative.dev/v1, kind: Channel, name: next}}")
	c.await(t, trigger, "Ready", "False SubscriberNotResolved", "channels")

	definition := standIn("messaging.knative.dev", "Channel")
	definition.APIVersion, definition.Kind = "apiextensions.k8s.io/v1", "CustomResourceDefinition"
	text, err := json.Marshal(definition)
	must(t, err)
	c.create(t, "", string(text))
	c.await(t, trigger, "Ready", "False SubscriberNotResolved", `"next" not found`)
	c.create(t, s.name, "{apiVersion: messaging.knative.dev/v1, kind: Channel, metadata: {name: next}, status: {address: {url: 'http://next.test/'}}}")
	wantStatus(t, c.awaitReady(t, trigger), "http://next.test/", "subscriberUri")
}

func testSinks(t *testing.T, c *cluster) {
	s, shared, own := c.space(t, "sinks"), rig.Subscribe(t, nil), rig.Subscribe(t, nil)
	refusing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
	broker := s.broker("delivery: {deadLetterSink: {ref: {apiVersion: serving.knative.dev/v1, kind: Service, name: sink}}}")
	inheriting := s.trigger("inheriting", "", to(refusing)+", delivery: {retry: 1}")
	wantStatus(t, c.await(t, broker, "Ready", "False DeadLetterSinkNotResolved"), "", "deadLetterSinkUri")
	c.await(t, inheriting, "Ready", "False BrokerNotReady")

	c.create(t, s.name, fmt.Sprintf("{apiVersion: serving.knative.dev/v1, kind: Service, metadata: {name: sink}, status: {address: {url: %q}}}", shared.URL))
	wantStatus(t, c.awaitReady(t, broker), shared.URL, "deadLetterSinkUri")
	wantStatus(t, c.awaitReady(t, inheriting), shared.URL, "deadLetterSinkUri")
	replacing := s.trigger("replacing", "", fmt.Sprintf("%s, delivery: {deadLetterSink: {uri: %q}}", to(refusing), own.URL))
	wantStatus(t, c.awaitReady(t, replacing), own.URL, "deadLetterSinkUri")
	for eventType, sink := range map[string]*rig.Subscriber{"inheriting": shared, "replacing": own} {
		if s.send("a", eventType, nil); sink.Next().Attribute("type") != eventType {
			t.Errorf("the sink of %s got another event", eventType)
		}
	}
}

func testDependency(t *testing.T, c *cluster) {
	s, subscriber := c.space(t, "dependency"), rig.Subscribe(t, nil)
	s.broker("")
	c.await(t, s.trigger("malformed", "knative.dev/dependency: ping", to(subscriber)), "Ready", "False InvalidDependency")
	trigger := s.trigger("pinged", `knative.dev/dependency: '{"apiVersion":"sources.knative.dev/v1","kind":"PingSource","name":"ping"}'`, to(subscriber))
	c.await(t, trigger, "Ready", "False DependencyNotFound")
	source := c.create(t, s.name, "{apiVersion: sources.knative.dev/v1, kind: PingSource, metadata: {name: ping}}")
	c.await(t, trigger, "Ready", "Unknown DependencyUnknown")
	// The stand-in has no status subresource, so each write is a generation.
	c.patch(t, source, "status: {observedGeneration: 2, conditions: [{type: Ready, status: 'False', message: no schedule}]}")
	c.await(t, trigger, "Ready", "False DependencyNotReady", "no schedule")
	c.patch(t, source, "status: {observedGeneration: 3, conditions: [{type: Ready, status: 'True'}]}")
	c.awaitReady(t, trigger)
}
