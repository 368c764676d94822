package bench

import (
	"cmp"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"time"

	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

// The suites.
const (
	ChainSuite    = "chain"
	ParallelSuite = "parallel"
	FusionSuite   = "fusion"
	PrefetchSuite = "prefetch"
)

// The stores.
const (
	FolderStore = "folder"
	RedisStore  = "redis"
)

const (
	megabyte = 1_000_000
	// largestCase bounds a case's payloads together, as they pass through memory.
	largestCase  = 1000 * megabyte
	mostParallel = 1000
)

// Plan says what to run.
type Plan struct {
	Suites   []string
	Policies []placement.Policy
	// Sizes are the chain suite's payloads, in bytes.
	Sizes []int64
	// Parallel are the parallel suite's counts of workflows, each at ParallelSize.
	Parallel     []int
	ParallelSize int64
	// StateSize is that of the fusion and prefetch suites.
	StateSize int64
	SLO       time.Duration
	Store     string
	// SideBySide is how many of the cases that have no target run at once.
	SideBySide int
}

// FullPlan is the benchmark as it is published.
func FullPlan() Plan {
	return Plan{
		Suites:   []string{ChainSuite, ParallelSuite, FusionSuite, PrefetchSuite},
		Policies: []placement.Policy{placement.Successor, placement.Path, placement.Random, placement.Central},
		Sizes:    []int64{10 * megabyte, 20 * megabyte, 30 * megabyte, 40 * megabyte, 50 * megabyte},
		Parallel: []int{5, 10, 25, 50}, ParallelSize: 2 * megabyte, StateSize: 10 * megabyte,
		SLO: 60 * time.Millisecond, Store: FolderStore, SideBySide: 6,
	}
}

// QuickPlan has only the smallest cases of FullPlan.
func QuickPlan() Plan {
	plan := FullPlan()
	plan.Sizes, plan.Parallel = plan.Sizes[:1], plan.Parallel[:1]
	return plan
}

// Check puts the lists in order without repeats, and says why the plan cannot run.
// Its errors name the flags of the bench command.
func (p *Plan) Check() error {
	order := FullPlan().Policies
	slices.SortFunc(p.Policies, func(a, b placement.Policy) int { return cmp.Compare(slices.Index(order, a), slices.Index(order, b)) })
	slices.Sort(p.Sizes)
	slices.Sort(p.Parallel)
	p.Policies, p.Sizes, p.Parallel = slices.Compact(p.Policies), slices.Compact(p.Sizes), slices.Compact(p.Parallel)

	switch {
	case len(p.Suites) == 0 || len(p.Policies) == 0 || len(p.Sizes) == 0 || len(p.Parallel) == 0:
		return errors.New("--suites, --policies, --sizes and --parallel each need a value")
	case p.Parallel[0] < 1 || slices.Max(p.Parallel) > mostParallel:
		return fmt.Errorf("--parallel: want 1 to %d workflows", mostParallel)
	case p.SideBySide < 1:
		return errors.New("--side-by-side: want at least 1")
	case p.SLO <= 0:
		return errors.New("--slo: want more than zero")
	}
	if _, err := exec.LookPath(lab.RedisProgram); err != nil && p.Store == RedisStore {
		return fmt.Errorf("--store redis: %w", err)
	}
	return cmp.Or(
		checkSize("--sizes", p.Sizes[0], largestCase),
		checkSize("--sizes", slices.Max(p.Sizes), largestCase),
		checkSize("--parallel-size", p.ParallelSize, largestCase/int64(slices.Max(p.Parallel))),
		checkSize("--state-size", p.StateSize, largestCase/10),
	)
}

func checkSize(flag string, size, most int64) error {
	if threshold := routes.DefaultOptions().Threshold; size <= threshold {
		return fmt.Errorf("%s: %s would travel inside its event; want more than %s", flag, units.FormatSize(size), units.FormatSize(threshold))
	}
	if size > most {
		return fmt.Errorf("%s: %s is too large; want at most %s", flag, units.FormatSize(size), units.FormatSize(most))
	}
	return nil
}
