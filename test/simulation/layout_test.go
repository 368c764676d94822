package simulation

import (
	"fmt"
	"math/rand/v2"
	"slices"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/placement"
)

// features are what a seed asks of the links, beside the faults.
type features struct {
	// relays lets only neighbours on the ring dial each other.
	relays bool
	// dialOut takes one node's address away.
	dialOut bool
	// classes gives Triggers a priority, and some of them newest-first.
	classes bool
}

// featuresBySeed repeats. Any three seeds in a row have every feature.
var featuresBySeed = []features{
	{relays: true, dialOut: true, classes: true},
	{},
	{relays: true, classes: true},
	{dialOut: true, classes: true},
	{classes: true},
	{relays: true, dialOut: true},
}

// layout is a seed's features, with their details.
type layout struct {
	features
	// barrier is the network between nodes that can never dial each other.
	barrier     memnet.Condition
	dialOutNode string
	// replicatedNames gives the Broker, and so its named states, durability: replicated.
	replicatedNames bool
	priorities      map[string]peering.Class
	newestFirst     map[string]bool
}

// newLayout has random numbers of its own, so that the features change no workflow and no fault.
func newLayout(seed uint64) layout {
	random := rand.New(rand.NewPCG(seed, 2))
	l := layout{
		features:   featuresBySeed[seed%uint64(len(featuresBySeed))],
		barrier:    pick(random, []memnet.Condition{{Cut: true}, {BlackHole: true}}),
		priorities: map[string]peering.Class{}, newestFirst: map[string]bool{},
	}
	// Over twelve seeds, each set of features comes with and without it.
	l.replicatedNames = (seed+seed/6)%2 == 0
	if l.dialOut {
		l.dialOutNode = pick(random, nodeNames)
	}
	if l.classes {
		for _, name := range pausable {
			l.priorities["default/"+name] = pick(random, []peering.Class{peering.Bulk, peering.Normal, peering.Urgent})
			l.newestFirst["default/"+name] = name != "ordered" && random.IntN(3) == 0
		}
	}
	return l
}

func (l layout) String() string {
	return fmt.Sprintf("replicated names: %t; relays: %t; dial-out node: %q; priorities: %v; newest-first: %v",
		l.replicatedNames, l.relays, l.dialOutNode, l.priorities, l.newestFirst)
}

func (l layout) edit(d *routes.Document) {
	d.Brokers[0].Options.Replicated = l.replicatedNames
	if i := slices.IndexFunc(d.Topology.Nodes, func(n placement.Node) bool { return n.Name == l.dialOutNode }); i >= 0 {
		d.Topology.Nodes[i].Address, d.Topology.Nodes[i].DialOut = "", true
	}
	for i := range d.Triggers {
		t := &d.Triggers[i]
		t.Options.Priority, t.Options.NewestFirst = l.priorities[t.ID()], l.newestFirst[t.ID()]
	}
}

func nextOnRing(node string) string {
	return nodeNames[(slices.Index(nodeNames, node)+1)%len(nodeNames)]
}

// bars reports whether two nodes can never dial each other.
func (l layout) bars(a, b string) bool {
	return l.relays && a != b && nextOnRing(a) != b && nextOnRing(b) != a
}

// count shows that the features met work.
func (l layout) count(c *counts, note activity.Note) {
	switch note.Kind {
	case activity.Received:
		if l.bars(note.Node, note.Peer) {
			c.add(relayed, 1)
		}
		if note.Node == l.dialOutNode {
			c.add(reachedDialOut, 1)
		}
	case activity.Attempted:
		if l.priorities[note.Trigger] != peering.Normal {
			c.add(callsWithPriority, 1)
		}
		if l.newestFirst[note.Trigger] {
			c.add(callsNewestFirst, 1)
		}
	}
}
