// Package extender offers Databelt's scheduler to kube-scheduler, so that a
// subscriber's pods land near the steps and states that feed them.
package extender

import (
	"slices"
	"sync"
	"time"

	"k8s.io/apimachinery/pkg/labels"

	"databelt.dev/databelt/adapters/kubernetes/internal/admit"
	"databelt.dev/databelt/adapters/kubernetes/internal/locate"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
	"databelt.dev/databelt/placement"
)

// Adviser judges nodes for pods under one plan. It is safe for concurrent use.
type Adviser struct {
	plan  *admit.Plan
	model *placement.Model
	hosts locate.Hosts
	graph func() (*workflow.Graph, error)
}

// NewAdviser does no work until it is asked.
func NewAdviser(plan *admit.Plan, model *placement.Model, hosts locate.Hosts) *Adviser {
	return &Adviser{plan, model, hosts, sync.OnceValues(func() (*workflow.Graph, error) {
		return workflow.Build(plan.Document, func(string) bool { return false })
	})}
}

// advice is on one node for one pod.
type advice struct {
	// refusal says why the node will not do, or is "".
	refusal string
	// score is from 0 to 100.
	score int
}

// advise judges nodes by every Trigger that the pod serves. It has no advice on a pod that serves none.
func (a *Adviser) advise(namespace string, podLabels map[string]string, nodes []string, now time.Time) (map[string]advice, error) {
	var functions []placement.Function
	served := map[string]bool{}
	for _, s := range a.plan.Subscribers {
		if s.Namespace == namespace && labels.ValidatedSetSelector(s.Selector).Matches(labels.Set(podLabels)) {
			functions, served[s.Function.Name] = append(functions, s.Function), true
		}
	}
	if len(functions) == 0 || len(nodes) == 0 {
		return nil, nil
	}
	predecessors, homes, err := a.inputs(served)
	if err != nil {
		return nil, err
	}
	snapshot, all := a.model.At(now), map[string]advice{}
	for _, function := range functions {
		before := predecessors[function.Name]
		// The radius counts from the first input, which must then be the one place of a step before.
		if len(before) == 0 || len(before[0].Copies) > 0 {
			function.RadiusKm = 0
		}
		function.Inputs = slices.Concat(before, homes[function.Name])
		for node, one := range judge(snapshot, function, nodes) {
			sum := all[node]
			if sum.score += one.score; sum.refusal == "" && one.refusal != "" {
				sum.refusal = "Trigger " + function.Name + ": " + one.refusal
			}
			all[node] = sum
		}
	}
	for node, sum := range all {
		all[node] = advice{sum.refusal, sum.score / len(functions)}
	}
	return all, nil
}

func judge(snapshot *placement.Snapshot, function placement.Function, nodes []string) map[string]advice {
	all, stated := map[string]advice{}, function.Candidates
	function.Candidates = nil
	for _, node := range nodes {
		if len(stated) == 0 || slices.Contains(stated, node) {
			function.Candidates = append(function.Candidates, node)
		} else {
			all[node] = advice{refusal: "its annotations name another node"}
		}
	}
	if len(function.Candidates) == 0 {
		return all
	}
	verdicts := snapshot.Explain(function, nil)
	for _, v := range verdicts {
		switch best := verdicts[0]; {
		case v.Refusal == "":
			all[v.Node] = advice{score: v.Score}
		case v.Refusal == placement.RefusedSLO && best.Refusal == placement.RefusedSLO:
			// Where no node meets the SLO, late is better than never.
			all[v.Node] = advice{score: int(100 * best.Handoff.Seconds() / v.Handoff.Seconds())}
		default:
			all[v.Node] = advice{refusal: v.Reason}
		}
	}
	return all
}

// inputs returns, by Trigger, where its predecessors run and where the states
// that it needs live. Sizes are not known here, so each counts as the smallest
// that makes a state.
func (a *Adviser) inputs(served map[string]bool) (predecessors, homes map[string][]placement.Input, err error) {
	graph, err := a.graph()
	if err != nil {
		return nil, nil, err
	}
	predecessors, homes = map[string][]placement.Input{}, map[string][]placement.Input{}
	add := func(inputs map[string][]placement.Input, to *routes.Trigger, nodes ...string) {
		// A node that is down must not leave the pod with nowhere to go.
		if nodes = slices.DeleteFunc(nodes, func(node string) bool { return !a.hosts[node] }); len(nodes) > 0 {
			inputs[to.ID()] = append(inputs[to.ID()], placement.Input{Node: nodes[0], Copies: nodes[1:], Size: to.Options.Threshold})
		}
	}
	for _, trigger := range graph.Triggers() {
		// A step that this pod serves will be wherever the pod is.
		if served[trigger.ID()] {
			continue
		}
		for _, next := range graph.Successors(trigger.ID()) {
			if served[next.ID()] {
				add(predecessors, next, trigger.Options.Function("").Candidates...)
			}
		}
	}
	brokers := a.plan.Document.Brokers
	for _, trigger := range graph.Triggers() {
		if !served[trigger.ID()] {
			continue
		}
		broker := brokers[slices.IndexFunc(brokers, func(b routes.Broker) bool { return b.ID() == trigger.BrokerID() })]
		for _, need := range trigger.Options.Needs {
			home, _ := broker.Home(need)
			add(homes, trigger, home)
		}
	}
	return predecessors, homes, nil
}
