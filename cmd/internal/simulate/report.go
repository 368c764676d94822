package simulate

import (
	"slices"
	"time"
)

// Report is the outcome of a simulation.
type Report struct {
	Start     time.Time `json:"start"`
	Seconds   float64   `json:"seconds"`
	Seed      uint64    `json:"seed"`
	Nodes     int       `json:"nodes"`
	Workflows int       `json:"workflows"`
	Steps     []string  `json:"steps"`
	Results   []Result  `json:"results"`
}

// Result is how one variant did.
type Result struct {
	Variant
	Counts
	// Handoff runs from when a step could start until its node has every input.
	Handoff Spread `json:"handoffSeconds"`
	// WithinSLO is the share of the handoffs that met their SLO. Possible is the share
	// for which some node that is large enough would have, on links with no other traffic.
	WithinSLO float64 `json:"withinSLO"`
	Possible  float64 `json:"possible"`
	// Latency is the mean, over finished workflows, of the links' delays summed over the steps,
	// taking each step's slowest input. ChainLatency leaves out the named states.
	Latency      float64 `json:"latencySeconds"`
	ChainLatency float64 `json:"chainLatencySeconds"`
	Workflow     Spread  `json:"workflowSeconds"`
	// PeakCelsius is 0 if no node that ran a function has a temperature.
	PeakCelsius float64 `json:"peakCelsius"`
	Overheated  int     `json:"overheated"`

	handoffs []time.Duration
}

// Counts are what happened how often.
type Counts struct {
	Finished  int `json:"finished"`
	Handoffs  int `json:"handoffs"`
	Transfers int `json:"transfers"`
	// Broken transfers lost a link on the way, and went on later.
	Broken int `json:"broken"`
}

// Spread sums up times, in seconds.
type Spread struct {
	Mean float64 `json:"mean"`
	P50  float64 `json:"p50"`
	P99  float64 `json:"p99"`
	Max  float64 `json:"max"`
}

type tally struct {
	Counts
	handoffs, workflows   []time.Duration
	withinSLO, possible   float64
	latency, chainLatency float64
}

func (t *tally) handoff(took, slo time.Duration, possible bool) {
	t.Handoffs, t.handoffs = t.Handoffs+1, append(t.handoffs, took)
	if slo == 0 || took <= slo {
		t.withinSLO++
	}
	if possible {
		t.possible++
	}
}

func (t *tally) workflow(took, latency, chainLatency time.Duration) {
	t.Finished, t.workflows = t.Finished+1, append(t.workflows, took)
	t.latency += latency.Seconds()
	t.chainLatency += chainLatency.Seconds()
}

// spreadOf sorts times.
func spreadOf(times []time.Duration) Spread {
	if len(times) == 0 {
		return Spread{}
	}
	slices.Sort(times)
	sum := 0.0
	for _, t := range times {
		sum += t.Seconds()
	}
	return Spread{Mean: sum / float64(len(times)), P50: percentile(times, 50), P99: percentile(times, 99), Max: percentile(times, 100)}
}

func percentile(sorted []time.Duration, percent int) float64 {
	return sorted[max((len(sorted)*percent+99)/100-1, 0)].Seconds()
}

func (w *world) report(trials []*trial) *Report {
	report := &Report{Start: w.Start, Seconds: w.Duration.Seconds(), Seed: w.Seed, Nodes: len(w.byName), Workflows: w.Workflows}
	for _, step := range w.Workload.Steps {
		report.Steps = append(report.Steps, step.Name)
	}
	for _, trial := range trials {
		t := &trial.tally
		handoffs, finished := float64(max(t.Handoffs, 1)), float64(max(t.Finished, 1))
		report.Results = append(report.Results, Result{
			Variant: trial.Variant, Counts: t.Counts, Handoff: spreadOf(t.handoffs), handoffs: t.handoffs,
			WithinSLO: t.withinSLO / handoffs, Possible: t.possible / handoffs,
			Latency: t.latency / finished, ChainLatency: t.chainLatency / finished, Workflow: spreadOf(t.workflows),
			PeakCelsius: trial.machines.peak, Overheated: len(trial.machines.overheated),
		})
	}
	return report
}
