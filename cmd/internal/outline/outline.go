// Package outline describes the workflow of a document, as text and as JSON.
package outline

import (
	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/internal/workflow"
	"databelt.dev/databelt/placement"
)

// Outline is what the check command prints. Its JSON names are a promise to
// users, which is why it is not the document itself.
type Outline struct {
	Version  string    `json:"version"`
	Brokers  []*Broker `json:"brokers"`
	Topology Topology  `json:"topology"`
}

// Broker describes a Broker, with its Triggers in workflow order.
type Broker struct {
	Namespace     string            `json:"namespace"`
	Name          string            `json:"name"`
	RequiresToken bool              `json:"requiresToken"`
	States        map[string]string `json:"states,omitempty"`
	Triggers      []Trigger         `json:"triggers"`
	FusionGroups  []*Group          `json:"fusionGroups"`
}

// Trigger describes one step.
type Trigger struct {
	Name       string            `json:"name"`
	Filter     filter.Spec       `json:"filter"`
	Subscriber string            `json:"subscriber"`
	Node       string            `json:"node,omitempty"`
	Replicas   map[string]string `json:"replicas,omitempty"`
	Needs      []string          `json:"needs,omitempty"`
	Join       []string          `json:"join,omitempty"`
	Emits      []string          `json:"emits,omitempty"`
	Successors []Successor       `json:"successors"`
	// Priority, Queue and MaxAge are empty if they have their defaults.
	Priority string `json:"priority,omitempty"`
	Queue    string `json:"queue,omitempty"`
	MaxAge   string `json:"maxAge,omitempty"`
	// Untaken are the emitted types that no Trigger can match.
	Untaken []string `json:"untaken,omitempty"`
}

// Successor is a Trigger that may take another's events.
type Successor struct {
	Name string `json:"name"`
	// NotFused says why it takes a call of its own, if it does.
	NotFused string `json:"notFused,omitempty"`
}

// Group is a fusion group.
type Group struct {
	Name     string   `json:"name"`
	Triggers []string `json:"triggers"`
	// IfRuntime is set for a group that no annotation names. It exists only if
	// the subscriber at this origin is a Databelt runtime.
	IfRuntime string `json:"ifRuntime,omitempty"`
}

// Topology counts the nodes and links. With no Topology there is one node.
type Topology struct {
	Declared bool                       `json:"declared"`
	Nodes    int                        `json:"nodes"`
	Types    map[placement.NodeType]int `json:"types,omitempty"`
	Relays   int                        `json:"relays"`
	Links    int                        `json:"links"`
	// DialOut counts the nodes that run Databelt with no address.
	DialOut int `json:"dialOut,omitempty"`
	// Satellites counts those of the constellations, with or without a node on them.
	Satellites int `json:"satellites,omitempty"`
}

// Of describes a document.
func Of(doc *routes.Document) (*Outline, error) {
	// No subscriber is asked, so show what would fuse if each were a runtime.
	graph, err := workflow.Build(doc, func(string) bool { return true })
	if err != nil {
		return nil, err
	}
	outline := &Outline{Version: doc.Version, Topology: summarize(doc.Topology)}
	brokers := map[string]*Broker{}
	for _, b := range doc.Brokers {
		brokers[b.ID()] = &Broker{
			Namespace: b.Namespace, Name: b.Name, RequiresToken: len(b.TokenDigests) > 0, States: b.Homes,
			Triggers: []Trigger{}, FusionGroups: []*Group{},
		}
		outline.Brokers = append(outline.Brokers, brokers[b.ID()])
	}
	groups := map[[3]string]*Group{}
	for _, trigger := range graph.Triggers() {
		broker := brokers[trigger.BrokerID()]
		broker.Triggers = append(broker.Triggers, describe(trigger, graph))
		name := graph.GroupName(trigger.ID())
		if name == "" {
			continue
		}
		key := [3]string{trigger.BrokerID(), name, trigger.Options.FusionGroup}
		if groups[key] == nil {
			groups[key] = &Group{Name: name}
			if trigger.Options.FusionGroup == "" {
				groups[key].IfRuntime = workflow.Origin(trigger.Subscriber.URL)
			}
			broker.FusionGroups = append(broker.FusionGroups, groups[key])
		}
		groups[key].Triggers = append(groups[key].Triggers, trigger.Name)
	}
	return outline, nil
}

func describe(trigger *routes.Trigger, graph *workflow.Graph) Trigger {
	id, options := trigger.ID(), trigger.Options
	described := Trigger{
		Name: trigger.Name, Filter: trigger.Filter, Subscriber: redact.URL(trigger.Subscriber.URL),
		Node: options.Node, Replicas: map[string]string{}, Needs: options.Needs, Join: options.Join, Emits: options.Emits,
		Successors: []Successor{}, Untaken: graph.Untaken(id),
	}
	if options.Priority != peering.Normal {
		described.Priority = options.Priority.String()
	}
	if options.NewestFirst {
		described.Queue = "newest-first"
	}
	if options.MaxAge > 0 {
		described.MaxAge = units.FormatDuration(options.MaxAge)
	}
	for _, replica := range options.Replicas {
		described.Replicas[replica.Node] = redact.URL(replica.URL)
	}
	for _, successor := range graph.Successors(id) {
		described.Successors = append(described.Successors, Successor{successor.Name, graph.WhyUnfused(id, successor.ID())})
	}
	return described
}

func summarize(topology placement.Topology) Topology {
	summary := Topology{
		Declared: len(topology.Nodes) > 0, Nodes: max(len(topology.Nodes), 1), Links: len(topology.Links),
		Types: map[placement.NodeType]int{},
	}
	for _, c := range topology.Constellations {
		if summary.Satellites += len(c.Elements); c.Walker != nil {
			summary.Satellites += c.Walker.Planes * c.Walker.PerPlane
		}
	}
	for _, node := range topology.Nodes {
		if node.Type != "" {
			summary.Types[node.Type]++
		}
		if !node.Runs() {
			summary.Relays++
		}
		if node.DialOut {
			summary.DialOut++
		}
	}
	return summary
}
