package peer

import (
	"cmp"
	"context"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

// Up implements peering.Client.
func (t *Transport) Up(node string) bool {
	t.know(node)
	up, isLegacy := t.router.Up(node)
	return up && (!isLegacy || t.legacy.Up(node))
}

// Changed implements peering.Client.
func (t *Transport) Changed() <-chan struct{} { return t.router.Changed() }

// Custodian implements peering.Network.
func (t *Transport) Custodian(node string) string { return t.router.Custodian(node) }

// Reach implements peering.Network.
func (t *Transport) Reach(ctx context.Context, node string) (peering.Way, error) {
	t.know(node)
	routes, isLegacy, err := t.router.Reach(ctx, node)
	if err == nil && isLegacy && !t.legacy.Up(node) {
		err = &peering.UnreachableError{Node: node}
	}
	if err != nil {
		return peering.Way{}, err
	}
	return t.way(node, routes), nil
}

// Known implements peering.Network.
func (t *Transport) Known(node string) (peering.Way, bool) {
	routes, isLegacy := t.router.Known(node)
	if len(routes) == 0 && !isLegacy {
		return peering.Way{}, false
	}
	return t.way(node, routes), true
}

func (t *Transport) way(node string, routes []route.Route) peering.Way {
	if len(routes) == 0 {
		// A node of the first release is never relayed to. Until it is measured, its link counts as fast.
		m := t.legacy.Measured()[node]
		return peering.Way{Legacy: true, Rate: m.Bandwidth / 8, Pace: cmp.Or(m.Bandwidth/8, 100e6), RoundTrip: 2 * m.Latency}
	}
	routes = route.Choose(routes, peering.Control, route.Large)
	way := peering.Way{RoundTrip: 2 * routes[0].Latency()}
	for _, r := range routes {
		way.Rate, way.Pace = way.Rate+r.Rate(), way.Pace+r.Pace()
	}
	return way
}

// Wait implements peering.Network.
func (t *Transport) Wait(node string, class peering.Class) time.Duration {
	routes, _ := t.router.Known(node)
	if len(routes) == 0 {
		return 0
	}
	return route.Choose(t.withQueues(routes), class, 0)[0].Wait(class)
}

// NextHop implements peering.Links.
func (t *Transport) NextHop(node string) string { return t.router.NextHop(node) }

// Links implements peering.Links.
func (t *Transport) Links() []peering.LinkStatus {
	links, measured := t.router.Links(), t.legacy.Measured()
	for i, l := range links {
		if m := measured[l.Peer]; l.Protocol == 1 {
			links[i].Measured, links[i].RoundTrip = m.Bandwidth, 2*m.Latency
		}
	}
	return links
}

// Measurement is what the traffic with a peer has shown of the way to it.
type Measurement struct {
	// Latency is one way.
	Latency time.Duration
	// Bandwidth is in bits per second toward the peer, and 0 until the link has been full for a while.
	Bandwidth float64
}

// Measured returns a measurement for each neighbour that this node has timed an exchange with.
func (t *Transport) Measured() map[string]Measurement {
	all := map[string]Measurement{}
	for _, l := range t.Links() {
		if known, seen := all[l.Peer]; l.RoundTrip > 0 && (!seen || l.Measured > known.Bandwidth) {
			all[l.Peer] = Measurement{Latency: l.RoundTrip / 2, Bandwidth: l.Measured}
		}
	}
	return all
}
