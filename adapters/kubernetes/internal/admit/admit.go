// Package admit decides what the nodes run and what each Broker's and Trigger's
// status says. It sees the cluster only through an interface.
//
// A node drops the events of a Trigger that is missing from its routes. So an
// object that has once been good is never left out while it exists: it keeps
// its last good settings, and a Trigger is paused. Those settings are recorded
// in the object's status, where the next controller finds them.
package admit

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"time"

	"knative.dev/pkg/apis"

	"databelt.dev/databelt/adapters/internal/feedhub"
	"databelt.dev/databelt/adapters/kubernetes/internal/locate"
	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

const (
	// The keys in status.annotations. The first names its format.
	lastGoodKey = knative.Domain + "/last-good.v1"
	lastNodeKey = knative.Domain + "/last-node"

	dependencyAnnotation = "knative.dev/dependency"
)

// Cluster answers questions about the objects that Brokers and Triggers refer to.
type Cluster interface {
	// Address resolves a reference. With secure set, a core Service gets https.
	Address(ref knative.Reference, secure bool) (address *url.URL, caCerts string, err error)
	// Workload finds what serves a subscriber, by its reference if it has one, or else by its URL.
	Workload(ref *knative.Reference, address string) Workload
	// Readiness returns an object's Ready condition, or nil if it has no current one.
	Readiness(ref knative.Reference) (*apis.Condition, error)
}

// Workload is the pods behind a subscriber. The zero value is for one outside the cluster.
type Workload struct {
	// Namespace and Selector pick its pods, also those that have no node yet.
	Namespace string
	Selector  map[string]string
	Pods      []locate.Pod
}

// Input is what a Plan is made from.
type Input struct {
	Brokers, Triggers []*Object
	Cluster           Cluster
	Topology          placement.Topology
	Hosts             locate.Hosts
	// Ingress is the URL of the nodes' Service.
	Ingress string
	// TopologyFault, if set, is shown on each Broker as a warning.
	TopologyFault string
}

// Plan is the routes, and the verdict on each object that is ours to report on.
type Plan struct {
	Document *routes.Document
	// Subscribers has the served Triggers whose pods can be told by their labels.
	Subscribers []Subscriber

	verdicts map[Key]*verdict
}

// Subscriber is the pods of one Trigger, and what it asks of their nodes.
type Subscriber struct {
	Workload
	// Function's name is the Trigger's ID.
	Function placement.Function
}

type verdict struct {
	object *Object
	// status has all but the conditions, which also depend on how far the routes have spread.
	status   Status
	findings []finding
	// lastGood is the settings as JSON, before any pod is looked for, or "" if there never were good ones.
	lastGood, lastNode string
	// good says that lastGood is of the object as it now is, and in force.
	good bool
	// since is the first document that had lastGood in force, and sinceTime when that was.
	since     feedhub.Serial
	sinceTime time.Time
}

type planner struct {
	Input
	*Plan
	previous *Plan
	nodes    knative.Nodes
	// parents has the Brokers that are served.
	parents map[Key]*knative.Parent
	foreign map[Key]bool
}

// Make returns the next Plan. previous is nil for a controller's first.
func Make(in Input, previous *Plan) *Plan {
	topology := in.Topology
	topology.Nodes, topology.Links = slices.Clone(topology.Nodes), slices.Clone(topology.Links)
	p := planner{
		Input: in, previous: cmp.Or(previous, &Plan{}), nodes: knative.NewNodes(topology),
		Plan:    &Plan{Document: &routes.Document{Topology: topology}, verdicts: map[Key]*verdict{}},
		parents: map[Key]*knative.Parent{}, foreign: map[Key]bool{},
	}
	for _, broker := range in.Brokers {
		if broker.Annotations[knative.ClassAnnotation] == knative.Class {
			p.addBroker(broker)
		} else {
			p.foreign[broker.Key()] = true
		}
	}
	// By name, as that orders the steps of a fusion group that declare no emits.
	byName := func(a, b *Object) int {
		return cmp.Or(cmp.Compare(a.Namespace, b.Namespace), cmp.Compare(a.Name, b.Name))
	}
	for _, trigger := range slices.SortedFunc(slices.Values(in.Triggers), byName) {
		if !p.foreign[trigger.broker] {
			p.addTrigger(trigger)
		}
	}
	knative.Seal(p.Document)
	for key, v := range p.verdicts {
		if old := p.previous.verdicts[key]; old != nil && old.object.UID == v.object.UID && old.lastGood == v.lastGood && old.good == v.good {
			v.since, v.sinceTime = old.since, old.sinceTime
		}
	}
	return p.Plan
}

// Published records the serial that the Plan's document got. Call it once, before Status.
func (p *Plan) Published(serial feedhub.Serial, now time.Time) {
	for _, v := range p.verdicts {
		if v.since == 0 {
			v.since, v.sinceTime = serial, now
		}
	}
}

// open starts a verdict with what is remembered of the object. Memory comes
// before the status, whose write may be still to come.
func (p *planner) open(o *Object) *verdict {
	v := &verdict{object: o, lastGood: o.Status.Annotations[lastGoodKey], lastNode: o.Status.Annotations[lastNodeKey]}
	if old := p.previous.verdicts[o.Key()]; old != nil && old.object.UID == o.UID {
		v.lastGood, v.lastNode = old.lastGood, old.lastNode
	}
	p.verdicts[o.Key()] = v
	return v
}

