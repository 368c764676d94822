package placement

import (
	"fmt"
	"slices"
	"time"
)

// tolerance lets ten demands of 0.1 fit a capacity of 1.
const tolerance = 1e-9

// hearing is one node under judgement. Each check returns why it fails, or "".
type hearing struct {
	*trial
	node    int32
	state   Status
	verdict Verdict
	penalty time.Duration
}

var checks = []struct {
	refusal Refusal
	check   func(*hearing) string
}{
	{RefusedUnavailable, (*hearing).available},
	{RefusedRadius, (*hearing).near},
	{RefusedResources, (*hearing).roomy},
	{RefusedPower, (*hearing).powered},
	{RefusedRoute, (*hearing).supplied},
	{RefusedReach, (*hearing).connected},
	{RefusedTemperature, (*hearing).cool},
}

func (t *trial) judge(node int32) Verdict {
	name := t.model.nodes[node].Name
	h := hearing{trial: t, node: node, state: t.status[name], verdict: Verdict{Node: name}}
	for _, step := range t.planned {
		if step.Node == name {
			h.state.Runs = append(slices.Clip(h.state.Runs), step.Run)
		}
	}
	for _, c := range checks {
		if reason := c.check(&h); reason != "" {
			return Verdict{Node: name, Refusal: c.refusal, Reason: reason, cost: refused}
		}
	}
	v := h.verdict
	v.cost, v.Reason = v.Handoff+h.penalty, "it meets every requirement"
	if t.misses(v.Handoff) {
		v.cost, v.Refusal = missedSLO+v.Handoff, RefusedSLO
		v.Reason = fmt.Sprintf("the handoff takes %v and the SLO is %v", v.Handoff.Round(time.Microsecond), t.function.SLO)
	}
	return v
}

func (h *hearing) available() string {
	switch {
	case h.state.Down:
		return "it is down"
	case !h.model.holds[h.node]:
		return "it runs no Databelt and only relays"
	case h.model.orbits[h.node] != nil && h.positions[h.node] == nowhere:
		return "its orbit has decayed"
	}
	return ""
}

func (h *hearing) near() string {
	if h.function.RadiusKm <= 0 || len(h.function.Inputs) == 0 {
		return ""
	}
	predecessor, known := h.model.index[h.function.Inputs[0].Node]
	if !known || h.positions[predecessor] == nowhere || h.positions[h.node] == nowhere {
		return ""
	}
	if km := h.positions[predecessor].Minus(h.positions[h.node]).Length(); km > h.function.RadiusKm {
		return fmt.Sprintf("it is %.0f km from the predecessor and the radius is %g km", km, h.function.RadiusKm)
	}
	return ""
}

func (h *hearing) roomy() string {
	used := h.state.Used
	for _, run := range h.state.Runs {
		if !run.End.Before(h.now) {
			used.CPU += run.Demand.CPU
			used.Memory += run.Demand.Memory
			h.penalty += busyPenalty
		}
	}
	capacity, demand := h.model.nodes[h.node].Capacity, h.function.Demand
	if free := max(capacity.CPU-used.CPU, 0); capacity.CPU > 0 && demand.CPU > free+tolerance {
		return fmt.Sprintf("it has %.4g cores free and the function needs %g", free, demand.CPU)
	}
	if free := max(capacity.Memory-used.Memory, 0); capacity.Memory > 0 && demand.Memory > free {
		return fmt.Sprintf("it has %.5g MiB of memory free and the function needs %.5g", float64(free)/(1<<20), float64(demand.Memory)/(1<<20))
	}
	return ""
}

func (h *hearing) powered() string {
	capacity, reading := h.model.nodes[h.node].Capacity.Power, h.state.SparePower
	spare := capacity - h.state.Used.Power
	if reading != nil {
		spare = *reading
	} else if capacity == 0 {
		return ""
	}
	for _, run := range h.state.Runs {
		// A reading already reflects what has started.
		if inReading := reading != nil && run.Start.Before(h.now); !inReading && !run.End.Before(h.now) {
			spare -= run.Demand.Power
		}
	}
	if spare = max(spare, 0); !(h.function.Demand.Power <= spare+tolerance) {
		return fmt.Sprintf("it has %.4g W to spare and the function needs %g", spare, h.function.Demand.Power)
	}
	return ""
}

