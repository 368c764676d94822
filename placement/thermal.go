package placement

import (
	"cmp"
	"errors"
	"slices"
	"time"
)

// satelliteThermal is an assumption for satellites that declare no model, not a measurement.
var satelliteThermal = Thermal{Sunlit: 45, Shadow: 20, Heating: 1.5, Cooling: 1}

// Status is what is known of a node beyond the topology. The zero value is an
// idle node that is up.
type Status struct {
	Down bool
	// Used is taken for good, for instance by pods that the scheduler did not place.
	Used Resources
	// Runs are the functions on the node. Each takes its demand until it ends,
	// even before it starts.
	Runs []Run
	// Heat is how far earlier work had raised the node above its base at HeatAt, in °C.
	Heat   float64
	HeatAt time.Time
	// Temperature is a reading in °C. It replaces the model's figure for the
	// present, and the model forecasts from there.
	Temperature *float64
	// SparePower is a reading of the watts left for new work. It replaces the
	// capacity less what is running.
	SparePower *float64
	// Delay is how much longer a handoff to the node takes than the topology says, for
	// instance because bytes are queued for its link. It is negative for a faster link.
	Delay time.Duration
}

// Run is one call of a function.
type Run struct {
	Demand     Resources
	Start, End time.Time
}

func (t *Thermal) check() error {
	if t == nil {
		return nil
	}
	recommended, limit := t.limits()
	return errors.Join(
		between("sunlit temperature", t.Sunlit, -273, 1000), between("shadow temperature", t.Shadow, -273, 1000),
		between("heating", t.Heating, 0, 1000), between("cooling", t.Cooling, 0, 1000),
		between("temperature limit", limit, -273, 1000), between("recommended temperature", recommended, -273, limit))
}

func (t *Thermal) limits() (recommended, limit float64) {
	limit = cmp.Or(t.Limit, 75)
	return cmp.Or(t.Recommended, min(65, limit)), limit
}

// thermal returns a node's model, or nil if nothing is known of its temperature.
func (m *Model) thermal(node int32, status *Status) *Thermal {
	switch n := &m.nodes[node]; {
	case n.Thermal != nil:
		return n.Thermal
	case n.Type == Satellite:
		return &satelliteThermal
	case status.Temperature != nil:
		return &Thermal{}
	}
	return nil
}

func (m *Model) base(node int32, t *Thermal, at time.Time) float64 {
	if path := m.orbits[node]; path != nil {
		if state, err := path.At(at); err == nil && state.Sunlit() {
			return t.Sunlit
		} else if err == nil {
			return t.Shadow
		}
	}
	return max(t.Sunlit, t.Shadow)
}

// advance returns the heat at until, and the most on the way there, given the heat at from.
func (t *Thermal) advance(heat float64, runs []Run, from, until time.Time) (end, most float64) {
	for most = heat; from.Before(until); most = max(most, heat) {
		next, cores := until, 0.0
		for i := range runs {
			change := runs[i].Start
			if !change.After(from) {
				if change = runs[i].End; !change.After(from) {
					continue
				}
				cores += runs[i].Demand.CPU
			}
			if change.Before(next) {
				next = change
			}
		}
		heat = max(heat+(cores*t.Heating-t.Cooling)*next.Sub(from).Minutes(), 0)
		from = next
	}
	return heat, most
}

// heatAt returns the modelled heat. With no HeatAt, Heat is taken to be that before the first run.
func (t *Thermal) heatAt(status *Status, at time.Time) float64 {
	from := status.HeatAt
	if from.IsZero() {
		from = at
		for _, run := range status.Runs {
			if run.Start.Before(from) {
				from = run.Start
			}
		}
	}
	heat, _ := t.advance(status.Heat, status.Runs, from, at)
	return heat
}

// peak returns the highest temperature from now until the heat of a new run no
// longer matters. That may be long after its end: at the next sunrise, for one.
func (m *Model) peak(node int32, t *Thermal, status *Status, now time.Time, run Run) float64 {
	heat, base, offset := t.heatAt(status, now), m.base(node, t, now), 0.0
	if status.Temperature != nil {
		above := *status.Temperature - base
		heat, offset = max(above, 0), min(above, 0)
	}
	runs, idle := append(slices.Clip(status.Runs), run), run.End
	for _, other := range status.Runs {
		if other.End.After(idle) {
			idle = other.End
		}
	}
	const step, longestOrbit = 20 * time.Second, 225 * time.Minute
	hottest, peak := max(t.Sunlit, t.Shadow), base+heat
	for at := now; at.Before(idle) || heat > 0 && hottest+heat > peak; {
		if m.orbits[node] == nil || at.Sub(now) > longestOrbit {
			_, most := t.advance(heat, runs, at, idle)
			return max(peak, hottest+most) + offset
		}
		next := at.Add(step)
		if at.Before(idle) && idle.Before(next) {
			next = idle
		}
		nextBase := m.base(node, t, next)
		var most float64
		heat, most = t.advance(heat, runs, at, next)
		peak = max(peak, max(base, nextBase)+most)
		base, at = nextBase, next
	}
	return peak + offset
}

// Temperature returns a node's temperature in °C, or false if it has neither a reading nor a model.
func (s *Snapshot) Temperature(node string, status Status) (float64, bool) {
	return s.model.Temperature(node, status, s.at)
}

// Temperature is Snapshot.Temperature at any time.
func (m *Model) Temperature(node string, status Status, at time.Time) (float64, bool) {
	if status.Temperature != nil {
		return *status.Temperature, true
	}
	i, known := m.index[node]
	if !known {
		return 0, false
	}
	t := m.thermal(i, &status)
	if t == nil {
		return 0, false
	}
	return m.base(i, t, at) + t.heatAt(&status, at), true
}

// Admit returns a node's status with one more run. Runs that are over are
// folded into its heat, so a status that is kept up this way does not grow.
func (s *Snapshot) Admit(node string, status Status, run Run) Status {
	status = s.model.Settle(node, status, s.at)
	status.Runs = append(status.Runs, run)
	return status
}

// Settle returns a node's status with its heat brought up to the given time, and
// without the runs that are over by then.
func (m *Model) Settle(node string, status Status, at time.Time) Status {
	if i, known := m.index[node]; known && !at.Before(status.HeatAt) {
		if t := m.thermal(i, &status); t != nil {
			status.Heat, status.HeatAt = t.heatAt(&status, at), at
		}
	}
	status.Runs = slices.DeleteFunc(slices.Clone(status.Runs), func(r Run) bool { return r.End.Before(at) })
	return status
}