func (v *verdict) accept(settings any) {
	text, err := json.Marshal(settings)
	if err != nil {
		// Only a number that is not finite can fail, and no parser yields one.
		panic(fmt.Sprintf("settings cannot be encoded: %v", err))
	}
	v.lastGood, v.good = string(text), true
}

func (v *verdict) recall(settings any) bool {
	return json.Unmarshal([]byte(v.lastGood), settings) == nil
}

func (p *planner) addBroker(o *Object) {
	v := p.open(o)
	sink, sinkErrs := p.resolveSink(v, nil)
	broker := knative.Broker{Metadata: o.metadata(), Spec: knative.BrokerSpec{Delivery: o.spec.Delivery}}
	parent, errs := knative.TranslateBroker(&broker, knative.Resolved{DeadLetterSink: sink}, p.nodes)
	errs = slices.Concat(o.unreadable, errs)
	v.find(configurationValid, invalidReason(errs), errs)
	v.findings = append(v.findings, holds(addressable), topologyFinding(p.TopologyFault))
	v.status.Address = &Address{Name: "http", URL: p.Ingress + "/" + o.Namespace + "/" + o.Name}

	if len(errs)+len(sinkErrs) == 0 {
		v.accept(parent)
	} else if parent = new(knative.Parent); !v.recall(parent) {
		return
	}
	// Whoever can write a status must not get to speak for another object.
	parent.Broker.Namespace, parent.Broker.Name = o.Namespace, o.Name
	p.parents[o.Key()] = parent
	p.Document.Brokers = append(p.Document.Brokers, parent.Broker)
}

func (p *planner) addTrigger(o *Object) {
	v, broker, parent := p.open(o), p.verdicts[o.broker], p.parents[o.broker]
	if broker == nil {
		v.lastGood, v.lastNode = "", ""
		return
	}
	route, fault := p.translate(v, parent)
	if fault == "" && !broker.good {
		fault = "its Broker is not ready"
	}
	v.findings = append(v.findings, p.findDependency(o))
	if fault == "" {
		v.accept(route)
		p.place(v, &route)
		p.Document.Triggers = append(p.Document.Triggers, route)
		return
	}

	var paused routes.Trigger
	if parent == nil || o.broker.Namespace != o.Namespace || !v.recall(&paused) {
		return
	}
	// A node refuses a whole document for one filter that does not compile.
	if _, err := filter.Compile(paused.Filter); err == nil && !slices.Contains(paused.Options.Join, "") {
		paused.Namespace, paused.Name, paused.Broker, paused.Paused = o.Namespace, o.Name, o.broker.Name, fault
		p.Document.Triggers = append(p.Document.Triggers, paused)
	}
}

// translate returns a Trigger's route, or else its first fault. parent is nil if the Broker never was good.
func (p *planner) translate(v *verdict, parent *knative.Parent) (routes.Trigger, string) {
	o := v.object
	if len(o.unreadable) > 0 {
		v.find(subscriptionReady, invalidReason(o.unreadable), o.unreadable)
		return routes.Trigger{}, o.unreadable[0].Error()
	}
	subscriber, subscriberErrs := p.resolve(&o.spec.Subscriber, knative.SubscriberField, o.Namespace)
	v.find(subscriberResolved, "SubscriberNotResolved", subscriberErrs)
	v.status.SubscriberURI, v.status.SubscriberCACerts = subscriber.URL, subscriber.CACerts
	if parent == nil {
		p.resolveSink(v, nil)
		return routes.Trigger{}, ""
	}
	sink, sinkErrs := p.resolveSink(v, p.verdicts[o.broker])
	trigger := knative.Trigger{Metadata: o.metadata(), Spec: o.spec}
	route, errs := knative.TranslateTrigger(&trigger, parent, knative.Resolved{Subscriber: subscriber, DeadLetterSink: sink}, p.nodes)
	if len(errs) > 0 {
		v.find(subscriptionReady, invalidReason(errs), errs)
	}
	if all := slices.Concat(errs, subscriberErrs, sinkErrs); len(all) > 0 {
		return routes.Trigger{}, all[0].Error()
	}
	return route, ""
}

// place finds where the subscriber runs, unless annotations say so.
func (p *planner) place(v *verdict, route *routes.Trigger) {
	ref := v.object.spec.Subscriber.Ref
	if ref != nil {
		ref = new(*ref)
		ref.Namespace = cmp.Or(ref.Namespace, route.Namespace)
	}
	workload, options := p.Cluster.Workload(ref, route.Subscriber.URL), &route.Options
	if len(workload.Selector) > 0 {
		p.Subscribers = append(p.Subscribers, Subscriber{workload, options.Function(route.ID())})
	}
	if workload.Namespace == "" || options.Node != "" || len(options.Replicas) > 0 {
		v.lastNode = ""
		return
	}
	place := locate.Find(route.Subscriber.URL, workload.Pods, p.Hosts, v.lastNode)
	options.Node, options.Replicas, v.lastNode = place.Node, place.Replicas, place.Last
}
