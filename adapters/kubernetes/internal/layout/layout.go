// Package layout works out a cluster's topology from its nodes, an optional
// declared Topology, and what Databelt's nodes have measured. It does no I/O.
package layout

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/adapters/internal/feedwire"
	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/placement"
)

const (
	regionLabel    = "topology.kubernetes.io/region"
	zoneLabel      = "topology.kubernetes.io/zone"
	typeLabel      = knative.Domain + "/type"
	latitudeLabel  = knative.Domain + "/latitude"
	longitudeLabel = knative.Domain + "/longitude"
)

// Machine is a Kubernetes node.
type Machine struct {
	Name        string
	Labels      map[string]string
	Allocatable placement.Resources
	// Address is the URL of its Databelt node, if it has one.
	Address string
}

// Input is all that a topology depends on.
type Input struct {
	Machines []Machine
	Declared placement.Topology
	// Measured is by the names of the sender and the peer.
	Measured map[[2]string]feedwire.Link
	// Previous are the links last published. They stay while measurements are near them.
	Previous []placement.Link
}

// Build returns the topology, and a warning for each label that it cannot use.
// What is declared wins over labels. Machines with no Databelt node are left
// out unless they are declared.
func Build(in Input) (placement.Topology, []string) {
	topology := in.Declared
	topology.Nodes = slices.Clone(topology.Nodes)
	declaredAt := map[string]int{}
	for i, node := range topology.Nodes {
		declaredAt[node.Name] = i
	}
	var warnings []string
	zones := map[string]zone{}
	for _, machine := range in.Machines {
		i, declared := declaredAt[machine.Name]
		if !declared {
			if machine.Address == "" {
				continue
			}
			i, topology.Nodes = len(topology.Nodes), append(topology.Nodes, placement.Node{Name: machine.Name})
		}
		zones[machine.Name] = zone{machine.Labels[regionLabel], machine.Labels[zoneLabel]}
		for _, err := range machine.describe(&topology.Nodes[i]) {
			warnings = append(warnings, fmt.Sprintf("node %s: %v", machine.Name, err))
		}
	}
	slices.Sort(warnings)
	slices.SortFunc(topology.Nodes, func(a, b placement.Node) int { return cmp.Compare(a.Name, b.Name) })

	relays, links := fill(findSites(topology, declaredAt, zones), in.Measured, in.Previous)
	dialsOut := map[string]bool{}
	for _, node := range topology.Nodes {
		dialsOut[node.Name] = node.DialOut
	}
	// Neither end of such a link could open it.
	links = slices.DeleteFunc(links, func(l placement.Link) bool { return dialsOut[l.From] && dialsOut[l.To] })
	topology.Nodes, topology.Links = append(topology.Nodes, relays...), slices.Concat(topology.Links, links)
	return topology, warnings
}

// describe fills in what node leaves unset.
func (m Machine) describe(node *placement.Node) (errs []error) {
	if !node.DialOut {
		node.Address = cmp.Or(m.Address, node.Address)
	}
	node.Capacity.CPU = cmp.Or(node.Capacity.CPU, m.Allocatable.CPU)
	node.Capacity.Memory = cmp.Or(node.Capacity.Memory, m.Allocatable.Memory)

	kind := placement.Edge
	if m.Labels[regionLabel]+m.Labels[zoneLabel] != "" {
		kind = placement.Cloud
	}
	if label, given := m.Labels[typeLabel]; given {
		choice, err := knative.Choose(label, string(placement.Edge), string(placement.Cloud), string(placement.Satellite))
		if err != nil {
			errs = append(errs, fmt.Errorf("label %s: %w", typeLabel, err))
		} else {
			kind = placement.NodeType(choice)
		}
	}
	node.Type = cmp.Or(node.Type, kind)

	onOrbit := node.Type == placement.Satellite || node.Catalog != 0
	if node.Position != nil || onOrbit || m.Labels[latitudeLabel]+m.Labels[longitudeLabel] == "" {
		return errs
	}
	latitude, latitudeErr := m.degrees(latitudeLabel, "N", "S", 90)
	longitude, longitudeErr := m.degrees(longitudeLabel, "E", "W", 180)
	if err := cmp.Or(latitudeErr, longitudeErr); err != nil {
		return append(errs, err)
	}
	node.Position = &placement.Position{Lat: latitude, Lon: longitude}
	return errs
}

// degrees reads an angle whose sign is a letter, as a label cannot begin with a minus.
func (m Machine) degrees(label, plus, minus string, limit float64) (float64, error) {
	number, negative := strings.CutSuffix(strings.ToUpper(m.Labels[label]), minus)
	if !negative {
		number = strings.TrimSuffix(number, plus)
	}
	angle, err := strconv.ParseFloat(number, 64)
	if inRange := angle >= 0 && angle <= limit; err != nil || !inRange {
		return 0, fmt.Errorf("label %s: %q is not an angle of up to %v degrees, such as 48.2%s or 33.9%s", label, m.Labels[label], limit, plus, minus)
	}
	if negative {
		angle = -angle
	}
	return angle, nil
}
