//go:build linux

package hosts

import (
	"fmt"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

var narrow = netns.Shape{Rate: 20 * netns.Mbps, Delay: 25 * time.Millisecond}

func BenchmarkRelay(b *testing.B) {
	const size = 10 * MB
	through := func(first, second netns.Shape) func(*testing.B) {
		return func(b *testing.B) {
			l := newLine(b, first, second)
			l.start(b)
			times := measure(b, size, handOffs(l.a, "to-c", l.atC))
			times.report(b, narrow.WireTime(size))
			reportPlan(b, l.a, l.c, size, times)
		}
	}
	b.Run("narrow-first", through(narrow, ordinary))
	b.Run("narrow-last", through(ordinary, narrow))
}

func BenchmarkSeparateRoutes(b *testing.B) {
	b.Run("relays", func(b *testing.B) { twoRoutesBesideOne(b, joinByRelays) })
	b.Run("links", func(b *testing.B) { twoRoutesBesideOne(b, joinByLinks) })
}

// joiner makes routes between two nodes, and returns the Topology's links and the nodes that it has added.
type joiner func(b *testing.B, network *netns.Network, from, to *node, routes int) (links []string, relays []*node)

func joinByRelays(b *testing.B, network *netns.Network, from, to *node, routes int) (links []string, relays []*node) {
	for i := range routes {
		relay := newNode(b, network, fmt.Sprint("relay-", i+1))
		relays = append(relays, relay)
		links = append(links, declare(network.Link(from.Host, relay.Host, narrow), network.Link(relay.Host, to.Host, narrow))...)
	}
	return links, relays
}

func joinByLinks(_ *testing.B, network *netns.Network, from, to *node, routes int) (links []string, relays []*node) {
	for range routes {
		links = append(links, declareWithAddresses(network.Link(from.Host, to.Host, narrow))...)
	}
	return links, nil
}

func twoRoutesBesideOne(b *testing.B, join joiner) {
	const size = 20 * MB
	over := func(b *testing.B, routes int) timing {
		network := netns.New(b)
		from, to := newNode(b, network, "from"), newNode(b, network, "to")
		links, relays := join(b, network, from, to, routes)
		s := to.subscribe()
		start(b, rig.Broker()+trigger("photo", s), links, append(relays, from, to)...)
		times := measure(b, size, handOffs(from, "photo", s))
		times.report(b, narrow.WireTime(size))
		return times
	}
	var one timing
	b.Run("one", func(b *testing.B) { one = over(b, 1) })
	b.Run("two", func(b *testing.B) { over(b, 2).reportOver(b, "one-route", one) })
}
