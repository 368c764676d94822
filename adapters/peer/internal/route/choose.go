package route

import (
	"cmp"
	"slices"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// Choose returns the routes for size bytes of a class: the one on which they arrive
// first, and each separate one that makes them arrive noticeably sooner.
func Choose(routes []Route, class peering.Class, size int64) []Route {
	// A smaller payload is through before its shares of the routes have settled.
	const smallestSpread = 512 << 10
	if len(routes) < 2 {
		return routes
	}
	start := func(r Route) time.Duration { return r.Wait(class) + r.Latency() }
	routes = slices.SortedStableFunc(slices.Values(routes), func(a, b Route) int {
		return cmp.Compare(start(a)+sendTime(size, a.Rate()), start(b)+sendTime(size, b.Rate()))
	})
	chosen, rate := routes[:1:1], routes[0].Rate()
	for _, r := range routes[1:] {
		// The stream is put together in order, so a much slower route would hold the others up.
		helps := size >= smallestSpread && rate > 0 && r.Rate() >= rate/8 && start(r)+2*r.Latency() < start(routes[0])+sendTime(size, rate)/2
		if helps && !slices.ContainsFunc(chosen, r.shares) {
			chosen, rate = append(chosen, r), rate+r.Rate()
		}
	}
	return chosen
}

func (r Route) shares(other Route) bool {
	return slices.ContainsFunc(r, func(a Hop) bool {
		return slices.ContainsFunc(other, func(b Hop) bool { return a.From == b.From && a.To == b.To })
	})
}
