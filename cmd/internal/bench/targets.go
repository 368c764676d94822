package bench

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"databelt.dev/databelt/placement"
)

// Target is a goal, with the worst figure among the cases that it applies to.
type Target struct {
	// Name is fixed; the wording of Goal and Detail may change.
	Name     string  `json:"name"`
	Goal     string  `json:"goal"`
	Limit    float64 `json:"limit"`
	Measured float64 `json:"measured"`
	Detail   string  `json:"detail"`
	Met      bool    `json:"met"`
}

// figure is a case's value for a target, and the words for it.
type figure struct {
	value  float64
	detail string
}

func figuref(value float64, format string, args ...any) figure {
	return figure{value, fmt.Sprintf(format, args...)}
}

func compareFigures(a, b figure) int { return cmp.Compare(a.value, b.value) }

// judge leaves out a target for which no case was run.
func (r *Report) judge() []Target {
	targets := []Target{}
	atMost := func(name string, limit float64, goal string, figures []figure) {
		if len(figures) > 0 {
			worst := slices.MaxFunc(figures, compareFigures)
			targets = append(targets, Target{name, goal, limit, worst.value, worst.detail, worst.value <= limit})
		}
	}
	atLeast := func(name string, limit float64, goal string, figures []figure) {
		if len(figures) > 0 {
			worst := slices.MinFunc(figures, compareFigures)
			targets = append(targets, Target{name, goal, limit, worst.value, worst.detail, worst.value >= limit})
		}
	}
	overWire, speedUp, local := chainFigures(r.Chain)
	atMost("handoffOverWire", 1.15, "a handoff takes at most 1.15 × its wire time", overWire)
	atLeast("speedUpOverCentral", 4, "the chain is at least 4 × as fast as under central", speedUp)
	atLeast("localReads", 0.99, "at least 99% of reads are local", local)
	atLeast("narrowestLinkBusy", 0.9, "in parallel, the narrowest link is at least 90% busy", busyFigures(r.Parallel))
	growth, saving := fusionFigures(r.Fusion)
	atMost("fusedCallGrowth", 0, "fused, storage calls do not grow with depth", growth)
	atLeast("fusionSaving", 0.6, "at depth 5, fusion saves at least 60% of state handling", saving)
	atMost("prefetchWait", 0, "after a long predecessor, no wait for a named state", waitFigures(r.Prefetch))
	return targets
}

// disturbed finds the cases whose handoffs took much longer than their links need.
func disturbed(cases []ChainCase) (names []string) {
	const factor, secondsOfMessages = 1.25, 0.25
	for _, c := range cases {
		if c.HandoffSeconds > factor*c.LinkSeconds+secondsOfMessages {
			names = append(names, c.name())
		}
	}
	return names
}

func under(policy placement.Policy, cases []ChainCase) []ChainCase {
	return slices.DeleteFunc(slices.Clone(cases), func(c ChainCase) bool { return c.Policy != policy })
}

func chainFigures(cases []ChainCase) (overWire, speedUp, local []figure) {
	localReads, reads := 0, 0
	for _, c := range under(placement.Successor, cases) {
		overWire = append(overWire, figuref(c.WorstOverWire, "%.3f ×, at %s", c.WorstOverWire, c.load()))
		localReads, reads = localReads+c.LocalReads, reads+c.Handoffs
		for _, central := range under(placement.Central, cases) {
			if central.Bytes != c.Bytes {
				continue
			}
			// No load on the machine can raise the second ratio.
			ratio := central.WorkflowSeconds / c.WorkflowSeconds
			least := central.LinkSeconds * float64(central.Handoffs) / c.WorkflowSeconds
			speedUp = append(speedUp, figuref(ratio, "%.2f × (%.2f × against its links' time alone), at %s", ratio, least, c.load()))
		}
	}
	if reads > 0 {
		local = append(local, figuref(float64(localReads)/float64(reads), "%d of %d", localReads, reads))
	}
	return overWire, speedUp, local
}

func busyFigures(cases []ChainCase) (busy []figure) {
	for _, c := range under(placement.Successor, cases) {
		share := c.Narrowest.busyShare()
		busy = append(busy, figuref(share, "%.1f%% while it has work (%s of the run), at %s", 100*share, percent(c.Narrowest.BusySeconds/c.Seconds), c.load()))
	}
	return busy
}

func fusionFigures(cases []FusionCase) (growth, saving []figure) {
	if len(cases) == 0 {
		return nil, nil
	}
	fewest, most := math.MaxInt, 0
	for _, c := range cases {
		fewest, most = min(fewest, c.Fused.Calls.Total), max(most, c.Fused.Calls.Total)
	}
	calls := figuref(float64(most-fewest), "%d to %d", fewest, most)
	if fewest == most {
		calls.detail = fmt.Sprintf("%d at every depth", most)
	}
	deepest := cases[len(cases)-1].saving()
	return []figure{calls}, []figure{figuref(deepest, "%.1f%%", 100*deepest)}
}

func waitFigures(cases []PrefetchCase) (waits []figure) {
	for _, c := range cases {
		if c.Prefetch && c.PredecessorSeconds > c.WireSeconds {
			waits = append(waits, figure{c.WaitSeconds, formatSeconds(c.WaitSeconds)})
		}
	}
	return waits
}
