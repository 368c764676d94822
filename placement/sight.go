package placement

import (
	"slices"
	"time"

	"databelt.dev/databelt/placement/internal/sky"
)

const (
	// atmosphere is the height in km that a link between satellites must clear.
	atmosphere = 80
	// topSpeed bounds, in km/s, how fast any near-Earth satellite moves over the ground.
	topSpeed = 10.2
	// Forecasts step at least shortestStep, so they can miss a briefer contact
	// or gap. The changes that they find are exact to forecastPrecision.
	shortestStep      = time.Second
	forecastPrecision = time.Millisecond
)

// nowhere is the position of a node that has none, or has fallen from orbit.
var nowhere sky.Vector

func (m *Model) position(node int32, t time.Time, earth sky.Rotation) sky.Vector {
	if site := m.sites[node]; site != nil {
		return site.position
	}
	if path := m.orbits[node]; path != nil {
		if state, err := path.At(t); err == nil {
			return earth.Fix(sky.Of(state.Position))
		}
	}
	return nowhere
}

func (m *Model) positionsAt(t time.Time) []sky.Vector {
	positions, earth := make([]sky.Vector, len(m.nodes)), sky.RotationAt(t)
	for i := range positions {
		positions[i] = m.position(int32(i), t, earth)
	}
	return positions
}

func (m *Model) ends(e *edge, t time.Time) (a, b sky.Vector) {
	earth := sky.RotationAt(t)
	return m.position(e.from, t, earth), m.position(e.to, t, earth)
}

func (m *Model) latency(e *edge, a, b sky.Vector) time.Duration {
	return sky.LightTime(a, b) + m.fleets[e.origin].hopDelay
}

// slack is positive if the ends of a computed link see each other. Its size is
// a time within which that cannot change, which lets a forecast take long steps.
func (m *Model) slack(e *edge, a, b sky.Vector) time.Duration {
	if a == nowhere || b == nowhere {
		return -time.Minute
	}
	f, line := &m.fleets[e.origin], b.Minus(a)
	var seconds float64
	if e.kind == groundLink {
		seconds = (line.Dot(m.sites[e.from].zenith) - line.Length()*f.sinElevation) / (topSpeed * (1 + f.sinElevation))
	} else {
		seconds = (sky.Clearance(a, b) - atmosphere) / topSpeed
		if f.RangeKm > 0 {
			seconds = min(seconds, (f.RangeKm-line.Length())/(2*topSpeed))
		}
	}
	return time.Duration(seconds * 1e9)
}

func (m *Model) slackAt(e *edge, t time.Time) time.Duration {
	a, b := m.ends(e, t)
	return m.slack(e, a, b)
}

// eachPossibleLink visits the computed links that are up at t, or could be
// within the given time. It knows only the grid of t's day.
func (m *Model) eachPossibleLink(t time.Time, positions []sky.Vector, within time.Duration, visit func(e edge, slack time.Duration)) {
	untilRegrid := t.Truncate(gridPeriod).Add(gridPeriod).Sub(t)
	for i, pairs := range m.grid(t) {
		f := &m.fleets[i]
		for _, p := range pairs {
			e := edge{bandwidth: f.Bandwidth, kind: gridLink, origin: int32(i)}
			e.from, e.to = p.ends()
			if slack := m.slack(&e, positions[e.from], positions[e.to]); slack > -within {
				visit(e, min(slack, untilRegrid-1))
			}
		}
		for _, node := range m.ground {
			e := edge{from: node, bandwidth: f.GroundBandwidth, kind: groundLink, origin: int32(i)}
			zenith := m.sites[node].zenith
			// Most satellites are too far below the horizon to deserve a square root.
			floor := positions[node].Dot(zenith) - topSpeed*within.Seconds()
			for _, e.to = range f.members {
				if positions[e.to].Dot(zenith) < floor {
					continue
				}
				if slack := m.slack(&e, positions[node], positions[e.to]); slack > -within {
					visit(e, slack)
				}
			}
		}
		if f.via < 0 {
			continue
		}
		e := edge{bandwidth: min(f.Bandwidth, m.fleets[f.via].Bandwidth), kind: viaLink, origin: int32(i)}
		for _, e.from = range f.members {
			for _, e.to = range m.fleets[f.via].members {
				if slack := m.slack(&e, positions[e.from], positions[e.to]); slack > -within {
					visit(e, slack)
				}
			}
		}
	}
}

