package knative

import (
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/testkit/testenv"
)

type schema struct {
	Type       string
	Format     string
	Properties map[string]*schema
	Items      *schema
	Open       bool `yaml:"x-kubernetes-preserve-unknown-fields"`
}

// Knative's CRDs let these through without listing them.
var unlistedFields = []string{"timeout", "retryAfterMax", "format"}

func TestTypesMatchKnativesCRDs(t *testing.T) {
	for file, spec := range map[string]reflect.Type{"broker.yaml": reflect.TypeFor[BrokerSpec](), "trigger.yaml": reflect.TypeFor[TriggerSpec]()} {
		data, err := os.ReadFile(testenv.Data(t, "conformance", "knative-crds", file))
		if err != nil {
			t.Fatal(err)
		}
		var crd struct {
			Spec struct {
				Group    string
				Versions []struct {
					Name   string
					Schema map[string]schema
				}
			}
		}
		if err := yaml.Unmarshal(data, &crd); err != nil {
			t.Fatal(err)
		}
		version := crd.Spec.Versions[0]
		if got := crd.Spec.Group + "/" + version.Name; got != APIVersion {
			t.Errorf("%s serves %s", file, got)
		}
		compareSchema(t, file+" spec", version.Schema["openAPIV3Schema"].Properties["spec"], spec)
	}
}

func compareSchema(t *testing.T, path string, s *schema, goType reflect.Type) {
	if goType.Kind() == reflect.Pointer {
		goType = goType.Elem()
	}
	want := map[reflect.Kind]string{
		reflect.String: "string", reflect.Int32: "integer int32", reflect.Slice: "array", reflect.Map: "object", reflect.Struct: "object",
	}[goType.Kind()]
	if got := strings.TrimSpace(s.Type + " " + s.Format); got != want {
		t.Errorf("%s is %s in the CRD, and %s here", path, got, goType)
		return
	}
	if goType.Kind() == reflect.Slice {
		compareSchema(t, path+"[]", s.Items, goType.Elem())
	}
	if goType.Kind() != reflect.Struct || s.Open && s.Properties == nil {
		return
	}
	for field := range goType.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		if property := s.Properties[name]; property != nil {
			compareSchema(t, path+"."+name, property, field.Type)
			delete(s.Properties, name)
		} else if !s.Open || !slices.Contains(unlistedFields, name) {
			t.Errorf("%s.%s is not in the CRD", path, name)
		}
	}
	for name := range s.Properties {
		t.Errorf("%s.%s is only in the CRD", path, name)
	}
}

func TestManualListsEveryAnnotation(t *testing.T) {
	manual, err := os.ReadFile(testenv.Root() + "/docs/manifests.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, a := range annotations {
		if !strings.Contains(string(manual), "| `"+a.name+"` |") {
			t.Errorf("docs/manifests.md has no row for %s", a.name)
		}
	}
}
