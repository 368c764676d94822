package demo

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"databelt.dev/databelt/placement/orbit"
)

// trustedAge is how far from their epochs element sets are still used.
const trustedAge = 14 * 24 * time.Hour

// sky is a set of satellites, with one element set for each.
type sky struct {
	elements []orbit.Elements
	// from is the time at which the search for a pass begins.
	from time.Time
	// madeUp describes a constellation that is not real.
	madeUp string
}

// walkerSky returns a Walker constellation that covers a latitude. It is given
// as element sets, since only those can be turned with the Earth.
func walkerSky(latitude float64) sky {
	const revolutionsAt550km = 15.055
	planes, perPlane, inclination, spread := 72, 22, 53.0, 360.0
	if math.Abs(latitude) > inclination {
		planes, perPlane, inclination, spread = 36, 44, 87, 180
	}
	s := sky{
		from:   time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC),
		madeUp: fmt.Sprintf("Walker, 550 km, %.0f°", inclination),
	}
	for i := range planes * perPlane {
		plane, slot := float64(i/perPlane), float64(i%perPlane)
		s.elements = append(s.elements, orbit.Elements{
			Catalog: i + 1, Epoch: s.from, MeanMotion: revolutionsAt550km, Inclination: inclination,
			RAAN: spread * plane / float64(planes), MeanAnomaly: 360 * (slot + math.Mod(plane/2, 1)) / float64(perPlane),
		})
	}
	return s
}

// realSky starts at now, or for old element sets at their own time.
func realSky(sets []orbit.Elements, now time.Time) (sky, error) {
	sets = slices.Clone(sets)
	slices.SortStableFunc(sets, func(a, b orbit.Elements) int { return b.Epoch.Compare(a.Epoch) })
	seen := map[int]bool{0: true}
	sets = slices.DeleteFunc(sets, func(e orbit.Elements) bool {
		repeated := seen[e.Catalog]
		seen[e.Catalog] = true
		return repeated
	})
	if len(sets) == 0 {
		return sky{}, errors.New("no element set has a catalogue number")
	}
	for _, from := range []time.Time{now, sets[len(sets)/2].Epoch} {
		if from.Sub(sets[len(sets)/2].Epoch).Abs() > trustedAge {
			continue
		}
		flying := slices.DeleteFunc(slices.Clone(sets), func(e orbit.Elements) bool {
			_, err := stateAt(e, from.Add(shortestPass))
			return err != nil
		})
		if len(flying) > 0 {
			return sky{elements: flying, from: from}, nil
		}
	}
	return sky{}, errors.New("every satellite has decayed")
}

func stateAt(elements orbit.Elements, at time.Time) (orbit.State, error) {
	path, err := orbit.New(elements)
	if err != nil {
		return orbit.State{}, err
	}
	return path.At(at)
}

// replayed returns element sets that are, at now, over the places where the
// sky's were at then. Their planes turn as far as the Earth has in between.
func (s sky) replayed(then, now time.Time) []orbit.Elements {
	const earthDegreesPerDay = 360.98564736629
	shift := now.Sub(then)
	turn := 360 + math.Mod(earthDegreesPerDay*shift.Hours()/24, 360)
	sets := slices.Clone(s.elements)
	for i := range sets {
		sets[i].Epoch, sets[i].RAAN = sets[i].Epoch.Add(shift), math.Mod(sets[i].RAAN+turn, 360)
	}
	return sets
}
