package manifest

import (
	"strings"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/knative"
)

// warnAboutMetadata finds options that are written where they have no effect.
func warnAboutMetadata(o *object) {
	for key := range entries(child(o.root, "metadata", "labels")) {
		if strings.HasPrefix(key.Value, knative.Domain+"/") || key.Value == knative.ClassAnnotation {
			o.warn("metadata.labels["+key.Value+"]", "ignored, because it is a label; move it to metadata.annotations")
		}
	}
	for key := range entries(child(o.root, "metadata", "annotations")) {
		if meant, found := knative.MeantAnnotation(key.Value); found {
			o.warn(knative.AnnotationField(key.Value), "ignored; did you mean %q?", meant)
		}
	}
}

// warnAboutFilter finds valid filters that do not do what they seem to.
func warnAboutFilter(o *object, spec filter.Spec) {
	if len(spec.Filters) > 0 && len(spec.Attributes) > 0 {
		o.warn("spec.filter", "ignored, because spec.filters replaces it")
	}
	compiled, err := filter.Compile(spec)
	if err != nil {
		return // The translation has reported it.
	}
	for _, doubt := range compiled.Doubts() {
		o.warn("spec."+doubt.Path, "%s", doubt.Reason)
	}
}
