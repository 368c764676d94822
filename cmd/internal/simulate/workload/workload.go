// Package workload describes a workflow by what its steps read and demand, which
// is all that planning and simulating it need.
package workload

import (
	"slices"
	"time"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
	"databelt.dev/databelt/placement"
)

// Workload is a workflow whose first event has yet to be given a node.
type Workload struct {
	// Steps come after those that they read from. An input that names neither
	// a node nor a step is the first event.
	Steps []placement.Function
	// Last is the node toward which the path policy moves states, or "".
	Last string
}

// From returns the steps of a run that starts on a node.
func (w Workload) From(source string) []placement.Function {
	steps := slices.Clone(w.Steps)
	for i := range steps {
		steps[i].Inputs = slices.Clone(steps[i].Inputs)
		for j, input := range steps[i].Inputs {
			if input.Node == "" && input.Step == "" {
				steps[i].Inputs[j].Node = source
			}
		}
	}
	return steps
}

// SetSLO gives every step the same SLO.
func (w Workload) SetSLO(slo time.Duration) {
	for i := range w.Steps {
		w.Steps[i].SLO = slo
	}
}

// Of makes a step of each Trigger, and gives every state the same size. A step
// waits for all the Triggers that lead to it, and a loop is gone through once.
func Of(doc *routes.Document, size int64) (Workload, error) {
	graph, err := workflow.Build(doc, func(string) bool { return false })
	if err != nil {
		return Workload{}, err
	}
	brokers := map[string]*routes.Broker{}
	for i := range doc.Brokers {
		brokers[doc.Brokers[i].ID()] = &doc.Brokers[i]
	}
	var w Workload
	inputs := map[string][]placement.Input{}
	for i, trigger := range graph.Triggers() {
		step := trigger.Options.Function(trigger.Name)
		if len(brokers) > 1 {
			step.Name = trigger.ID()
		}
		if step.Inputs = inputs[trigger.ID()]; len(step.Inputs) == 0 {
			step.Inputs = []placement.Input{{Size: size}}
		}
		for _, need := range trigger.Options.Needs {
			if home, named := brokers[trigger.BrokerID()].Home(need); named {
				step.Inputs = append(step.Inputs, placement.Input{Node: home, Size: size})
			}
		}
		step.Inputs, step.Margin = slices.Clone(step.Inputs), placement.NodeMargin
		for _, successor := range graph.Successors(trigger.ID()) {
			inputs[successor.ID()] = append(inputs[successor.ID()], placement.Input{Step: step.Name, Size: size})
		}
		if w.Steps = append(w.Steps, step); i == 0 {
			w.Last = graph.LastNode(trigger.ID())
		}
	}
	return w, nil
}

// Flood is the flood workflow after a drone has screened its frames. The radar
// scene is on one node, and the summary of earlier runs on another. The demands
// are assumptions, not measurements.
func Flood(radar, cloud string, size int64) Workload {
	const slo, summarySize = 60 * time.Millisecond, 10_000
	network := placement.Resources{CPU: 4, Memory: 2 << 30, Power: 40}
	w := Workload{Last: cloud, Steps: []placement.Function{
		{Name: "detect", Demand: network, Runtime: 15 * time.Second, Inputs: []placement.Input{{Size: size}}},
		{Name: "map", Demand: network, Runtime: 15 * time.Second, Inputs: []placement.Input{{Step: "detect", Size: size}, {Node: radar, Size: size}}},
		{
			Name: "alarm", Demand: placement.Resources{CPU: 1, Memory: 256 << 20, Power: 10}, Runtime: time.Second,
			Inputs: []placement.Input{{Step: "map", Size: size}, {Node: cloud, Size: summarySize}},
		},
	}}
	for i := range w.Steps {
		w.Steps[i].SLO, w.Steps[i].Margin = slo, placement.NodeMargin
	}
	return w
}
