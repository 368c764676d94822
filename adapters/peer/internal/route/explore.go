package route

import "slices"

const (
	// Large is the size for which routes are compared when there is no payload to go by.
	Large = 16 << 20
	// maxSeparate and maxSearches bound the work, and the links that one destination has a node watch.
	maxSeparate, maxSearches = 3, 16
)

// Exploration is what is known of the routes to one node.
type Exploration struct {
	// Whole are routes whose hops are all up: the separate ones that are best for a
	// large payload, and the one of least latency.
	Whole []Route
	// Blocked are the starts of the better routes, each up to its first hop that is not up.
	Blocked []Route
}

// Explore looks for routes. up reports whether a hop is known to be up, and gives it what has been measured.
func Explore(from, to string, leaving func(node string) []Hop, up func(*Hop) bool) (e Exploration) {
	type ends struct{ from, to string }
	blocked := map[ends]bool{}
	next := func(size int64, taken []Route) Route {
		for len(e.Blocked) < maxSearches {
			r := Best(from, to, size, func(node string) (hops []Hop) {
				for _, h := range leaving(node) {
					if !blocked[ends{h.From, h.To}] && !slices.ContainsFunc(taken, Route{h}.shares) {
						up(&h)
						hops = append(hops, h)
					}
				}
				return hops
			})
			gap := slices.IndexFunc(r, func(h Hop) bool { return !up(&h) })
			if gap < 0 {
				return r
			}
			blocked[ends{r[gap].From, r[gap].To}], e.Blocked = true, append(e.Blocked, r[:gap+1])
		}
		return nil
	}
	for len(e.Whole) < maxSeparate {
		r := next(Large, e.Whole)
		if r == nil {
			break
		}
		e.Whole = append(e.Whole, r)
	}
	if len(e.Whole) > 0 {
		if r := next(0, nil); r != nil && !slices.ContainsFunc(e.Whole, func(other Route) bool { return slices.Equal(r, other) }) {
			e.Whole = append(e.Whole, r)
		}
	}
	return e
}

// Custodian returns the node, among those at which routes are blocked, that is nearest
// to their end by the declared hops. It is empty if none is nearer than their start.
// Every node measures alike, so a delivery cannot go round in a circle.
func Custodian(from, to string, stops []string, leaving func(node string) []Hop) (custodian string) {
	own := Best(from, to, Large, leaving)
	if len(own) < 2 {
		// What a link of its own serves best waits for that link.
		return ""
	}
	nearest := own.Time(Large)
	for _, stop := range stops {
		if rest := Best(stop, to, Large, leaving); rest != nil && rest.Time(Large) < nearest {
			custodian, nearest = stop, rest.Time(Large)
		}
	}
	return custodian
}
