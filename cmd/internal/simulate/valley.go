package simulate

import (
	"cmp"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

// Valley is a drone over a flooded valley in Austria and a cloud in Ireland, under
// a constellation that a radar satellite links to. Without element sets, the
// satellites are made up. The capacities are assumptions.
func Valley(fleet, radar []orbit.Elements, minElevation float64) placement.Topology {
	small := placement.Resources{CPU: 0.5, Memory: 1 << 30}
	topology := placement.Topology{
		Nodes: []placement.Node{
			{Name: "drone", Type: placement.Edge, Position: &placement.Position{Lat: 48.2, Lon: 15.6}, Capacity: small},
			{Name: "cloud", Type: placement.Cloud, Position: &placement.Position{Lat: 53.4, Lon: -6.2}},
		},
		Constellations: []placement.Constellation{
			{Name: "leo", Elements: fleet, MinElevation: &minElevation, Capacity: placement.Resources{CPU: 8, Memory: 16 << 30, Power: 120}},
			{Name: "radar", Elements: radar, MinElevation: &minElevation, Via: "leo", Capacity: small},
		},
	}
	if fleet == nil {
		topology.Constellations[0].Walker = &placement.Walker{Planes: 24, PerPlane: 22, Phasing: 5, AltitudeKm: 780, Inclination: 60}
	}
	if radar == nil {
		topology.Constellations[1].Walker = &placement.Walker{Planes: 1, PerPlane: 1, AltitudeKm: 693, Inclination: 98.2}
	}
	return topology
}

// Cast is the nodes that play a part in the flood workflow.
type Cast struct {
	// Sources are the edge nodes. Radar and Cloud are "" if the topology has none.
	Sources      []string
	Radar, Cloud string
}

// CastOf takes the first cloud node, and for the radar the first satellite that links by Via.
func CastOf(topology placement.Topology, nodes []placement.Node) Cast {
	var cast Cast
	study := !slices.ContainsFunc(nodes, placement.Node.Runs)
	for _, node := range nodes {
		switch {
		case !study && !node.Runs():
		case node.Type == placement.Edge:
			cast.Sources = append(cast.Sources, node.Name)
		case node.Type == placement.Cloud:
			cast.Cloud = cmp.Or(cast.Cloud, node.Name)
		}
	}
	if i := slices.IndexFunc(topology.Constellations, func(c placement.Constellation) bool { return c.Via != "" }); i >= 0 {
		c := topology.Constellations[i]
		if first := slices.IndexFunc(nodes, func(n placement.Node) bool {
			return c.Walker != nil && n.Name == c.Name+"-1-1" || c.Walker == nil && n.Catalog == c.Elements[0].Catalog
		}); first >= 0 {
			cast.Radar = nodes[first].Name
		}
	}
	return cast
}

// NaturalStart returns a time at which a topology is worth looking at: the hour
// after the median epoch of its element sets, or else when its first link opens.
func NaturalStart(topology placement.Topology) time.Time {
	var epochs, openings []time.Time
	for _, c := range topology.Constellations {
		for _, elements := range c.Elements {
			epochs = append(epochs, elements.Epoch)
		}
	}
	for _, link := range topology.Links {
		if !link.Opens.IsZero() {
			openings = append(openings, link.Opens)
		}
	}
	slices.SortFunc(epochs, time.Time.Compare)
	switch {
	case len(epochs) > 0:
		return epochs[len(epochs)/2].Truncate(time.Hour).Add(time.Hour)
	case len(openings) > 0:
		return slices.MinFunc(openings, time.Time.Compare)
	}
	return time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
}
