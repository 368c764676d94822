package simulate

import (
	"cmp"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
)

const (
	// thermometerInterval is how often a warm node's temperature is taken, beside at the end of each call.
	thermometerInterval = 10 * time.Second
	// defaultLimit is in °C.
	defaultLimit = 75
)

// machines keeps the work and the heat of each node.
type machines struct {
	*world
	// actual has the calls that have started. booked has those whose inputs are on their
	// way, and expected both, as the scheduler sees them.
	actual, expected map[string]placement.Status
	booked           map[string][]*placement.Run

	warm, overheated map[string]bool
	peak             float64
}

func newMachines(w *world) machines {
	return machines{
		world: w, actual: map[string]placement.Status{}, expected: map[string]placement.Status{},
		booked: map[string][]*placement.Run{}, warm: map[string]bool{}, overheated: map[string]bool{},
	}
}

func (m *machines) update(node string) {
	status := m.model.Settle(node, m.actual[node], m.now)
	m.actual[node] = status
	status.Runs = slices.Clip(status.Runs)
	for _, run := range m.booked[node] {
		status.Runs = append(status.Runs, *run)
	}
	m.expected[node] = status
}

func (m *machines) book(node string, run placement.Run) *placement.Run {
	m.booked[node] = append(m.booked[node], &run)
	m.update(node)
	return &run
}

func (m *machines) unbook(node string, run *placement.Run) {
	if i := slices.Index(m.booked[node], run); i >= 0 {
		m.booked[node] = slices.Delete(m.booked[node], i, i+1)
		m.update(node)
	}
}

func hasRoom(capacity placement.Resources, runs []placement.Run, demand placement.Resources, now time.Time) bool {
	for _, run := range runs {
		if run.End.After(now) {
			demand.CPU, demand.Memory, demand.Power = demand.CPU+run.Demand.CPU, demand.Memory+run.Demand.Memory, demand.Power+run.Demand.Power
		}
	}
	within := func(used, limit float64) bool { return limit == 0 || used <= limit*(1+1e-9) }
	return within(demand.CPU, capacity.CPU) && within(float64(demand.Memory), float64(capacity.Memory)) && within(demand.Power, capacity.Power)
}

func (m *machines) admits(node string, function placement.Function, mindHeat bool) bool {
	if !mindHeat {
		return hasRoom(m.byName[node].Capacity, m.actual[node].Runs, function.Demand, m.now)
	}
	alone := placement.Function{Demand: function.Demand, Runtime: function.Runtime, Candidates: []string{node}, At: m.now}
	return m.latest.Explain(alone, m.actual)[0].Refusal == ""
}

func (m *machines) start(node string, function placement.Function) {
	status := m.model.Settle(node, m.actual[node], m.now)
	status.Runs = append(status.Runs, placement.Run{Demand: function.Demand, Start: m.now, End: m.now.Add(function.Runtime)})
	m.actual[node] = status
	m.update(node)
	m.after(function.Runtime, func() { m.measure(node) })
	if !m.warm[node] {
		m.watch(node)
	}
}

// watch goes on after the work, since a node can pass its limit at the next sunrise.
func (m *machines) watch(node string) {
	m.update(node)
	if m.warm[node] = m.measure(node) && (m.actual[node].Heat > 0 || len(m.actual[node].Runs) > 0); m.warm[node] {
		m.after(thermometerInterval, func() { m.watch(node) })
	}
}

// measure reports whether the node has a temperature.
func (m *machines) measure(node string) bool {
	celsius, known := m.model.Temperature(node, m.actual[node], m.now)
	limit := cmp.Or(cmp.Or(m.byName[node].Thermal, &placement.Thermal{}).Limit, defaultLimit)
	if m.peak = max(m.peak, celsius); known && celsius > limit+1e-6 {
		m.overheated[node] = true
	}
	return known
}
