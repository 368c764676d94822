package lab

import (
	"fmt"
	"strings"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

const namespace = "default"

// Options are databelt.dev/ annotations, without that prefix.
type Options map[string]string

// Workflow is a Broker and its Triggers.
type Workflow struct {
	Name    string
	Options Options
	Steps   []Step
}

// Step is a Trigger that sends events of one type to a URL.
type Step struct {
	Name, Takes, URL string
	Options          Options
}

// StepName returns the name of the Step that a note's Trigger is.
func StepName(triggerID string) string { return strings.TrimPrefix(triggerID, namespace+"/") }

func metadata(name string, options Options) knative.Metadata {
	annotations := map[string]string{}
	for key, value := range options {
		annotations[knative.Domain+"/"+key] = value
	}
	return knative.Metadata{Namespace: namespace, Name: name, Annotations: annotations}
}

// translate takes the way that manifests do, so a workflow gets their checks and defaults.
func (w Workflow) translate(topology placement.Topology) (*routes.Document, error) {
	nodes := knative.NewNodes(topology)
	broker := knative.Broker{Metadata: metadata(w.Name, w.Options)}
	// Someone is waiting for the result, so a failure must show soon.
	broker.Spec.Delivery = &knative.Delivery{Retry: new(int32(3))}
	parent, faults := knative.TranslateBroker(&broker, knative.Resolved{}, nodes)
	if len(faults) > 0 {
		return nil, fmt.Errorf("workflow %s: %w", w.Name, faults[0])
	}
	document := &routes.Document{Brokers: []routes.Broker{parent.Broker}, Topology: topology}
	for _, step := range w.Steps {
		trigger, faults := knative.TranslateTrigger(&knative.Trigger{
			Metadata: metadata(step.Name, step.Options),
			Spec: knative.TriggerSpec{
				Broker: w.Name, Subscriber: knative.Destination{URI: step.URL},
				Filter: &knative.AttributeFilter{Attributes: map[string]string{"type": step.Takes}},
			},
		}, parent, knative.Resolved{Subscriber: routes.Destination{URL: step.URL}}, nodes)
		if len(faults) > 0 {
			return nil, fmt.Errorf("step %s: %w", step.Name, faults[0])
		}
		document.Triggers = append(document.Triggers, trigger)
	}
	knative.Seal(document)
	return document, nil
}
