// Package simulate runs workflows over a topology on a virtual clock, with the
// placement code that a node uses, to compare policies and schedulers.
package simulate

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"databelt.dev/databelt/cmd/internal/simulate/workload"
	"databelt.dev/databelt/placement"
)

// Limits of a Scenario.
const (
	MaxWorkflows = 100_000
	MaxDuration  = 7 * 24 * time.Hour
)

// overtime is how long after the last start the workflows may still take.
const overtime = 24 * time.Hour

// Scenario is what to simulate. The same one always gives the same report.
type Scenario struct {
	Topology placement.Topology
	Workload workload.Workload
	// Workflows start at random times within Duration of Start, each on one of the Sources.
	Workflows int
	Sources   []string
	Start     time.Time
	Duration  time.Duration
	Seed      uint64
	// Variants each get the same workflows, on a network of their own.
	Variants []Variant
}

// Variant is a scheduler for the functions with a policy for their states.
type Variant struct {
	Scheduler Scheduler        `json:"scheduler"`
	Policy    placement.Policy `json:"policy"`
}

// Variants returns the first scheduler with each policy, then each other scheduler with the first policy.
func Variants(schedulers []Scheduler, policies []placement.Policy) (variants []Variant) {
	for i, scheduler := range schedulers {
		for j, policy := range policies {
			if v := (Variant{scheduler, policy}); (i == 0 || j == 0) && !slices.Contains(variants, v) {
				variants = append(variants, v)
			}
		}
	}
	return variants
}

// world is what the variants share. They advance together, so that a snapshot,
// which is the dearest thing to make, serves them all.
type world struct {
	Scenario
	clock
	model  *placement.Model
	latest *placement.Snapshot
	// hosts can run functions. Their order is a shuffle that knows nothing of where they are.
	hosts  []placement.Node
	byName map[string]placement.Node
}

// snapshotInterval is that of a node.
const snapshotInterval = time.Second

func (w *world) snapshot() *placement.Snapshot {
	if at := w.now.Truncate(snapshotInterval); w.model.Changes() && at.After(w.latest.Time()) {
		w.latest = w.model.At(at)
	}
	return w.latest
}

// atSnapshot acts once the snapshot is no older than the given time.
func (w *world) atSnapshot(at time.Time, act func()) {
	w.at(at.Add(snapshotInterval-1).Truncate(snapshotInterval), act)
}

// Run simulates a scenario. It tells progress, which may be nil, how many of
// the workflows of all variants are over. An error is the scenario's or ctx's.
func Run(ctx context.Context, scenario Scenario, progress func(done, total int)) (*Report, error) {
	w, err := newWorld(scenario)
	if err != nil {
		return nil, err
	}
	var trials []*trial
	for _, variant := range scenario.Variants {
		trials = append(trials, newTrial(w, variant))
	}
	done, total := 0, len(trials)*scenario.Workflows
	random := rand.New(rand.NewPCG(scenario.Seed, 1))
	for range scenario.Workflows {
		steps, seed := w.Workload.From(w.Sources[random.IntN(len(w.Sources))]), random.Uint64()
		w.at(w.Start.Add(time.Duration(random.Int64N(int64(w.Duration)))), func() {
			for _, t := range trials {
				t.begin(steps, seed, func() { done++ })
			}
		})
	}
	for end := w.Start.Add(w.Duration + overtime); w.step(end); {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if progress != nil {
			progress(done, total)
		}
	}
	return w.report(trials), nil
}

func newWorld(scenario Scenario) (*world, error) {
	switch {
	case scenario.Workflows < 1 || scenario.Workflows > MaxWorkflows:
		return nil, fmt.Errorf("the number of workflows must be from 1 to %d", MaxWorkflows)
	case scenario.Duration <= 0 || scenario.Duration > MaxDuration:
		return nil, errors.New("the duration must be above zero and at most 7d")
	case len(scenario.Sources) == 0:
		return nil, errors.New("the workflows have no node to start on")
	}
	model, err := placement.Prepare(scenario.Topology)
	if err != nil {
		return nil, err
	}
	w := &world{Scenario: scenario, model: model, latest: model.At(scenario.Start.Truncate(snapshotInterval)), byName: map[string]placement.Node{}}
	w.now, w.hosts = scenario.Start, model.Nodes()
	for _, node := range w.hosts {
		w.byName[node.Name] = node
	}
	if slices.ContainsFunc(w.hosts, placement.Node.Runs) {
		w.hosts = slices.DeleteFunc(w.hosts, func(n placement.Node) bool { return !n.Runs() })
	}
	rand.New(rand.NewPCG(scenario.Seed, 2)).Shuffle(len(w.hosts), func(i, j int) { w.hosts[i], w.hosts[j] = w.hosts[j], w.hosts[i] })
	for _, step := range scenario.Workload.Steps {
		step.Inputs, step.Reach = nil, nil
		if verdict, found := w.latest.Schedule(step, nil); !found {
			return nil, fmt.Errorf("step %s fits no node, even an idle one: %s", step.Name, verdict.Reason)
		}
	}
	return w, nil
}
