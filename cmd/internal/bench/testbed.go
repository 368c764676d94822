package bench

import (
	"time"

	"databelt.dev/databelt/placement"
)

// streamSize is the size for which emulated links route all streams.
const streamSize = 16 << 20

// testbed returns six satellites in a line, with an edge site at one end and a
// cloud at the other.
func testbed() placement.Topology {
	link := func(from, to string, latency time.Duration, megabits float64) placement.Link {
		return placement.Link{From: from, To: to, Latency: latency * time.Millisecond, Bandwidth: megabits * 1e6}
	}
	t := placement.Topology{
		Nodes: []placement.Node{{Name: "edge", Type: placement.Edge}},
		Links: []placement.Link{link("edge", "sat-1", 45, 30)},
	}
	satellites := []string{"sat-1", "sat-2", "sat-3", "sat-4", "sat-5", "sat-6"}
	for i, name := range satellites {
		t.Nodes = append(t.Nodes, placement.Node{Name: name, Type: placement.Satellite})
		if i > 0 {
			t.Links = append(t.Links, link(satellites[i-1], name, 5, 80))
		}
	}
	t.Nodes = append(t.Nodes, placement.Node{Name: "cloud", Type: placement.Cloud})
	t.Links = append(t.Links, link("sat-6", "cloud", 45, 30), link("edge", "cloud", 10, 100))
	return t
}

// network is a topology that does not change, in which every node reaches every other.
type network struct {
	placement.Topology
	snapshot *placement.Snapshot
}

func newNetwork(topology placement.Topology) (network, error) {
	snapshot, err := placement.Identify(topology, time.Now())
	return network{topology, snapshot}, err
}

func (n network) names() (names []string) {
	for _, node := range n.Nodes {
		names = append(names, node.Name)
	}
	return names
}

// route is the one that a state takes.
func (n network) route(from, to string) placement.Route {
	route, _ := n.snapshot.Route(from, to, streamSize)
	return route
}
