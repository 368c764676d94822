// Package routing matches events to Triggers, by the routes that are in force.
package routing

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
)

// OwnScheme starts the URL of a destination that is a Broker on this same node.
const OwnScheme = "databelt:"

// Table is a routes document compiled for use. A piece of work keeps to one Table.
type Table struct {
	*routes.Document
	// Hosts are the nodes that run Databelt. With none, there is only this one.
	Hosts []string

	self     string
	brokers  map[string]*Broker
	triggers map[string]*Route
	listed   []*Broker
	// graph is rebuilt whenever a fusion runtime is discovered.
	graph atomic.Pointer[workflow.Graph]
}

// Broker is a Broker with its Triggers.
type Broker struct {
	*routes.Broker
	ID    string
	Owner record.Owner
	Table *Table

	routes []*Route
	index  *filter.Index
}

// Route is a compiled Trigger.
type Route struct {
	*routes.Trigger
	ID     string
	Broker *Broker
	Table  *Table
	// Origin is the scheme, host and port of its subscriber.
	Origin string

	filter *filter.Filter
}

func compile(self string, document *routes.Document) (*Table, error) {
	t := &Table{
		Document: document, Hosts: routes.Hosts(document.Topology), self: self,
		brokers: map[string]*Broker{}, triggers: map[string]*Route{},
	}
	for i := range document.Brokers {
		b := &document.Brokers[i]
		t.brokers[b.ID()] = &Broker{Broker: b, ID: b.ID(), Owner: record.OwnerOf(b.ID()), Table: t}
		t.listed = append(t.listed, t.brokers[b.ID()])
	}
	for i := range document.Triggers {
		trigger := &document.Triggers[i]
		r := &Route{Trigger: trigger, ID: trigger.ID(), Broker: t.brokers[trigger.BrokerID()], Table: t, Origin: workflow.Origin(trigger.Subscriber.URL)}
		if r.Broker == nil {
			return nil, fmt.Errorf("trigger %s: there is no Broker %s", r.ID, trigger.BrokerID())
		}
		var err error
		if r.filter, err = filter.Compile(EffectiveFilter(trigger)); err != nil {
			return nil, fmt.Errorf("trigger %s: %w", r.ID, err)
		}
		t.triggers[r.ID] = r
		r.Broker.routes = append(r.Broker.routes, r)
	}
	for _, b := range t.brokers {
		filters := make([]*filter.Filter, len(b.routes))
		for i, r := range b.routes {
			filters[i] = r.filter
		}
		b.index = filter.NewIndex(filters)
	}
	return t, nil
}

// EffectiveFilter gives a join with no filter the filter of its types, which the
// index can then skip.
func EffectiveFilter(trigger *routes.Trigger) filter.Spec {
	spec := trigger.Filter
	if len(trigger.Options.Join) == 0 || len(spec.Attributes)+len(spec.Filters) > 0 {
		return spec
	}
	var anyOf []filter.Expression
	for _, eventType := range trigger.Options.Join {
		anyOf = append(anyOf, filter.Expression{Exact: map[string]string{"type": eventType}})
	}
	return filter.Spec{Filters: []filter.Expression{{Any: anyOf}}}
}

// Broker returns a Broker, or nil. A nil Table has none.
func (t *Table) Broker(id string) *Broker {
	if t == nil {
		return nil
	}
	return t.brokers[id]
}

// AllBrokers returns the Brokers in the order of the routes. A nil Table has none.
func (t *Table) AllBrokers() []*Broker {
	if t == nil {
		return nil
	}
	return t.listed
}

// Route returns a Trigger, or nil. A nil Table has none.
func (t *Table) Route(id string) *Route {
	if t == nil {
		return nil
	}
	return t.triggers[id]
}

// RouteOf returns a delivery's Trigger, or nil if that is deleted or now has another Broker.
func (t *Table) RouteOf(d *record.Delivery) *Route {
	if r := t.Route(d.Trigger); r != nil && r.Broker.ID == d.Broker {
		return r
	}
	return nil
}

// Graph returns the workflow graph, with its fusion groups.
func (t *Table) Graph() *workflow.Graph { return t.graph.Load() }

// HasHost reports whether a node is among Hosts.
func (t *Table) HasHost(name string) bool { return t != nil && slices.Contains(t.Hosts, name) }

// Resolve maps a node named in the routes to a host. Without a topology, every name means this node.
func (t *Table) Resolve(name string) string {
	if len(t.Hosts) == 0 {
		return t.self
	}
	return name
}

// HomeOf returns the home of a named state, or "" if the Broker is nil or does not list it.
func (b *Broker) HomeOf(name string) string {
	if b != nil {
		if home, listed := b.Home(name); listed {
			return b.Table.Resolve(home)
		}
	}
	return ""
}

// NodesThatNeed returns the nodes with a function that may need a named state.
func (b *Broker) NodesThatNeed(name string) (nodes []string) {
	family, _, _ := strings.Cut(name, "/")
	for _, r := range b.routes {
		if slices.ContainsFunc(r.Options.Needs, func(need string) bool { return strings.HasPrefix(need+"/", family+"/") }) {
			nodes = append(nodes, r.Options.Function("").Candidates...)
		}
	}
	return nodes
}

// Match returns the Triggers that take an event.
func (b *Broker) Match(attributes event.Attributes) []*Route {
	var (
		positions [8]int
		matches   []*Route
	)
	for _, i := range b.index.Match(attributes, positions[:0]) {
		if b.routes[i].takesType(attributes) {
			matches = append(matches, b.routes[i])
		}
	}
	return matches
}

// Unmatched implements activity.Explainer.
func (b *Broker) Unmatched(attributes event.Attributes) map[string]string {
	reasons := map[string]string{}
	for _, r := range b.routes {
		if reason := r.filter.WhyNot(attributes); reason != "" {
			reasons[r.ID] = reason
		} else if !r.takesType(attributes) {
			reasons[r.ID] = "join does not list the event's type"
		}
	}
	return reasons
}

func (r *Route) takesType(attributes event.Attributes) bool {
	return len(r.Options.Join) == 0 || slices.Contains(r.Options.Join, attributes.Get("type"))
}

// OrderOf returns an event's ordering key, or "" if it has none.
func (r *Route) OrderOf(attributes event.Attributes) string {
	if value, present := attributes.Lookup(r.Options.OrderBy); present {
		return record.DerivedID(value.Value)
	}
	return ""
}

// LocalStage returns the stage in which a delivery starts on its subscriber's node.
func (r *Route) LocalStage(d *record.Delivery) record.Stage {
	if len(r.Options.Join) > 0 && !d.Joined {
		return record.JoinStage
	}
	return record.CallStage
}

// Deadline returns when a delivery reaches the Trigger's max-age or its event's expirytime, or the zero time.
func (r *Route) Deadline(d *record.Delivery) time.Time {
	expiry := d.Expiry()
	if tooOld := d.Started.Add(r.Options.MaxAge); r.Options.MaxAge > 0 && (expiry.IsZero() || tooOld.Before(expiry)) {
		return tooOld
	}
	return expiry
}

// IsOverdue reports whether a delivery's Deadline has passed.
func (r *Route) IsOverdue(d *record.Delivery) bool {
	deadline := r.Deadline(d)
	return !deadline.IsZero() && !time.Now().Before(deadline)
}

// IsScheduled reports whether the scheduler picks the node of each call.
func (r *Route) IsScheduled() bool {
	return len(r.Options.Replicas) > 0 || r.Options.Node == "" && r.Options.Demands()
}
