package link

import (
	"cmp"
	"slices"

	"databelt.dev/databelt/placement"
)

// Fork returns the node from which a payload should go on to its target, so that it crosses
// no link twice on its way there and to the others. It is empty if the source itself is best.
func Fork(snapshot *placement.Snapshot, source, target string, others []string, size int64) string {
	own, found := snapshot.Route(source, target, size)
	if !found || len(own.Links) < 2 {
		return ""
	}
	last, sibling := 0, ""
	for _, other := range slices.Sorted(slices.Values(others)) {
		theirs, found := snapshot.Route(source, other, size)
		if !found || slices.Contains(theirs.Path, target) {
			continue
		}
		shared := 1
		for shared < min(len(own.Path), len(theirs.Path)) && own.Path[shared] == theirs.Path[shared] {
			shared++
		}
		for i := last + 1; i < shared; i++ {
			if n, _ := snapshot.Node(own.Path[i]); n.Runs() {
				last = i
			}
		}
		// The routes may part at a node that runs nothing. Then one of the targets takes the payload for all.
		// Only nodes that come first after the parting do so, in the order of their names, so no payload goes in a circle.
		if sibling == "" && other < target && firstHost(snapshot, own.Path[shared-1:]) == target && firstHost(snapshot, theirs.Path[shared-1:]) == other {
			onward, found := snapshot.Route(other, target, size)
			if found && !slices.Contains(onward.Path, source) && own.Bandwidth > 0 && wider(onward, own) && wider(tail(theirs, shared-1), own) {
				sibling = other
			}
		}
	}
	if sibling != "" || last == 0 {
		return sibling
	}
	return own.Path[last]
}

// wider reports whether a route has at least twice the rate of another.
func wider(r, than placement.Route) bool {
	return !slices.ContainsFunc(r.Links, func(l placement.Link) bool { return l.Bandwidth > 0 && l.Bandwidth < 2*than.Bandwidth })
}

func tail(r placement.Route, from int) placement.Route { return placement.Route{Links: r.Links[from:]} }

// FirstHost returns the first node that runs Databelt on the route to a target.
func FirstHost(snapshot *placement.Snapshot, source, target string, size int64) string {
	r, _ := snapshot.Route(source, target, size)
	return cmp.Or(firstHost(snapshot, r.Path[min(1, len(r.Path)):]), target)
}

func firstHost(snapshot *placement.Snapshot, path []string) string {
	for _, name := range path {
		if n, _ := snapshot.Node(name); n.Runs() {
			return name
		}
	}
	return ""
}
