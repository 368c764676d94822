package simulate

import (
	"slices"

	"databelt.dev/databelt/placement"
)

// Scheduler is a way to pick the node of a function.
type Scheduler string

// The baselines mind only a node's capacity, and that the input has a route to it.
const (
	// Databelt is the scheduler of a node.
	Databelt Scheduler = "databelt"
	// FirstFit takes the first node of a fixed list, RoundRobin the one after its last, and Random any.
	FirstFit   Scheduler = "first-fit"
	RoundRobin Scheduler = "round-robin"
	Random     Scheduler = "random"
	// CloudFirst is FirstFit with the cloud nodes at the head of the list.
	CloudFirst Scheduler = "cloud-first"
)

// Schedulers lists them all.
func Schedulers() []Scheduler { return []Scheduler{Databelt, FirstFit, CloudFirst, RoundRobin, Random} }

// pick returns a node with the run that is expected there, or "" if none will do now.
func (t *trial) pick(function placement.Function) (string, placement.Run) {
	if t.Scheduler != Databelt {
		return t.pickBaseline(function), placement.Run{Demand: function.Demand, Start: t.now, End: t.now.Add(function.Runtime)}
	}
	snapshot := t.snapshot()
	verdict, found := snapshot.Schedule(function, t.machines.expected)
	if !found && len(function.Inputs) > 1 {
		// An input that is out of reach can follow once a link opens.
		function.Inputs = function.Inputs[:1]
		verdict, found = snapshot.Schedule(function, t.machines.expected)
	}
	if !found && (len(function.Candidates) == 1 || len(function.Candidates) > 1 && function.RadiusKm == 0) {
		function.Inputs = nil
		verdict, _ = snapshot.Schedule(function, t.machines.expected)
	}
	return verdict.Node, verdict.Run
}

func (t *trial) pickBaseline(function placement.Function) string {
	snapshot, first := t.snapshot(), 0
	switch t.Scheduler {
	case RoundRobin:
		first = t.turn
	case Random:
		first = t.random.IntN(len(t.hosts))
	}
	fits := func(host *placement.Node) bool {
		if len(function.Candidates) > 0 && !slices.Contains(function.Candidates, host.Name) ||
			!hasRoom(host.Capacity, t.machines.expected[host.Name].Runs, function.Demand, t.now) {
			return false
		}
		_, inReach := snapshot.Route(function.Inputs[0].Node, host.Name, 0)
		return inReach || len(function.Candidates) > 0
	}
	for i := 0; t.Scheduler == CloudFirst && i < len(t.hosts); i++ {
		if host := &t.hosts[i]; host.Type == placement.Cloud && fits(host) {
			return host.Name
		}
	}
	for i := range t.hosts {
		if at := (first + i) % len(t.hosts); fits(&t.hosts[at]) {
			t.turn = at + 1
			return t.hosts[at].Name
		}
	}
	return ""
}
