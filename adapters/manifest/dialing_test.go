package manifest

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"
)

const fourNodes = "nodes: [{name: site, dialOut: true}, {name: cloud, address: 'http://cloud'}, {name: edge, address: 'http://edge'}, {name: relay}]"

// link takes more fields after the ends.
func link(from, to string, more ...string) string {
	return fmt.Sprintf("{from: %s, to: %s, latency: 0, bandwidth: 1Mbps, %s}", from, to, strings.Join(more, ", "))
}

func linked(nodes string, links ...string) string {
	return topology(nodes + ", links: [" + strings.Join(links, ", ") + "]")
}

func TestDialOutAndLinkAddresses(t *testing.T) {
	doc, warnings := mustLoad(t, broker+trigger("t, annotations: {databelt.dev/node: site}", subscriber)+linked(fourNodes,
		link("site", "cloud"),
		link("cloud", "site", "addresses: {cloud: ' HTTP://Radio:8080/ '}"),
		link("cloud", "edge", "addresses: {edge: 'http://e', cloud: 'http://c'}", "windows: [{closes: 2026-01-01T00:00:00Z}, {opens: 2027-01-01T00:00:00Z}]")))
	if site := byName(doc.Topology.Nodes)["site"]; !site.DialOut || site.Address != "" || len(warnings) > 0 {
		t.Errorf("node %+v, warnings %q", site, warnings)
	}
	var got []string
	for _, l := range doc.Topology.Links {
		got = append(got, l.FromAddress+">"+l.ToAddress)
	}
	if want := "http://c>http://e http://c>http://e http://radio:8080> >"; strings.Join(got, " ") != want {
		t.Errorf("addresses %q, want %s", got, want)
	}
}

func TestEachDialingFaultGivesOneError(t *testing.T) {
	addresses := func(to, given string) string { return linked(fourNodes, link("cloud", to, "addresses: "+given)) }
	radio := "addresses: {cloud: 'http://radio'}"
	for _, c := range [][2]string{
		{topology("nodes: [{name: a, address: 'http://a',\ndialOut: true}]"), ":10: Topology t: spec.nodes[0].dialOut: it contradicts address"},
		{topology("nodes: [{name: a, dial-out: true}]"), `did you mean "dialOut"?`},
		{topology("nodes: [{name: a, dialOut: cloud}]"), "spec.nodes[0].dialOut: "},
		{addresses("edge", "{\nclod: 'http://x'}"), `:10: Topology t: spec.links[0].addresses[clod]: "clod" is not an end of this link; did you mean "cloud"?`},
		{addresses("edge", "{site: 'http://x'}"), "the choices are cloud, edge"},
		{addresses("site", "{site: 'http://x'}"), `addresses[site]: node "site" has dialOut: true`},
		{addresses("relay", "{relay: 'http://x'}"), `addresses[relay]: node "relay" has no address of its own`},
		{addresses("edge", "{edge: 'x:80'}"), "begin it with http://"},
		{addresses("edge", "{edge: ''}"), "addresses[edge]: "},
		{addresses("edge", "{edge: }"), "addresses[edge]: it has no value"},
		{addresses("edge", "{edge: 'http://u:p@x'}"), "no user, query or fragment"},
		{addresses("edge", "{edge: 'http://x', cloud: 'http://X/'}"), "the other end of this link has the same address"},
		{addresses("edge", "['http://x']"), "expected a mapping"},
		{addresses("nowhere", "{nowhere: 'http://x'}"), `the topology has no node "nowhere"`},
		{linked(fourNodes, link("cloud", "edge", "address: {edge: 'http://x'}")), `did you mean "addresses"?`},
		{linked(fourNodes, link("cloud", "edge"), link("cloud", "edge")), "a second link needs other addresses"},
		{linked(fourNodes, link("cloud", "edge", radio), link("edge", "cloud", radio)), "spec.links[1]: spec.links[0] already joins"},
		{linked(fourNodes, link("cloud", "edge"), link("cloud", "edge", "addresses: {edge: 'http://edge'}")), "spec.links[0] already joins"},
		{linked(fourNodes, link("cloud", "edge"), link("cloud", "edge", "addresses: {edge: x}")), "spec.links[1].addresses[edge]: "},
	} {
		doc, _, err := loadText(broker + c[0])
		if message := fmt.Sprint(err); doc != nil || !strings.HasPrefix(message, "m.yaml:") || !strings.Contains(message, c[1]) {
			t.Errorf("%s\ngave %v\nwant %s", c[0], err, c[1])
		}
	}
}

func TestANodeWithNobodyToDialGivesAWarning(t *testing.T) {
	const twoSites = "nodes: [{name: site, dialOut: true}, {name: near, dialOut: true}, {name: cloud, address: 'http://cloud'}]"
	for _, c := range [][2]string{
		{topology("nodes: [{name: site, dialOut: true}, {name: b}]"), `m.yaml:9: Topology t: spec.nodes[0].dialOut: node "site" has nobody to dial: no node has`},
		{linked(fourNodes, link("cloud", "edge")), "none of its links leads to a node with an address"},
		{linked(fourNodes, link("cloud", "edge"), link("site", "relay")), "none of its links"},
		{linked(twoSites, link("site", "near"), link("near", "cloud")), `node "site" has nobody`},
		{topology(fourNodes), ""},
		{linked(fourNodes, link("cloud", "site")), ""},
		{linked(fourNodes, link("site", "relay"), link("relay", "edge")), ""},
	} {
		_, warnings := mustLoad(t, broker+c[0])
		if got := strings.Join(warnings, ""); len(warnings) != min(len(c[1]), 1) || !strings.Contains(got, c[1]) {
			t.Errorf("%s\ngave %q\nwant %s", c[0], warnings, c[1])
		}
	}
}

func TestAClustersTopologyGivesLinkAddressesBeforeItsNodesHaveAny(t *testing.T) {
	path := filepath.Join(t.TempDir(), "topology.yaml")
	write(t, path, linked("nodes: [{name: site, dialOut: true}, {name: cloud}]", link("site", "cloud", "addresses: {cloud: 'https://public'}")))
	got, err := LoadTopology([]string{path})
	if err != nil || got.Links[0].ToAddress != "https://public" {
		t.Errorf("got %+v, %v", got, err)
	}
}
