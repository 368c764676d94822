package demo

import (
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
)

const (
	// shortestPass is how long a satellite must stay in view to be given a node.
	shortestPass = time.Minute
	// wantedInView is one satellite for each of sat-a, sat-b and eo.
	wantedInView = 3
	// searchBudget is the satellite-hours that one search for a pass may cover.
	searchBudget = 4000
	fleetName    = "sat"
)

// pass is a time at which satellites stay in view of a site.
type pass struct {
	start time.Time
	site  placement.Position
	// moved says that the site is not the one asked for, which no satellite passes over.
	moved     bool
	elevation float64
	// inView are catalogue numbers.
	inView []int
}

// findPass prefers a pass that is soon, high, and has several satellites.
func (s sky) findPass(site placement.Position) (pass, error) {
	longest := min(searchBudget*time.Hour/time.Duration(len(s.elements)), 3*24*time.Hour)
	for _, search := range []struct {
		span      time.Duration
		elevation float64
		enough    int
	}{{10 * time.Minute, 25, 2}, {10 * time.Minute, 10, 2}, {longest, 10, 1}} {
		found, err := s.bestPass(site, search.elevation, search.span)
		if err != nil || len(found.inView) >= search.enough {
			return found, err
		}
	}
	overhead, err := stateAt(s.elements[0], s.from.Add(shortestPass/2))
	if err != nil {
		return pass{}, err
	}
	site.Lat, site.Lon, _ = overhead.Geodetic()
	found, err := s.bestPass(site, 10, 2*shortestPass)
	if found.moved = true; err == nil && len(found.inView) == 0 {
		err = errors.New("no satellite stays in view of the ground for a minute")
	}
	return found, err
}

// bestPass returns the earliest of the passes in a span that have the most
// satellites, up to the number wanted.
func (s sky) bestPass(site placement.Position, elevation float64, span time.Duration) (pass, error) {
	best := pass{site: site, elevation: elevation}
	model, err := placement.Prepare(placement.Topology{
		Nodes:          []placement.Node{{Name: edgeNode, Type: placement.Edge, Position: &site}},
		Constellations: []placement.Constellation{{Name: fleetName, Elements: s.elements, MinElevation: &elevation, NoGrid: true}},
	})
	if err != nil {
		return best, err
	}
	contacts, err := model.Forecast(edgeNode, s.from, s.from.Add(max(span, 2*shortestPass)))
	if err != nil {
		return best, err
	}
	snapshot := model.At(s.from)
	var open []placement.Link
	for i, contact := range contacts {
		// A second later, no rounding can leave the link shut.
		start := contact.Opens.Add(time.Second)
		open = slices.DeleteFunc(append(open, contact), func(l placement.Link) bool { return l.Closes.Before(start.Add(shortestPass)) })
		if len(open) <= len(best.inView) || i+1 < len(contacts) && contacts[i+1].Opens.Equal(contact.Opens) {
			continue
		}
		best.start, best.inView = start, nil
		for _, link := range open {
			satellite, _ := snapshot.Node(link.To)
			best.inView = append(best.inView, satellite.Catalog)
		}
		if len(open) >= wantedInView {
			break
		}
	}
	return best, nil
}
