// Package links tests how nodes use their links, on the fake clock, where times and
// byte counts are exact. Each test logs what it measured: run it with -v.
package links

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

// Sizes are in bytes, and rates in bytes a second.
const (
	kB   = 1000
	mB   = 1000 * kB
	kbps = 1000 / 8
	mbps = 1000 * kbps
)

var (
	cut       = memnet.Condition{Cut: true}
	blackHole = memnet.Condition{BlackHole: true}
	// outages are the two ways in which a link goes down.
	outages = map[string]memnet.Condition{"reset": cut, "silence": blackHole}
)

// link is both a link of the Topology and the shape of the network under it.
type link struct {
	from, to string
	rate     int
	delay    time.Duration
	// more has further fields of the Topology's link.
	more string
}

func between(from, to string, rate int) link {
	return link{from: from, to: to, rate: rate, delay: 10 * time.Millisecond}
}

func (l link) String() string {
	return fmt.Sprintf("from: %s, to: %s, latency: %v, bandwidth: %dkbps, %s", l.from, l.to, l.delay, l.rate/kbps, l.more)
}

func (l link) condition() memnet.Condition { return memnet.Condition{Rate: l.rate, Delay: l.delay} }

func (l link) wireTime(size int) time.Duration {
	return time.Duration(size) * time.Second / time.Duration(l.rate)
}

// network is a cluster in which only the nodes that share a link can dial each other.
type network struct {
	*rig.Cluster
	t *testing.T
}

// build leaves the nodes stopped. It adds the ends of the links to the options' nodes.
func build(t *testing.T, options rig.Options, links ...link) network {
	t.Helper()
	for _, l := range links {
		options.Links = append(options.Links, l.String())
		for _, name := range []string{l.from, l.to} {
			if !slices.ContainsFunc(options.Nodes, func(spec string) bool { return strings.Fields(spec)[0] == name }) {
				options.Nodes = append(options.Nodes, name)
			}
		}
	}
	options.Stopped = true
	w := network{rig.Start(t, options), t}
	for _, n := range w.Nodes {
		n.SetLinks(cut)
	}
	w.open(links...)
	return w
}

// launch starts the nodes, and gives them time to find each other.
func (w network) launch() network {
	w.t.Helper()
	for _, n := range w.Nodes {
		n.Start()
	}
	rig.Sleep(3 * time.Second)
	return w
}

func start(t *testing.T, manifests string, links ...link) network {
	t.Helper()
	return build(t, rig.Options{Manifests: manifests}, links...).launch()
}

func (w network) way(from, to string) rig.Link { return w.Node(from).LinkTo(w.Node(to)) }

func (w network) set(l link, condition memnet.Condition) { w.way(l.from, l.to).Set(condition) }

func (w network) open(links ...link) {
	for _, l := range links {
		w.set(l, l.condition())
	}
}

// bytesOn counts both directions.
func (w network) bytesOn(l link) int {
	return w.way(l.from, l.to).Bytes() + w.way(l.to, l.from).Bytes()
}

// awaitEmpty allows for the longest gap between two questions about a hold.
func (w network) awaitEmpty() {
	w.t.Helper()
	rig.SetPatience(w.t, 6*time.Minute)
	w.AwaitEmpty()
}

func (w network) wantNoDeadLetters() {
	w.t.Helper()
	for _, n := range w.Nodes {
		if dead := n.DeadLetters(); len(dead) > 0 {
			w.t.Errorf("node %s has %d dead letters, such as: %s", n.Name, len(dead), dead[0].Reason)
		}
	}
}

func onFakeClock(t *testing.T, test func(*testing.T)) {
	t.Parallel()
	rig.FakeClock(t, test)
}

// eachCase runs a subtest on the fake clock for each case.
func eachCase[Case any](t *testing.T, cases map[string]Case, test func(*testing.T, Case)) {
	t.Parallel()
	for name, c := range cases {
		t.Run(name, func(t *testing.T) { onFakeClock(t, func(t *testing.T) { test(t, c) }) })
	}
}
