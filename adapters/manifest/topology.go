package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/placement"
)

// A field of these types is decoded, and suggested for misspellings, by its json tag alone.
type (
	topologySpec struct {
		Nodes          []nodeSpec          `json:"nodes"`
		Links          []linkSpec          `json:"links"`
		Constellations []constellationSpec `json:"constellations"`
		Sites          []sitesSpec         `json:"sites"`
		Horizon        duration            `json:"horizon"`
	}
	nodeSpec struct {
		Name     string        `json:"name"`
		Type     nodeType      `json:"type"`
		Address  string        `json:"address"`
		DialOut  bool          `json:"dialOut"`
		Position *positionSpec `json:"position"`
		Catalog  int           `json:"catalog"`
		Capacity capacitySpec  `json:"capacity"`
		Thermal  *thermalSpec  `json:"thermal"`
	}
	positionSpec struct {
		Lat      *float64   `json:"lat"`
		Lon      *float64   `json:"lon"`
		Altitude kilometres `json:"altitude"`
	}
	capacitySpec struct {
		CPU    cores `json:"cpu"`
		Memory size  `json:"memory"`
		Power  watts `json:"power"`
	}
	thermalSpec struct {
		Sunlit      *float64 `json:"sunlit"`
		Shadow      *float64 `json:"shadow"`
		Heating     *float64 `json:"heating"`
		Cooling     *float64 `json:"cooling"`
		Recommended float64  `json:"recommended"`
		Limit       float64  `json:"limit"`
	}
)

func (c capacitySpec) resources() placement.Resources {
	return placement.Resources{CPU: float64(c.CPU), Memory: int64(c.Memory), Power: float64(c.Power)}
}

func (t *thermalSpec) model(o *object, field string) *placement.Thermal {
	if t == nil {
		return nil
	}
	sunlit := required(o, field+".sunlit", t.Sunlit)
	return &placement.Thermal{
		Sunlit: sunlit, Shadow: *cmp.Or(t.Shadow, &sunlit), Recommended: t.Recommended, Limit: t.Limit,
		Heating: required(o, field+".heating", t.Heating), Cooling: required(o, field+".cooling", t.Cooling),
	}
}

// buildTopology returns the one Topology, or the zero value if there is none.
// With complete set, nothing will add addresses to it.
func buildTopology(objects []*object, complete bool) placement.Topology {
	if len(objects) == 0 {
		return placement.Topology{}
	}
	o := objects[0]
	for _, extra := range objects[1:] {
		extra.fail("", "there can be only one Topology, and the first is at %s", o.position())
	}
	_, spec := decodeObject[topologySpec](o)
	if len(spec.Nodes)+len(spec.Sites) == 0 {
		o.fail("spec.nodes", "at least one node is required; for a single node, leave the Topology out")
	}
	topology := placement.Topology{Nodes: buildNodes(o, spec.Nodes), Horizon: time.Duration(spec.Horizon)}
	for i, sites := range spec.Sites {
		topology.Nodes = addSites(o, fmt.Sprintf("spec.sites[%d]", i), sites, topology.Nodes)
	}
	for i, c := range spec.Constellations {
		topology.Constellations = append(topology.Constellations, buildConstellation(o, fmt.Sprintf("spec.constellations[%d]", i), c))
	}
	topology.Links = buildLinks(o, spec.Links, withSatellites(o, topology), byName(topology.Nodes))
	if complete && o.report.err() == nil {
		checkDialing(o, spec.Links, topology)
	}
	if o.report.err() == nil {
		if _, err := placement.Prepare(topology); err != nil {
			o.fail(blame(topology, err), "%s", oneLine(err))
		}
	}
	return topology
}

func buildNodes(o *object, specs []nodeSpec) []placement.Node {
	nodes := make([]placement.Node, 0, len(specs))
	names, addresses := map[string]int{}, map[string]string{}
	for i, spec := range specs {
		field := fmt.Sprintf("spec.nodes[%d]", i)
		o.check(field+".name", knative.CheckNodeName(spec.Name))
		if first, repeated := names[spec.Name]; repeated && spec.Name != "" {
			o.fail(field+".name", "%q is also the name of spec.nodes[%d]; rename or remove one of them", spec.Name, first)
			continue
		}
		names[spec.Name] = i

		node := placement.Node{
			Name: spec.Name, Type: placement.NodeType(spec.Type), Address: strings.TrimSpace(spec.Address), DialOut: spec.DialOut,
			Catalog: spec.Catalog, Capacity: spec.Capacity.resources(), Thermal: spec.Thermal.model(o, field+".thermal"),
		}
		if p := spec.Position; p != nil {
			node.Position = &placement.Position{
				Lat: required(o, field+".position.lat", p.Lat), Lon: required(o, field+".position.lon", p.Lon), AltKm: float64(p.Altitude),
			}
		}
		if node.Address != "" && node.DialOut {
			o.fail(field+".dialOut", "it contradicts address: a node that dials out cannot be dialled; keep one of them")
		}
		if node.Address != "" {
			var err error
			node.Address, err = cleanAddress(node.Address)
			if other, taken := addresses[node.Address]; taken && err == nil {
				err = fmt.Errorf("node %q has the same address", other)
			}
			o.check(field+".address", err)
			addresses[node.Address] = node.Name
		}
		nodes = append(nodes, node)
	}
	return nodes
}

// cleanAddress returns a URL to which a path can be appended, or else the text unchanged.
func cleanAddress(text string) (string, error) {
	address, err := knative.ParseHTTPURL(text)
	if err != nil {
		return text, err
	}
	if address.User != nil || strings.ContainsAny(text, "?#") {
		return text, errors.New("a node's address has no user, query or fragment")
	}
	address.Host = strings.ToLower(address.Host)
	return strings.TrimRight(address.String(), "/"), nil
}