func (h *hearing) supplied() string {
	v := &h.verdict
	for i, input := range h.function.Inputs {
		best := way{time: never}
		for _, source := range h.sources[i] {
			if w := h.lasting(source, h.node, input.Size, h.delay+h.function.Margin); w.time < best.time {
				best = w
			}
		}
		if !best.found() {
			return fmt.Sprintf("no route from %q is up for long enough", input.Node)
		}
		v.Handoff = max(v.Handoff, best.time)
		if best.tree != nil {
			v.Latency = max(v.Latency, best.tree[h.node].latency)
		}
		if !slices.Contains(h.sources[i], h.node) {
			h.penalty += remotePenalty
		}
	}
	v.Handoff = delayed(v.Handoff, h.state)
	start := h.at.Add(h.delay + v.Handoff)
	v.Run = Run{Demand: h.function.Demand, Start: start, End: start.Add(h.function.Runtime)}
	return ""
}

func delayed(handoff time.Duration, status Status) time.Duration {
	return max(handoff+min(status.Delay, longestTransfer), 0)
}

func (h *hearing) connected() string {
	for _, wanted := range h.function.Reach {
		next := h.stepsToward(wanted)
		if next[h.node] == noWay {
			return fmt.Sprintf("it has no path to a node of type %s", wanted)
		}
		until, holds := h.verdict.Run.End.Sub(h.at), true
		for n := h.node; h.model.changes && holds && next[n] != arrived; n = h.graph.edges[next[n]].other(n) {
			holds = h.lasts(next[n], until)
		}
		if !holds && h.future(until).stepsToward(wanted)[h.node] == noWay {
			return fmt.Sprintf("it will have no path to a node of type %s when the function ends", wanted)
		}
	}
	return ""
}

// future rounds up to a second, so that candidates share the snapshot.
func (t *trial) future(d time.Duration) *Snapshot {
	d = (d + time.Second - 1).Truncate(time.Second)
	if t.futures[d] == nil {
		if t.futures == nil || len(t.futures) >= 8 {
			t.futures = map[time.Duration]*Snapshot{}
		}
		t.futures[d] = t.after(d)
	}
	return t.futures[d]
}

// What stepsToward has in place of an edge.
const (
	arrived = -1
	noWay   = -2
)

// stepsToward returns, for each node, the first edge of a path to a node of some type.
func (s *Snapshot) stepsToward(wanted NodeType) []int32 {
	return s.toType.get(wanted, 8, func() []int32 {
		next, queue := make([]int32, len(s.model.nodes)), make([]int32, 0, len(s.model.nodes))
		for i := range next {
			if next[i] = noWay; s.model.nodes[i].Type == wanted {
				next[i], queue = arrived, append(queue, int32(i))
			}
		}
		if s.model.mesh && len(queue) > 0 {
			return slices.Repeat([]int32{arrived}, len(next))
		}
		backward := s.graph.reversed()
		for i := 0; i < len(queue); i++ {
			for _, a := range backward.leaving(queue[i]) {
				if next[a.to] == noWay {
					next[a.to], queue = a.edge, append(queue, a.to)
				}
			}
		}
		return next
	})
}

func (h *hearing) cool() string {
	thermal := h.model.thermal(h.node, &h.state)
	if thermal == nil {
		return ""
	}
	peak := h.model.peak(h.node, thermal, &h.state, h.now, h.verdict.Run)
	recommended, limit := thermal.limits()
	if !(peak <= limit) {
		return fmt.Sprintf("it would reach %.1f °C and its limit is %g", peak, limit)
	}
	if h.verdict.Peak = peak; peak > recommended {
		h.penalty += time.Duration(float64(heatPenalty) * (peak - recommended) / (limit - recommended))
	}
	return ""
}
