package manifest

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
)

// brokerSet is every Broker in the files, by ID.
type brokerSet struct {
	// classes has the Brokers of other classes too.
	classes map[string]string
	parents map[string]*knative.Parent
}

// addRoutes translates the Brokers of our class and their Triggers.
func addRoutes(doc *routes.Document, brokers, triggers []*object, r *report) {
	nodes := knative.NewNodes(doc.Topology)
	set := brokerSet{classes: map[string]string{}, parents: map[string]*knative.Parent{}}
	for _, o := range brokers {
		set.classes[o.id()] = classOf(o)
	}
	for _, o := range brokers {
		if class := set.classes[o.id()]; class != knative.Class {
			o.refuseRepeatedKeys()
			o.warn(knative.AnnotationField(knative.ClassAnnotation), "skipped: its class is %q, not %s", class, knative.Class)
			continue
		}
		var broker knative.Broker
		broker.Metadata, broker.Spec = decodeObject[knative.BrokerSpec](o)
		warnAboutMetadata(o)
		parent, errs := knative.TranslateBroker(&broker, knative.Resolved{DeadLetterSink: set.sink(o, broker.Spec.Delivery)}, nodes)
		o.failAll(errs)
		set.parents[o.id()] = parent
		doc.Brokers = append(doc.Brokers, parent.Broker)
	}
	for _, o := range triggers {
		if trigger, ours := set.translateTrigger(o, nodes, r); ours {
			doc.Triggers = append(doc.Triggers, trigger)
		}
	}
}

// classOf returns a Broker's class. One with no class is ours, as no cluster is
// there to choose another.
func classOf(o *object) string {
	class := knative.Class
	for key, value := range entries(child(o.root, "metadata", "annotations")) {
		field := knative.AnnotationField(key.Value)
		if key.Value != knative.ClassAnnotation {
			if hint := knative.DidYouMean(key.Value, knative.ClassAnnotation); hint != "" {
				o.fail(field, "unknown annotation%s", hint)
			}
			continue
		}
		class = cmp.Or(text(value), class)
		if _, near := knative.Nearest(strings.TrimSpace(class), knative.Class, knative.Class+brokerKind); near && class != knative.Class {
			o.fail(field, "unknown class %q; did you mean %q?", class, knative.Class)
			class = knative.Class
		}
	}
	return class
}

func (s brokerSet) translateTrigger(o *object, nodes knative.Nodes, r *report) (routes.Trigger, bool) {
	brokerName := text(o.root, "spec", "broker")
	brokerID := o.namespace + "/" + brokerName
	if ref := child(o.root, "spec", "brokerRef"); text(ref, "name") != "" {
		brokerID = cmp.Or(text(ref, "namespace"), o.namespace) + "/" + text(ref, "name")
	}
	if class, exists := s.classes[brokerID]; exists && class != knative.Class {
		o.refuseRepeatedKeys()
		o.warn("spec.broker", "skipped: its Broker's class is %q, not %s", class, knative.Class)
		return routes.Trigger{}, false
	}

	var trigger knative.Trigger
	trigger.Metadata, trigger.Spec = decodeObject[knative.TriggerSpec](o)
	warnAboutMetadata(o)
	resolved := knative.Resolved{
		Subscriber:     s.resolve(o, knative.SubscriberField, &trigger.Spec.Subscriber),
		DeadLetterSink: s.sink(o, trigger.Spec.Delivery),
	}
	parent := s.parents[brokerID]
	if parent == nil {
		if brokerName != "" && !r.incomplete {
			o.fail("spec.broker", "the manifests have no Broker %s%s", brokerID, s.suggest(o.namespace, brokerName))
		}
		// Everything but the states that it needs can be checked without the Broker.
		parent = &knative.Parent{Broker: routes.Broker{Options: routes.DefaultOptions()}}
		delete(trigger.Metadata.Annotations, knative.Domain+"/needs")
	}
	translated, errs := knative.TranslateTrigger(&trigger, parent, resolved, nodes)
	o.failAll(errs)
	warnAboutFilter(o, translated.Filter)
	return translated, true
}

// suggest offers a Broker with a similar name, or the same name in another namespace.
func (s brokerSet) suggest(namespace, name string) string {
	if len(s.classes) > knative.MaxCandidates {
		return ""
	}
	var neighbours []string
	for _, id := range slices.Sorted(maps.Keys(s.classes)) {
		switch otherNamespace, otherName, _ := strings.Cut(id, "/"); {
		case otherNamespace == namespace:
			neighbours = append(neighbours, otherName)
		case otherName == name:
			return "; there is one of that name in namespace " + otherNamespace
		}
	}
	return knative.DidYouMean(name, neighbours...)
}
