package admit

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"maps"

	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	duckv1 "knative.dev/pkg/apis/duck/v1"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/knative"
)

// Kind is Broker or Trigger.
type Kind string

// The kinds.
const (
	Broker  Kind = "Broker"
	Trigger Kind = "Trigger"
)

// Key names an Object.
type Key struct {
	Kind            Kind
	Namespace, Name string
}

// Object is a Broker or a Trigger as the API server has it. It is not changed once read.
type Object struct {
	metav1.ObjectMeta
	Kind   Kind
	Status Status

	// spec serves both kinds: a Broker has only the delivery.
	spec knative.TriggerSpec
	// unreadable is set if the spec has values of the wrong type, which the CRDs let through in places.
	unreadable []knative.FieldError
	// broker is a Trigger's Broker, known even if the rest is unreadable.
	broker Key
}

// Status is the status of either kind.
type Status struct {
	duckv1.Status         `json:",inline"`
	Address               *Address `json:"address,omitempty"`
	SubscriberURI         string   `json:"subscriberUri,omitempty"`
	SubscriberCACerts     string   `json:"subscriberCACerts,omitempty"`
	DeadLetterSinkURI     string   `json:"deadLetterSinkUri,omitempty"`
	DeadLetterSinkCACerts string   `json:"deadLetterSinkCACerts,omitempty"`
}

// Address is where a Broker takes events.
type Address struct {
	Name string `json:"name,omitempty"`
	URL  string `json:"url,omitempty"`
}

// Read never fails, so that one odd object cannot stop the watch of all.
func Read(kind Kind, raw *unstructured.Unstructured) *Object {
	o := &Object{Kind: kind, ObjectMeta: metav1.ObjectMeta{
		Namespace: raw.GetNamespace(), Name: raw.GetName(), UID: raw.GetUID(), Annotations: raw.GetAnnotations(),
		ResourceVersion: raw.GetResourceVersion(), Generation: raw.GetGeneration(),
	}}
	delete(o.Annotations, "kubectl.kubernetes.io/last-applied-configuration")
	if convert(raw.Object["status"], &o.Status, false) != nil {
		o.Status = Status{}
	}

	spec, _ := raw.Object["spec"].(map[string]any)
	// A dialect that we do not know must not pass for no condition at all.
	if err := convert(spec["filters"], new([]filter.Expression), true); err != nil {
		o.unreadable = explain("spec.filters", err)
	} else if err := convert(spec, &o.spec, false); err != nil {
		o.unreadable = explain("spec", err)
	}
	text := func(path ...string) string {
		value, _, _ := unstructured.NestedString(spec, path...)
		return value
	}
	o.broker = Key{Broker, cmp.Or(text("brokerRef", "namespace"), o.Namespace), cmp.Or(text("brokerRef", "name"), text("broker"))}
	return o
}

func convert(from, to any, strict bool) error {
	text, err := json.Marshal(from)
	if err != nil {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(text))
	if strict {
		decoder.DisallowUnknownFields()
	}
	return decoder.Decode(to)
}

func explain(field string, err error) []knative.FieldError {
	var mismatch *json.UnmarshalTypeError
	if errors.As(err, &mismatch) {
		return []knative.FieldError{{Field: field + "." + mismatch.Field, Reason: "a value there cannot be a " + mismatch.Value + "; text needs quotes"}}
	}
	return []knative.FieldError{{Field: field, Reason: err.Error() + "; the dialects are exact, prefix, suffix, all, any, not and cesql"}}
}

// Key returns the object's Key.
func (o *Object) Key() Key { return Key{o.Kind, o.Namespace, o.Name} }

// SameIntent reports whether two versions of an object differ in status at most.
func (o *Object) SameIntent(other *Object) bool {
	return o.UID == other.UID && o.Generation == other.Generation && maps.Equal(o.Annotations, other.Annotations)
}

func (o *Object) metadata() knative.Metadata {
	return knative.Metadata{Namespace: o.Namespace, Name: o.Name, Annotations: o.Annotations}
}
