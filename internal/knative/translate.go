package knative

import (
	"errors"
	"strings"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/routes"
)

// Resolved holds an object's own destinations, as [Destination.Resolve] or a
// cluster gave them.
type Resolved struct {
	// Subscriber is unused for a Broker.
	Subscriber routes.Destination
	// DeadLetterSink is nil if the object names none.
	DeadLetterSink *routes.Destination
}

// Parent is a translated Broker, with what its Triggers inherit.
type Parent struct {
	Broker   routes.Broker
	Delivery routes.Delivery
}

// TranslateBroker translates a Broker, whose namespace must be set. After
// errors the result must not be served, but its Triggers can still be checked
// against it.
func TranslateBroker(broker *Broker, resolved Resolved, nodes Nodes) (*Parent, []FieldError) {
	var errs fieldErrors
	broker.Metadata.check(&errs)
	s := settings{Options: routes.DefaultOptions(), nodes: nodes}
	s.read(broker.Metadata.Annotations, brokerKind, &errs)
	delivery := broker.Spec.Delivery.translate(routes.DefaultDelivery(), resolved.DeadLetterSink, &errs)
	return &Parent{
		Broker: routes.Broker{
			Namespace:    broker.Metadata.Namespace,
			Name:         broker.Metadata.Name,
			Homes:        s.homes,
			TokenDigests: s.tokenDigests,
			Quota:        s.quota,
			Dedupe:       s.dedupe,
			Options:      s.Options,
		},
		Delivery: delivery,
	}, errs
}

// TranslateTrigger translates a Trigger of parent. After errors the result must
// not be served.
func TranslateTrigger(trigger *Trigger, parent *Parent, resolved Resolved, nodes Nodes) (routes.Trigger, []FieldError) {
	var errs fieldErrors
	trigger.Metadata.check(&errs)
	spec := &trigger.Spec
	if spec.BrokerRef != nil {
		errs.add("spec.brokerRef", "it is not supported: put the Trigger in its Broker's namespace and set spec.broker")
	} else {
		errs.check("spec.broker", objectName.check(spec.Broker))
	}

	s := settings{Options: parent.Broker.Options, homes: parent.Broker.Homes, nodes: nodes}
	s.read(trigger.Metadata.Annotations, triggerKind, &errs)
	if len(s.Replicas) > 0 && strings.TrimSpace(trigger.Metadata.Annotations[prefix+"node"]) != "" {
		errs.add(AnnotationField(prefix+"replicas"), "it contradicts %snode; keep one of them", prefix)
	}

	filterSpec := filter.Spec{Filters: spec.Filters}
	if spec.Filter != nil {
		filterSpec.Attributes = spec.Filter.Attributes
	}
	checkFilter(filterSpec, s.Join, &errs)
	if len(s.Join) > 0 && strings.HasPrefix(resolved.Subscriber.URL, "databelt:") {
		errs.add(AnnotationField(prefix+"join"), "the subscriber is a Broker, which takes one event and would drop the other parts; join in a function")
	}
	delivery := spec.Delivery.translate(parent.Delivery, resolved.DeadLetterSink, &errs)
	return routes.Trigger{
		Namespace:  trigger.Metadata.Namespace,
		Name:       trigger.Metadata.Name,
		Broker:     spec.Broker,
		Filter:     filterSpec,
		Subscriber: resolved.Subscriber,
		Delivery:   delivery,
		Options:    s.Options,
	}, errs
}

func checkFilter(spec filter.Spec, join []string, errs *fieldErrors) {
	compiled, err := filter.Compile(spec)
	if err != nil {
		var fault *filter.Error
		if errors.As(err, &fault) {
			errs.add("spec."+fault.Path, "%s", fault.Reason)
		} else {
			errs.check("spec.filters", err)
		}
		return
	}
	for _, eventType := range join {
		if !compiled.MayMatchType(eventType) {
			errs.add(AnnotationField(prefix+"join"),
				"the filter lets no event of type %.80q through, so the join could never complete; the listed types need no filter of their own", eventType)
		}
	}
}
