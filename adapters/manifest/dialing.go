package manifest

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/placement"
)

// byName indexes nodes. One that is missing, such as a satellite with no node on it, reads as a relay.
func byName(nodes []placement.Node) map[string]placement.Node {
	index := make(map[string]placement.Node, len(nodes))
	for _, node := range nodes {
		index[node.Name] = node
	}
	return index
}

// readAddresses sets the addresses that a link gives its ends, and reports whether all are good.
func readAddresses(o *object, field string, given map[string]string, link *placement.Link, nodes map[string]placement.Node) bool {
	good := 0
	for _, name := range slices.Sorted(maps.Keys(given)) {
		field := field + "[" + name + "]"
		address, err := cleanAddress(strings.TrimSpace(given[name]))
		switch {
		case name != link.From && name != link.To:
			o.fail(field, "%.80q is not an end of this link%s", name, knative.Choices(name, link.From, link.To))
		case nodes[name].DialOut:
			o.fail(field, "node %q has dialOut: true, so no node dials it; give an address only for the other end", name)
		case err != nil:
			o.check(field, err)
		case address == link.FromAddress || address == link.ToAddress:
			o.fail(field, "the other end of this link has the same address")
		case name == link.From:
			link.FromAddress = address
			good++
		default:
			link.ToAddress = address
			good++
		}
	}
	return good == len(given)
}

// checkDialing finds addresses that lead to no process, and nodes that can reach none.
// It is for a Topology that has all its addresses: in a cluster, the controller adds them later.
func checkDialing(o *object, specs []linkSpec, topology placement.Topology) {
	nodes := byName(topology.Nodes)
	for i, spec := range specs {
		for _, end := range []string{spec.From, spec.To} {
			if _, given := spec.Addresses[end]; given && !nodes[end].Runs() {
				o.fail(fmt.Sprintf("spec.links[%d].addresses[%s]", i, end), "node %q has no address of its own, so it only relays; give it one under spec.nodes", end)
			}
		}
	}

	if !slices.ContainsFunc(topology.Nodes, func(n placement.Node) bool { return n.DialOut }) {
		return
	}
	anyAddress := slices.ContainsFunc(topology.Nodes, func(n placement.Node) bool { return n.Address != "" })
	// With no links all nodes are neighbours, and with orbits the neighbours change.
	fixedLinks := len(topology.Links) > 0 && len(topology.Constellations) == 0
	canDial := nextToAnAddress(topology, nodes)
	for i, node := range topology.Nodes {
		switch field := fmt.Sprintf("spec.nodes[%d].dialOut", i); {
		case !node.DialOut:
		case !anyAddress:
			o.warn(field, "node %q has nobody to dial: no node has an address", node.Name)
		case fixedLinks && !canDial[node.Name]:
			o.warn(field, "node %q has nobody to dial: none of its links leads to a node with an address", node.Name)
		}
	}
}

// nextToAnAddress finds the nodes that have only relays between them and a node with an address.
func nextToAnAddress(topology placement.Topology, nodes map[string]placement.Node) map[string]bool {
	neighbours := map[string][]string{}
	for _, link := range topology.Links {
		neighbours[link.From] = append(neighbours[link.From], link.To)
		neighbours[link.To] = append(neighbours[link.To], link.From)
	}
	var queue []string
	for _, node := range topology.Nodes {
		if node.Address != "" {
			queue = append(queue, node.Name)
		}
	}
	found := map[string]bool{}
	for ; len(queue) > 0; queue = queue[1:] {
		for _, next := range neighbours[queue[0]] {
			if !found[next] && !nodes[next].Runs() {
				queue = append(queue, next)
			}
			found[next] = true
		}
	}
	return found
}
