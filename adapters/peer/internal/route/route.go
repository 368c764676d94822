// Package route chooses the running nodes that traffic passes through. It does no I/O.
package route

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// relayCost makes the route with fewer relays win a tie.
const relayCost = 100 * time.Microsecond

// Hop is the way from one running node to the next. Rates are in bytes a second.
type Hop struct {
	From, To string
	// Rate is 0 if unknown. Pace is as in peering.Way, and 0 for a hop that has no session.
	Rate, Pace float64
	Latency    time.Duration
	// Queued is the bytes that wait for it: of class Bulk or above, Normal or above, and Urgent or above.
	Queued [3]int64
}

// Route is a chain of hops.
type Route []Hop

// Nodes returns the names along the route, both ends included.
func (r Route) Nodes() []string {
	nodes := []string{r[0].From}
	for _, h := range r {
		nodes = append(nodes, h.To)
	}
	return nodes
}

func (r Route) least(rate func(Hop) float64) (least float64) {
	for _, h := range r {
		if each := rate(h); each > 0 && (least == 0 || each < least) {
			least = each
		}
	}
	return least
}

// Rate returns that of the narrowest hop, or 0 if none is known.
func (r Route) Rate() float64 { return r.least(func(h Hop) float64 { return h.Rate }) }

// Pace returns that of the slowest hop.
func (r Route) Pace() float64 { return r.least(func(h Hop) float64 { return h.Pace }) }

// Latency is one way.
func (r Route) Latency() (sum time.Duration) {
	for _, h := range r {
		sum += h.Latency + relayCost
	}
	return sum - relayCost
}

// Wait returns how long new traffic of a class waits for the longest queue on the route.
func (r Route) Wait(class peering.Class) (longest time.Duration) {
	for _, h := range r {
		if class < peering.Control {
			longest = max(longest, sendTime(h.Queued[max(class, peering.Bulk)-peering.Bulk], h.Rate))
		}
	}
	return longest
}

// Time returns how long size bytes take on the route when it is idle.
func (r Route) Time(size int64) time.Duration { return r.Latency() + sendTime(size, r.Rate()) }

func sendTime(size int64, rate float64) time.Duration {
	if rate == 0 {
		return 0
	}
	return time.Duration(min(float64(size)/rate, 1e7) * float64(time.Second))
}

// Best returns the route on which size bytes arrive first, or nil. Only a wider route can
// beat the one of least latency, so each round leaves out the narrowest hops of the last.
func Best(from, to string, size int64, leaving func(node string) []Hop) (best Route) {
	for floor := 0.0; ; {
		found := shortest(from, to, floor, leaving)
		if found == nil {
			return best
		}
		if best == nil || found.Time(size) < best.Time(size) {
			best = found
		}
		if floor = found.Rate(); floor == 0 || size == 0 {
			return best
		}
	}
}

// shortest returns the route of least latency over the hops that are wider than floor.
func shortest(from, to string, floor float64, leaving func(string) []Hop) Route {
	type label struct {
		latency time.Duration
		last    Hop
	}
	labels, open := map[string]label{from: {}}, []string{from}
	for len(open) > 0 {
		node := slices.MinFunc(open, func(a, b string) int {
			return cmp.Or(cmp.Compare(labels[a].latency, labels[b].latency), strings.Compare(a, b))
		})
		if node == to {
			var r Route
			for ; node != from; node = labels[node].last.From {
				r = append(r, labels[node].last)
			}
			slices.Reverse(r)
			return r
		}
		open = slices.DeleteFunc(open, func(other string) bool { return other == node })
		for _, h := range leaving(node) {
			latency := labels[node].latency + h.Latency + relayCost
			if known, seen := labels[h.To]; (h.Rate == 0 || h.Rate > floor) && (!seen || latency < known.latency) {
				if labels[h.To] = (label{latency, h}); !seen {
					open = append(open, h.To)
				}
			}
		}
	}
	return nil
}
