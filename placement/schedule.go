package placement

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
)

// Function is a call that needs a node.
type Function struct {
	Name   string
	Demand Resources
	// Runtime is how long the call is expected to take.
	Runtime time.Duration
	// Inputs are the states that it reads. The first is its predecessor's.
	Inputs []Input
	// SLO bounds the handoff from every input. Zero sets no bound.
	SLO time.Duration
	// RadiusKm bounds the distance from the predecessor, where both have a position.
	RadiusKm float64
	// Reach lists node types that its node must have a path to, at present and when the call ends.
	Reach []NodeType
	// Candidates are the nodes that have a replica. With none, any node that can hold a state will do.
	Candidates []string
	// Margin is as in Request.
	Margin time.Duration
	// At is when Schedule or Explain is asked, if that is later than the snapshot.
	At time.Time
}

// Input is a state that a function reads.
type Input struct {
	// Node has the state. In a workflow, Step may name the function that makes it instead.
	Node, Step string
	Size       int64
	// Copies are other nodes that have it.
	Copies []string
}

// Refusal names the requirement that a node fails.
type Refusal string

// The refusals, in the order in which they are checked.
const (
	RefusedUnavailable Refusal = "availability"
	RefusedRadius      Refusal = "radius"
	RefusedResources   Refusal = "resources"
	RefusedPower       Refusal = "power"
	RefusedRoute       Refusal = "route"
	RefusedReach       Refusal = "reach"
	RefusedTemperature Refusal = "temperature"
	RefusedSLO         Refusal = "slo"
)

// Verdict is the scheduler's view of one node for one function.
type Verdict struct {
	Node string
	// Refusal is "" if the node meets every requirement.
	Refusal Refusal
	// Reason is for people; its wording may change.
	Reason string
	// Handoff and Latency are the longest among the inputs. Like the fields
	// below, they are set when there is no refusal, or only that of the SLO.
	Handoff, Latency time.Duration
	// Peak is the highest temperature expected, or 0 if the node has no model.
	Peak float64
	// Run is what to pass to Admit if the function goes there.
	Run Run
	// Score is 100 for the best node, at least 1 for any other that is not refused, and else 0.
	Score int

	cost time.Duration
}

// Nodes are ranked by a cost in time: the handoff plus these penalties.
const (
	// heatPenalty applies in full at the limit, and not at all up to the recommended temperature.
	heatPenalty = 100 * time.Millisecond
	// remotePenalty applies to each input that is not on the node.
	remotePenalty = time.Millisecond
	// busyPenalty applies to each run, and spreads calls over nodes that are otherwise equal.
	busyPenalty = time.Microsecond

	missedSLO = never / 2
	refused   = never
)

// Schedule picks the node for a function. If nodes fail only the SLO, it picks
// the fastest of those, with RefusedSLO. If none will do, it returns false and
// a verdict whose Reason counts the refusals. Nodes missing from status are idle.
func (s *Snapshot) Schedule(function Function, status map[string]Status) (Verdict, bool) {
	t := s.newTrial(function, status)
	if best := t.best(1); len(best) > 0 {
		return best[0], true
	}
	return summarize(t.all()), false
}

// Explain returns a verdict on every candidate: the best first, the refused last.
func (s *Snapshot) Explain(function Function, status map[string]Status) []Verdict {
	return s.newTrial(function, status).all()
}

func summarize(verdicts []Verdict) Verdict {
	counts := map[Refusal]int{}
	for _, v := range verdicts {
		counts[v.Refusal]++
	}
	var parts []string
	for _, refusal := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%d for %s", counts[refusal], refusal))
	}
	if len(parts) == 0 {
		return Verdict{Refusal: RefusedUnavailable, Reason: "the topology has no nodes"}
	}
	return Verdict{Refusal: verdicts[0].Refusal, Reason: "every node is refused: " + strings.Join(parts, ", ")}
}

// trial judges the candidates for one function.
type trial struct {
	*Snapshot
	function Function
	status   map[string]Status
	// now is when status was true. In a workflow the snapshot may be later, and
	// the inputs are ready a delay after that.
	now   time.Time
	delay time.Duration
	// planned are the runs of the workflow's earlier steps.
	planned []Verdict

	candidates []int32
	strangers  []string
	// sources has, for each input, the nodes that have it.
	sources [][]int32
	futures map[time.Duration]*Snapshot
}

