// Package knative translates Knative's Brokers and Triggers into routes, one
// object at a time and with no I/O, so that manifest files and the controller
// give the same result and a bad Trigger disturbs no other.
package knative

import (
	"errors"
	"fmt"

	"databelt.dev/databelt/internal/filter"
)

const (
	// Group is the API group of Brokers and Triggers.
	Group = "eventing.knative.dev"
	// APIVersion is the one version of them that exists.
	APIVersion = Group + "/v1"
	// ClassAnnotation selects a Broker's implementation.
	ClassAnnotation = Group + "/broker.class"
	// Class is our value of ClassAnnotation.
	Class = "Databelt"
	// Domain is our API group, and the prefix of our annotations.
	Domain = "databelt.dev"
)

// Metadata is the part of an object's metadata that affects routes.
type Metadata struct {
	Namespace   string            `json:"namespace,omitempty"`
	Name        string            `json:"name,omitempty"`
	Annotations map[string]string `json:"annotations,omitempty"`
}

// Broker is a Knative Broker.
type Broker struct {
	Metadata Metadata   `json:"metadata"`
	Spec     BrokerSpec `json:"spec"`
}

// BrokerSpec is a Broker's spec.
type BrokerSpec struct {
	// Config is ignored: Knative's webhook fills it with another class's default.
	Config   *Reference `json:"config,omitempty"`
	Delivery *Delivery  `json:"delivery,omitempty"`
}

// Trigger is a Knative Trigger.
type Trigger struct {
	Metadata Metadata    `json:"metadata"`
	Spec     TriggerSpec `json:"spec"`
}

// TriggerSpec is a Trigger's spec.
type TriggerSpec struct {
	Broker     string              `json:"broker,omitempty"`
	BrokerRef  *Reference          `json:"brokerRef,omitempty"`
	Filter     *AttributeFilter    `json:"filter,omitempty"`
	Filters    []filter.Expression `json:"filters,omitempty"`
	Subscriber Destination         `json:"subscriber"`
	Delivery   *Delivery           `json:"delivery,omitempty"`
}

// AttributeFilter is a Trigger's spec.filter.
type AttributeFilter struct {
	Attributes map[string]string `json:"attributes,omitempty"`
}

// Delivery is the spec.delivery of either kind.
type Delivery struct {
	DeadLetterSink *Destination `json:"deadLetterSink,omitempty"`
	Retry          *int32       `json:"retry,omitempty"`
	BackoffPolicy  *string      `json:"backoffPolicy,omitempty"`
	BackoffDelay   *string      `json:"backoffDelay,omitempty"`
	Timeout        *string      `json:"timeout,omitempty"`
	RetryAfterMax  *string      `json:"retryAfterMax,omitempty"`
	Format         *string      `json:"format,omitempty"`
}

// Destination is a URL, an object that has one, or a path relative to that object's.
type Destination struct {
	Ref      *Reference `json:"ref,omitempty"`
	URI      string     `json:"uri,omitempty"`
	CACerts  string     `json:"CACerts,omitempty"`
	Audience string     `json:"audience,omitempty"`
}

// Reference is Knative's KReference.
type Reference struct {
	APIVersion string `json:"apiVersion,omitempty"`
	Kind       string `json:"kind,omitempty"`
	Name       string `json:"name,omitempty"`
	Namespace  string `json:"namespace,omitempty"`
}

// FieldError is a fault in one field of an object.
type FieldError struct {
	// Field is a path such as spec.filters[0].exact or metadata.annotations[databelt.dev/slo].
	Field  string
	Reason string
}

func (e FieldError) Error() string { return e.Field + ": " + e.Reason }

type fieldErrors []FieldError

func (e *fieldErrors) add(field, format string, args ...any) {
	*e = append(*e, FieldError{field, fmt.Sprintf(format, args...)})
}

// check records err, if there is one.
func (e *fieldErrors) check(field string, err error) {
	var several entryErrors
	if errors.As(err, &several) {
		for _, err := range several {
			e.check(field, err)
		}
	} else if err != nil {
		e.add(field, "%v", err)
	}
}

// AnnotationField returns the field path of an annotation.
func AnnotationField(key string) string { return "metadata.annotations[" + key + "]" }
