package simulate

import (
	"time"

	"databelt.dev/databelt/placement"
)

// A state with no way in the forecast looks again a few times, and is then given up.
const (
	lookInterval = 30 * time.Minute
	maxLooks     = 24
)

// shipment takes one state to its subscriber's node, electing again at each stop as nodes do.
type shipment struct {
	*trial
	request placement.Request
	latency time.Duration
	looks   int
	// left has the bytes still missing on the nodes to which a transfer broke.
	left map[string]int64
	// end is told whether the state arrived.
	end func(arrived bool, latency time.Duration)
}

func (s *shipment) move() {
	request := s.request
	if request.Source == request.Subscriber && request.Policy == placement.Successor {
		s.end(true, s.latency)
		return
	}
	snapshot := s.snapshot()
	d := snapshot.Compute(request)
	if !d.Reachable && d.Leave.IsZero() {
		// No contact is long enough, so the state goes in pieces.
		request.Size, request.Policy = 0, placement.Successor
		d = snapshot.Compute(request)
	}
	var route placement.Route
	var found bool
	switch {
	case !d.Reachable && d.Leave.IsZero() && s.model.Changes() && s.looks < maxLooks:
		s.looks++
		s.after(lookInterval, s.move)
		return
	case !d.Reachable && d.Leave.IsZero():
		s.end(false, 0)
		return
	case d.Leave.After(snapshot.Time()):
		s.atSnapshot(d.Leave, s.move)
		return
	case d.Node == request.Source:
		route, found = snapshot.LastingRoute(d.Node, request.Subscriber, request.Size, request.Margin)
	default:
		route, found = snapshot.Follow(d.Path, request.Size)
	}
	if !found {
		s.atSnapshot(s.now.Add(1), s.move)
		return
	}
	s.transfer(snapshot, route, d.Reachable)
}

// transfer sends the state along a route. If that ends where the policy holds it, only the read remains.
func (s *shipment) transfer(snapshot *placement.Snapshot, route placement.Route, held bool) {
	to := route.Path[len(route.Path)-1]
	size, resumed := s.left[to]
	if !resumed {
		size = s.request.Size
	}
	if to != s.request.Source {
		s.tally.Transfers++
	}
	s.traffic.send(snapshot, route, size, func(broken bool, left int64) {
		if broken {
			if s.tally.Broken++; s.left == nil {
				s.left = map[string]int64{}
			}
			s.left[to] = min(left, size)
			s.atSnapshot(s.now.Add(1), s.move)
			return
		}
		s.request.Source, s.latency = to, s.latency+route.Latency
		if held || to == s.request.Subscriber {
			s.request.Policy = placement.Successor
		}
		s.move()
	})
}