func (s *Snapshot) newTrial(function Function, status map[string]Status) *trial {
	function.Runtime, function.Margin = bounded(function.Runtime), bounded(function.Margin)
	t := &trial{Snapshot: s, function: function, status: status, now: s.at, candidates: s.model.holders}
	if function.At.After(s.at) {
		t.now, t.delay = function.At.Round(0), bounded(function.At.Sub(s.at))
	}
	if len(function.Candidates) > 0 {
		t.candidates = nil
		for _, name := range function.Candidates {
			if node, known := s.model.index[name]; known {
				t.candidates = append(t.candidates, node)
			} else {
				t.strangers = append(t.strangers, name)
			}
		}
		slices.Sort(t.candidates)
		t.candidates = slices.Compact(t.candidates)
	}
	for _, input := range function.Inputs {
		var nodes []int32
		for _, name := range append([]string{input.Node}, input.Copies...) {
			if node, known := s.model.index[name]; known && !status[name].Down {
				nodes = append(nodes, node)
			}
		}
		t.sources = append(t.sources, nodes)
	}
	return t
}

func (t *trial) compare(a, b Verdict) int {
	if a.cost != b.cost {
		return cmp.Compare(a.cost, b.cost)
	}
	return cmp.Compare(t.model.index[a.Node], t.model.index[b.Node])
}

func (t *trial) all() []Verdict {
	verdicts := make([]Verdict, 0, len(t.candidates))
	for _, node := range t.candidates {
		verdicts = append(verdicts, t.judge(node))
	}
	slices.SortFunc(verdicts, t.compare)
	for _, name := range t.strangers {
		verdicts = append(verdicts, Verdict{Node: name, Refusal: RefusedUnavailable, Reason: "it is not in the topology", cost: refused})
	}
	return score(verdicts)
}

func score(ranked []Verdict) []Verdict {
	// The floor keeps a best cost of zero from making all others worthless.
	const floor = 10 * time.Millisecond
	for i := range ranked {
		if ranked[i].Refusal == "" {
			ranked[i].Score = max(int(100*(float64(ranked[0].cost+floor)/float64(ranked[i].cost+floor))), 1)
		}
	}
	return ranked
}

// best returns what all would start with, less the refused. It judges the
// candidates in the order of a lower bound on their cost, and stops when the
// bound shows that none of the rest can win.
func (t *trial) best(count int) []Verdict {
	queue := make(frontier, 0, len(t.candidates))
	for i, handoff := range t.quickestHandoffs() {
		if handoff != never && len(t.status) > 0 {
			handoff = delayed(handoff, t.status[t.model.nodes[t.candidates[i]].Name])
		}
		switch {
		case handoff == never:
		case t.misses(handoff):
			queue.push(visit{missedSLO + handoff, t.candidates[i]})
		default:
			queue.push(visit{handoff, t.candidates[i]})
		}
	}
	var ranked []Verdict
	for len(queue) > 0 {
		next := queue.pop()
		if len(ranked) == count && next.cost > ranked[count-1].cost {
			break
		}
		if v := t.judge(next.node); v.cost != refused {
			i, _ := slices.BinarySearchFunc(ranked, v, t.compare)
			ranked = slices.Insert(ranked, i, v)
			ranked = ranked[:min(len(ranked), count)]
		}
	}
	return score(ranked)
}

func (t *trial) misses(handoff time.Duration) bool {
	return t.function.SLO > 0 && handoff > t.function.SLO
}

// quickestHandoffs returns each candidate's handoff if links never closed.
func (t *trial) quickestHandoffs() []time.Duration {
	handoffs, quickest := make([]time.Duration, len(t.candidates)), make([]time.Duration, len(t.candidates))
	for i, sources := range t.sources {
		for c := range quickest {
			quickest[c] = never
		}
		for _, source := range sources {
			t.lowerFrom(source, t.function.Inputs[i].Size, quickest)
		}
		for c := range handoffs {
			handoffs[c] = max(handoffs[c], quickest[c])
		}
	}
	return handoffs
}

// lowerFrom does for all candidates at once what fastest does for one.
func (t *trial) lowerFrom(source int32, size int64, quickest []time.Duration) {
	if t.model.mesh {
		clear(quickest)
		return
	}
	atWidest := sendTime(size, t.graph.widest)
	for floor := 0.0; floor != unlimited; {
		branches := t.tree(source, floor)
		floor = unlimited
		for c, node := range t.candidates {
			if b := &branches[node]; b.latency != never {
				quickest[c] = min(quickest[c], b.latency+sendTime(size, b.narrowest))
				if b.latency+atWidest < quickest[c] && b.narrowest < floor {
					floor = b.narrowest
				}
			}
		}
	}
}
