package manifest

import (
	"cmp"
	"fmt"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/knative"
)

// object is one Kubernetes object in a file.
type object struct {
	path                  string
	root                  *yaml.Node
	kind, namespace, name string
	report                *report
	fields                fieldNames
	// refused holds the fields that could not be decoded. Later checks find them
	// empty, and are not heard about them again.
	refused map[string]bool
}

// envelope is an object with a spec of type Spec.
type envelope[Spec any] struct {
	APIVersion ignored  `json:"apiVersion"`
	Kind       ignored  `json:"kind"`
	Metadata   metadata `json:"metadata"`
	Spec       Spec     `json:"spec"`
	Status     ignored  `json:"status"`
}

// metadata has every field of Kubernetes' ObjectMeta.
type metadata struct {
	Name        string            `json:"name"`
	Namespace   string            `json:"namespace"`
	Annotations map[string]string `json:"annotations"`

	Labels                     ignored `json:"labels"`
	GenerateName               ignored `json:"generateName"`
	SelfLink                   ignored `json:"selfLink"`
	UID                        ignored `json:"uid"`
	ResourceVersion            ignored `json:"resourceVersion"`
	Generation                 ignored `json:"generation"`
	CreationTimestamp          ignored `json:"creationTimestamp"`
	DeletionTimestamp          ignored `json:"deletionTimestamp"`
	DeletionGracePeriodSeconds ignored `json:"deletionGracePeriodSeconds"`
	OwnerReferences            ignored `json:"ownerReferences"`
	Finalizers                 ignored `json:"finalizers"`
	ManagedFields              ignored `json:"managedFields"`
}

func decodeObject[Spec any](o *object) (knative.Metadata, Spec) {
	var decoded envelope[Spec]
	o.decode(o.root, "", reflect.ValueOf(&decoded).Elem())
	return knative.Metadata{Namespace: o.namespace, Name: o.name, Annotations: decoded.Metadata.Annotations}, decoded.Spec
}

func (o *object) id() string { return o.namespace + "/" + o.name }

func (o *object) title() string {
	kind := cmp.Or(o.kind, "object")
	switch {
	case o.name == "":
		return kind
	case o.kind == brokerKind || o.kind == triggerKind:
		return kind + " " + o.id()
	}
	return kind + " " + o.name
}

func (o *object) position() string { return position(o.path, o.root.Line) }

// refuse records that a node could not be decoded.
func (o *object) refuse(node *yaml.Node, field, format string, args ...any) {
	if o.refused == nil {
		o.refused = map[string]bool{}
	}
	if !o.report.errors.full() {
		o.refused[field] = true
	}
	o.report.errors.add(o.path, node.Line, o.title(), field, fmt.Sprintf(format, args...))
}

// fail records an error in a field.
func (o *object) fail(field, format string, args ...any) {
	for outer := field; outer != ""; outer = outer[:max(strings.LastIndexAny(outer, ".["), 0)] {
		if len(outer) <= maxPartLength && o.refused[outer] {
			return
		}
	}
	o.note(&o.report.errors, field, format, args...)
}

func (o *object) check(field string, err error) {
	if err != nil {
		o.fail(field, "%v", err)
	}
}

func (o *object) failAll(errs []knative.FieldError) {
	for _, err := range errs {
		o.fail(err.Field, "%s", err.Reason)
	}
}

func (o *object) warn(field, format string, args ...any) {
	o.note(&o.report.warnings, field, format, args...)
}

func (o *object) note(list *findings, field, format string, args ...any) {
	line := 0
	if !list.full() {
		line = lineOf(o.root, field)
	}
	list.add(o.path, line, o.title(), field, fmt.Sprintf(format, args...))
}
