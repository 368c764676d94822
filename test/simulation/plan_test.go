package simulation

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"databelt.dev/databelt/state"
)

const (
	// roundSize is the most workflows between two checks that all work has finished.
	roundSize = 500
	// roundLength is the time in which a round's workflows and faults start.
	roundLength  = 40 * time.Second
	namesPerRoot = 3
	// threshold is that of the Broker.
	threshold = 1 << 10
)

var (
	nodeNames = []string{"a", "b", "c", "d", "e"}
	// Rounds update the names of one root, and move the home of the other. Unless names
	// are replicated, a move is safe only while nothing updates them.
	roots = []string{"red", "blue"}
	// mix has the types that start a workflow, each as often as it is to be drawn.
	mix = slices.Concat(
		slices.Repeat([]string{"note"}, 8), slices.Repeat([]string{"ordered", "relay"}, 3),
		slices.Repeat([]string{"first", "fan", "tally"}, 2), []string{"refuse"},
	)
)

// plan is all that a seed fixes.
type plan struct {
	seed   uint64
	random *rand.Rand
	layout layout
	grace  time.Duration
	// limits has the --store-limit of the nodes that have one.
	limits map[string]int64
	rounds []round
	all    []*workflow
}

type round struct {
	workflows []*workflow
	faults    []*fault
}

func newPlan(seed uint64, workflows int) *plan {
	p := &plan{seed: seed, random: rand.New(rand.NewPCG(seed, 0)), layout: newLayout(seed)}
	p.grace = pick(p.random, []time.Duration{0, 0, 2 * time.Second})
	p.limits = map[string]int64{pick(p.random, nodeNames): 256 << 10}
	p.limits[pick(p.random, nodeNames)] = 32 << 10
	count := max((workflows+roundSize-1)/roundSize, 2)
	for i := range count {
		// The last round ends no process, as a restart would hide what a node leaks in memory.
		faults := p.drawFaults(i < count-1)
		size := workflows*(i+1)/count - len(p.all)
		p.rounds = append(p.rounds, round{faults: faults, workflows: p.drawWorkflows(size, roots[i%2], faults)})
	}
	return p
}

func pick[T any](random *rand.Rand, choices []T) T { return choices[random.IntN(len(choices))] }

func (p *plan) below(limit time.Duration) time.Duration {
	return time.Duration(p.random.Int64N(int64(limit)))
}

// drawFaults returns every kind of fault once, and those that end a process twice.
func (p *plan) drawFaults(withRestarts bool) (faults []*fault) {
	for _, kind := range faultKinds {
		times := 1
		if kind.restarts {
			if times = 2; !withRestarts {
				continue
			}
		}
		for range times {
			order := p.random.Perm(len(nodeNames))
			f := &fault{
				faultKind: kind, node: nodeNames[order[0]], other: nodeNames[order[1]],
				at: time.Second + p.below(roundLength-time.Second), choice: p.random.IntN(1 << 30),
				// The longest outlast both a takeover and the silence that counts as a cut.
				lasts: p.below(pick(p.random, []time.Duration{100 * time.Millisecond, 2 * time.Second, 2 * time.Second, 20 * time.Second})),
			}
			for range nodeNames {
				f.lags = append(f.lags, p.below(3*time.Second))
			}
			faults = append(faults, f)
		}
	}
	slices.SortFunc(faults, func(a, b *fault) int { return cmp.Compare(a.at, b.at) })
	return faults
}

func (p *plan) drawWorkflows(count int, root string, faults []*fault) []*workflow {
	drawn := make([]*workflow, count)
	for i := range drawn {
		w := &workflow{
			kind: pick(p.random, mix), node: p.random.IntN(len(nodeNames)), at: p.below(roundLength),
			size: 1 + p.random.IntN(threshold), think: p.below(pick(p.random, []time.Duration{time.Millisecond, 20 * time.Millisecond, 300 * time.Millisecond})),
			name: fmt.Sprint(root, "/", p.random.IntN(namesPerRoot)), accepted: make(chan struct{}),
		}
		// Most start just as a fault does, or it would find nothing under way.
		if p.random.IntN(4) > 0 {
			f := pick(p.random, faults)
			if w.at = f.at + 40*time.Millisecond - p.below(120*time.Millisecond); p.random.IntN(2) == 0 {
				w.node = slices.Index(nodeNames, f.node)
			}
		}
		switch {
		case i == 0 && w.kind != "ordered":
			w.size = state.ChunkSize + 1 + p.random.IntN(state.ChunkSize*3/2)
		case p.random.IntN(5) < 2:
			w.size = threshold + 1 + p.random.IntN(5*threshold)
		}
		if p.random.IntN(10) == 0 {
			w.flaky = pick(p.random, stepsOf(w.kind))
		}
		drawn[i] = w
	}
	slices.SortStableFunc(drawn, func(a, b *workflow) int { return cmp.Compare(a.at, b.at) })
	lastOrdered := map[int]*workflow{}
	for _, w := range drawn {
		w.number, w.id = len(p.all), strconv.Itoa(len(p.all))
		p.all = append(p.all, w)
		if w.kind == "ordered" {
			w.previous, lastOrdered[w.node] = lastOrdered[w.node], w
		}
	}
	return drawn
}
