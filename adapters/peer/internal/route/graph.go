package route

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"

	"databelt.dev/databelt/placement"
)

// Link is one way to dial a neighbour.
type Link struct {
	Hop
	// Key tells the links between two nodes apart. It is the same at both ends.
	Key string
	// Address is empty if the neighbour dials out.
	Address string
}

// Graph has the hops of a snapshot. Nodes that run no Databelt are part of the hop that crosses them.
// It works each node's hops out when they are first needed, and is not safe for concurrent use.
type Graph struct {
	snapshot *placement.Snapshot
	hosts    map[string]placement.Node
	// declared has each host's links, pointing away from it, and relays the hosts that have several neighbours.
	declared map[string][]placement.Link
	relays   map[string]bool
	links    map[string]map[string][]Link
}

// NewGraph returns the graph of a snapshot.
func NewGraph(snapshot *placement.Snapshot) *Graph {
	g := &Graph{
		snapshot: snapshot, hosts: map[string]placement.Node{}, declared: map[string][]placement.Link{},
		relays: map[string]bool{}, links: map[string]map[string][]Link{},
	}
	for _, n := range snapshot.Nodes() {
		if n.Runs() {
			g.hosts[n.Name] = n
		}
	}
	firstNeighbour := map[string]string{}
	add := func(l placement.Link, usable bool) {
		if _, runs := g.hosts[l.From]; !runs {
			return
		}
		if firstNeighbour[l.From] = cmp.Or(firstNeighbour[l.From], l.To); firstNeighbour[l.From] != l.To {
			g.relays[l.From] = true
		}
		if usable {
			g.declared[l.From] = append(g.declared[l.From], l)
		}
	}
	for _, l := range snapshot.Links() {
		add(l, true)
		l.From, l.To, l.FromAddress, l.ToAddress = l.To, l.From, l.ToAddress, l.FromAddress
		add(l, !l.OneWay)
	}
	return g
}

// Host returns a node that runs Databelt.
func (g *Graph) Host(name string) (placement.Node, bool) {
	n, runs := g.hosts[name]
	return n, runs
}

// SameHosts reports whether both graphs have the same hosts, at the same addresses.
func (g *Graph) SameHosts(other *Graph) bool {
	return maps.EqualFunc(g.hosts, other.hosts, func(a, b placement.Node) bool { return a.Address == b.Address })
}

// Links returns a host's links, by neighbour. The best for a large payload comes first.
func (g *Graph) Links(from string) map[string][]Link {
	if known, found := g.links[from]; found {
		return known
	}
	links, crossesOthers := map[string][]Link{}, len(g.declared[from]) == 0
	add := func(to string, r placement.Route) {
		l := Link{Hop: Hop{From: from, To: to, Rate: r.Bandwidth / 8, Latency: r.Latency}, Address: g.hosts[to].Address}
		if len(r.Links) > 0 {
			own := r.Links[0].FromAddress
			theirs := r.Links[len(r.Links)-1].ToAddress
			if l.Address = cmp.Or(theirs, l.Address); own+theirs != "" {
				l.Key = fmt.Sprintf("%.6x", sha256.Sum256([]byte(min(own, theirs)+" "+max(own, theirs))))
			}
		}
		if l.Address+g.hosts[from].Address != "" {
			links[to] = append(links[to], l)
		}
	}
	for _, l := range g.declared[from] {
		if _, runs := g.hosts[l.To]; runs {
			add(l.To, placement.Route{Links: []placement.Link{l}, Latency: l.Latency, Bandwidth: l.Bandwidth})
		} else {
			crossesOthers = true
		}
	}
	for to := range g.hosts {
		if !crossesOthers {
			break
		}
		if r, found := g.snapshot.Direct().Route(from, to, Large); found && to != from && len(r.Links) != 1 {
			add(to, r)
		}
	}
	for to, all := range links {
		slices.SortStableFunc(all, func(a, b Link) int { return cmp.Compare(Route{a.Hop}.Time(Large), Route{b.Hop}.Time(Large)) })
		seen := map[string]bool{}
		links[to] = slices.DeleteFunc(all, func(l Link) bool {
			repeated := seen[l.Key]
			seen[l.Key] = true
			return repeated
		})
	}
	g.links[from] = links
	return links
}

// Toward returns the hops that may be part of a route between two hosts. Where one-way
// links leave no route, those of the opposite direction serve: a session carries both.
func (g *Graph) Toward(from, to string) (leaving func(node string) []Hop) {
	leaving = g.toward(from, to)
	if Best(from, to, 0, leaving) != nil {
		return leaving
	}
	back := map[string][]Hop{}
	for _, h := range Best(to, from, 0, g.toward(to, from)) {
		back[h.To] = []Hop{{From: h.To, To: h.From, Latency: h.Latency}}
	}
	return func(node string) []Hop { return back[node] }
}

func (g *Graph) toward(from, to string) func(string) []Hop {
	// A host with one neighbour leads nowhere new, except between two that cannot dial each other.
	anyRelays := g.hosts[from].DialOut && g.hosts[to].DialOut
	return func(node string) (hops []Hop) {
		links := g.Links(node)
		if direct := links[to]; direct != nil {
			hops = append(hops, direct[0].Hop)
		}
		if len(g.relays) == 0 && !anyRelays {
			return hops
		}
		for next, all := range links {
			if next != to && (g.relays[next] || anyRelays && node == from) {
				hops = append(hops, all[0].Hop)
			}
		}
		return hops
	}
}
