package admit

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/url"

	corev1 "k8s.io/api/core/v1"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
)

// resolve returns the zero Destination after errors.
func (p *planner) resolve(d *knative.Destination, field, namespace string) (routes.Destination, []knative.FieldError) {
	var advertised string
	resolved, errs := d.Resolve(field, namespace, func(ref knative.Reference) (address *url.URL, err error) {
		address, advertised, err = p.Cluster.Address(ref, d.CACerts != "")
		return address, err
	})
	if len(errs) > 0 {
		return routes.Destination{}, errs
	}
	resolved.CACerts = cmp.Or(resolved.CACerts, advertised)
	return resolved, nil
}

// resolveSink returns the object's own dead-letter sink, and reports on it. A
// Trigger with none shows its Broker's.
func (p *planner) resolveSink(v, broker *verdict) (*routes.Destination, []knative.FieldError) {
	own := v.object.spec.Delivery.Sink()
	if own != nil {
		sink, errs := p.resolve(own, knative.DeadLetterSinkField, v.object.Namespace)
		v.find(deadLetterSinkResolved, "DeadLetterSinkNotResolved", errs)
		v.status.DeadLetterSinkURI, v.status.DeadLetterSinkCACerts = sink.URL, sink.CACerts
		return &sink, errs
	}
	found := holds(deadLetterSinkResolved)
	if broker == nil || broker.object.spec.Delivery.Sink() == nil {
		found.Reason, found.Message = "DeadLetterSinkNotConfigured", "Events that cannot be delivered are kept as dead letters on their node."
	} else {
		found, _ = broker.finding(deadLetterSinkResolved)
		v.status.DeadLetterSinkURI, v.status.DeadLetterSinkCACerts = broker.status.DeadLetterSinkURI, broker.status.DeadLetterSinkCACerts
	}
	v.findings = append(v.findings, found)
	return nil, nil
}

// findDependency follows the Ready of the object that a Trigger names. As in
// Knative's own Brokers, it affects the status and not delivery.
func (p *planner) findDependency(o *Object) finding {
	text, given := o.Annotations[dependencyAnnotation]
	if !given {
		return holds(dependencyReady)
	}
	var ref knative.Reference
	err := json.Unmarshal([]byte(text), &ref)
	if ref.Namespace = cmp.Or(ref.Namespace, o.Namespace); err != nil || ref.APIVersion == "" || ref.Kind == "" || ref.Name == "" || ref.Namespace != o.Namespace {
		return fails(dependencyReady, "InvalidDependency", knative.AnnotationField(dependencyAnnotation)+
			": it must be JSON with the apiVersion, kind and name of an object in the Trigger's namespace")
	}
	ready, err := p.Cluster.Readiness(ref)
	switch {
	case err != nil:
		return fails(dependencyReady, "DependencyNotFound", err.Error())
	case ready.IsTrue():
		return holds(dependencyReady)
	case ready.IsFalse():
		return fails(dependencyReady, "DependencyNotReady", fmt.Sprintf("%s %s is not ready: %s", ref.Kind, ref.Name, cmp.Or(ready.Message, ready.Reason)))
	}
	return finding{Type: dependencyReady, Status: corev1.ConditionUnknown, Reason: "DependencyUnknown", Message: fmt.Sprintf("%s %s has not said whether it is ready.", ref.Kind, ref.Name)}
}
