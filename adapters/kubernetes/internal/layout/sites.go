package layout

import (
	"cmp"
	"maps"
	"slices"

	"databelt.dev/databelt/placement"
)

type zone struct{ region, name string }

// site is a set of hosts that the rest reach through one gateway. Linking sites
// in place of hosts keeps the links few, and lets a measurement between two
// hosts stand for their neighbours as well.
type site struct {
	gateway string
	zone    zone
	// hosts are those whose measurements count for the site. If there are
	// several, the gateway is a relay that stands for their zone's network.
	hosts []string
}

// findSites makes a site of each zone, of each part that the declared links
// hold together, and of each other host. Links are only added between sites, so
// none cuts across what is declared.
func findSites(topology placement.Topology, declared map[string]int, zones map[string]zone) []site {
	parts := forest{}
	for _, link := range topology.Links {
		parts.join(link.From, link.To)
	}
	if len(topology.Constellations) > 0 {
		const sky = ""
		for _, node := range topology.Nodes {
			if _, listed := declared[node.Name]; listed || node.Type == placement.Satellite {
				parts.join(node.Name, sky)
			}
		}
	}

	var sites []site
	gateways, members := map[string]placement.Node{}, map[zone][]string{}
	for _, node := range topology.Nodes {
		_, inPart := parts[node.Name]
		switch at := zones[node.Name]; {
		case !node.Runs():
		case inPart:
			root := parts.root(node.Name)
			if best, found := gateways[root]; !found || grounding(node) > grounding(best) {
				gateways[root] = node
			}
		case at.name != "":
			members[at] = append(members[at], node.Name)
		default:
			sites = append(sites, site{node.Name, at, []string{node.Name}})
		}
	}
	for node := range maps.Values(gateways) {
		sites = append(sites, site{node.Name, zones[node.Name], []string{node.Name}})
	}
	for at, hosts := range members {
		gateway := hosts[0]
		if len(hosts) > 1 {
			// No Kubernetes node has a colon in its name.
			gateway = "zone:" + at.region + ":" + at.name
		}
		sites = append(sites, site{gateway, at, hosts})
	}
	slices.SortFunc(sites, func(a, b site) int { return cmp.Compare(a.gateway, b.gateway) })
	return sites
}

// grounding ranks nodes by how likely the rest of the cluster is to reach them directly.
func grounding(node placement.Node) int {
	if node.DialOut {
		return -1
	}
	return slices.Index([]placement.NodeType{placement.Satellite, placement.Edge, placement.Cloud}, cmp.Or(node.Type, placement.Edge))
}

// forest is a union-find over names.
type forest map[string]string

func (f forest) root(name string) string {
	if _, known := f[name]; !known {
		f[name] = name
	}
	for f[name] != name {
		f[name] = f[f[name]]
		name = f[name]
	}
	return name
}

func (f forest) join(a, b string) {
	a, b = f.root(a), f.root(b)
	f[a] = b
}
