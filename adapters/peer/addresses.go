package peer

import (
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/placement"
)

// addressBook makes a topology of Config.Address, which cannot list its nodes. It has those that have been asked for.
type addressBook struct {
	self   string
	lookUp func(node string) (string, bool)

	// adding is held until the router has a new node.
	adding sync.Mutex
	mu     sync.Mutex
	names  []string
}

// note reports whether the topology has gained a node.
func (b *addressBook) note(node string) bool {
	if b.lookUp == nil || node == b.self || node == "" {
		return false
	}
	_, listed := b.lookUp(node)
	b.mu.Lock()
	defer b.mu.Unlock()
	if !listed || slices.Contains(b.names, node) {
		return false
	}
	b.names = append(b.names, node)
	return true
}

func (b *addressBook) snapshot() *placement.Snapshot {
	b.mu.Lock()
	names := b.names
	b.mu.Unlock()
	var topology placement.Topology
	for _, name := range names {
		if address, listed := b.lookUp(name); listed {
			topology.Nodes = append(topology.Nodes, placement.Node{Name: name, Address: address})
		}
	}
	if b.self != "" {
		topology.Nodes = append(topology.Nodes, placement.Node{Name: b.self, Address: "http://" + b.self})
	}
	// Distinct names are all that such a topology needs.
	snapshot, _ := placement.Identify(topology, time.Now())
	return snapshot
}

// know makes sure that the router has heard of a node, if it has an address.
func (t *Transport) know(node string) {
	if t.addresses != nil {
		t.addresses.adding.Lock()
		defer t.addresses.adding.Unlock()
		if t.addresses.note(node) {
			t.Refresh()
		}
	}
}