// narrow finds, between a time when a link is up and one when it is down, the
// time nearest to the change at which it is up.
func narrow(up, down time.Time, isUp func(time.Time) bool) time.Time {
	for down.Sub(up).Abs() > forecastPrecision {
		if middle := up.Add(down.Sub(up) / 2); isUp(middle) {
			up = middle
		} else {
			down = middle
		}
	}
	return up
}

// lasts says whether an edge of the snapshot stays up for the given time. It
// looks ahead only as far as it must, and remembers what it saw.
func (s *Snapshot) lasts(index int32, need time.Duration) bool {
	for {
		known := time.Duration(s.lives[index].Load())
		switch {
		case known < 0:
			return ^known >= need
		case known >= need:
			return true
		case need > longestForecast:
			return false
		}
		// Each step depends on the last alone, so the answers do not depend on who asked first.
		s.lives[index].CompareAndSwap(int64(known), int64(s.lookFurther(&s.graph.edges[index], known)))
	}
}

// lookFurther returns the next value of Snapshot.lives for a computed link.
func (s *Snapshot) lookFurther(e *edge, known time.Duration) time.Duration {
	m, from := s.model, s.at.Add(known)
	slack := m.slackAt(e, from)
	to := from.Add(max(slack, shortestStep))
	if regrid := from.Truncate(gridPeriod).Add(gridPeriod); e.kind == gridLink && !to.Before(regrid) {
		to = regrid
		if _, kept := slices.BinarySearch(m.grid(regrid)[e.origin], pairOf(e.from, e.to)); !kept && m.slackAt(e, to) > 0 {
			return ^(to.Sub(s.at) - 1)
		}
	}
	if isUp := func(t time.Time) bool { return m.slackAt(e, t) > 0 }; slack < shortestStep && !isUp(to) {
		return ^narrow(from, to, isUp).Sub(s.at)
	}
	return to.Sub(s.at)
}

// StillUp says whether every link of one of the snapshot's routes is up at another time.
func (s *Snapshot) StillUp(route Route, at time.Time) bool {
	m := s.model
	for _, link := range route.Links {
		from, to := m.index[link.From], m.index[link.To]
		if !slices.ContainsFunc(s.graph.leaving(from), func(a arc) bool { return a.to == to && m.isUp(&s.graph.edges[a.edge], at) }) {
			return false
		}
	}
	return true
}

func (m *Model) isUp(e *edge, at time.Time) bool {
	switch e.kind {
	case declaredLink:
		return m.windows[e.origin].contains(at)
	case gridLink:
		if _, paired := slices.BinarySearch(m.grid(at)[e.origin], pairOf(e.from, e.to)); !paired {
			return false
		}
	}
	return m.slackAt(e, at) > 0
}

func (s *Snapshot) wayLasts(w way, need time.Duration) bool {
	if !s.model.changes || w.tree == nil {
		return true
	}
	for n := w.to; n != w.from; n = w.tree[n].parent {
		if !s.lasts(w.tree[n].edge, need) {
			return false
		}
	}
	return true
}

// lasting returns the fastest way whose links stay up for its own time plus
// extra. No such way is faster than the last one found, so links that end
// before that one would are of no use; each round drops them.
func (s *Snapshot) lasting(from, to int32, size int64, extra time.Duration) way {
	w := s.fastest(from, to, size)
	for w.found() && !s.wayLasts(w, w.time+extra) {
		need := w.time + extra
		w = s.fastestAmong(from, to, size, func(floor float64) tree {
			return s.graph.grow(from, floor, func(edge int32) bool { return s.lasts(edge, need) }, s.ends)
		})
	}
	return w
}
