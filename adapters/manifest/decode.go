package manifest

import (
	"encoding"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/knative"
)

// ignored is the type of a field that may hold anything and affects nothing.
type ignored struct{}

// decode fills target from a node, by the json tags of its fields. The YAML
// library's own decoder gives neither a field's path nor a suggestion, and
// compares keys in quadratic time.
func (o *object) decode(node *yaml.Node, field string, target reflect.Value) {
	if node.Tag == nullTag || target.Type() == reflect.TypeFor[ignored]() {
		return
	}
	if target.Kind() == reflect.Pointer {
		target.Set(reflect.New(target.Type().Elem()))
		target = target.Elem()
	}
	_, isText := target.Addr().Interface().(encoding.TextUnmarshaler)
	want := yaml.ScalarNode
	switch kind := target.Kind(); {
	case isText:
	case kind == reflect.Struct, kind == reflect.Map:
		want = yaml.MappingNode
	case kind == reflect.Slice:
		want = yaml.SequenceNode
	}
	switch {
	case node.Kind != want:
		o.refuse(node, field, "expected %s, found %s", shapes[want], shapes[node.Kind])
	case want == yaml.ScalarNode:
		if err := setScalar(target, node.Value); err != nil {
			o.refuse(node, field, "%v", err)
		}
	case want == yaml.SequenceNode:
		target.Set(reflect.MakeSlice(target.Type(), len(node.Content), len(node.Content)))
		for i, item := range node.Content {
			o.decodeRequired(item, field+"["+strconv.Itoa(i)+"]", target.Index(i))
		}
	case target.Kind() == reflect.Map:
		o.decodeMap(node, field, target)
	default:
		o.decodeStruct(node, field, target)
	}
}

var shapes = map[yaml.Kind]string{
	yaml.ScalarNode:   "a single value",
	yaml.MappingNode:  "a mapping (key: value)",
	yaml.SequenceNode: "a list",
	yaml.AliasNode:    "an alias",
}

// decodeRequired is decode for places where a forgotten value would change the
// meaning, such as a filter that would then match more.
func (o *object) decodeRequired(node *yaml.Node, field string, target reflect.Value) {
	if node.Tag == nullTag {
		o.refuse(node, field, "it has no value")
	}
	o.decode(node, field, target)
}

func (o *object) decodeMap(node *yaml.Node, field string, target reflect.Value) {
	target.Set(reflect.MakeMap(target.Type()))
	o.eachEntry(node, func(key string) string { return field + "[" + key + "]" }, func(key, value *yaml.Node, field string) {
		element := reflect.New(target.Type().Elem()).Elem()
		if value.Kind != yaml.ScalarNode && element.Kind() == reflect.String {
			o.refuse(value, field, "expected text, found %s; %s", shapes[value.Kind], textAdvice(value, field))
			return
		}
		o.decodeRequired(value, field, element)
		target.SetMapIndex(reflect.ValueOf(key.Value), element)
	})
}

// textAdvice says what to write in place of a list or a mapping. Commas make a
// list only in an annotation: a filter would compare them, and pass nothing.
func textAdvice(value *yaml.Node, field string) string {
	switch {
	case value.Kind != yaml.SequenceNode:
		return "write it in quotes"
	case strings.HasPrefix(field, "metadata."):
		return `write it as "a,b"`
	}
	return "to pass any of several values, use spec.filters with an entry for each under any"
}

// synonyms are words for a field that its spelling would not lead to. Latitude
// is nearest to altitude.
var synonyms = map[string]string{"latitude": "lat", "longitude": "lon", "long": "lon", "lng": "lon", "retries": "retry"}

func (o *object) refuseUnknownField(mapping, key *yaml.Node, fieldOf func(key string) string, names []string) {
	word := key.Value
	if synonym := synonyms[strings.ToLower(word)]; slices.Contains(names, synonym) {
		word = synonym
	}
	o.refuse(key, fieldOf(key.Value), "unknown field%s", knative.Choices(word, names...))
	if meant, found := knative.Nearest(word, names...); found && !o.report.errors.full() && child(mapping, meant) == nil {
		o.refused[fieldOf(meant)] = true
	}
}

func (o *object) decodeStruct(node *yaml.Node, field string, target reflect.Value) {
	names := o.fields.of(target.Type())
	fieldOf := func(key string) string { return strings.TrimPrefix(field+"."+key, ".") }
	isFilter := target.Type() == reflect.TypeFor[filter.Expression]()
	refusedBefore := len(o.refused)
	o.eachEntry(node, fieldOf, func(key, value *yaml.Node, field string) {
		switch i := slices.Index(names, key.Value); {
		case i < 0 && strings.ContainsFunc(key.Value, isOddSpace):
			o.refuse(key, field, "%+.80q has a character that only looks like a space; type plain spaces in its place", key.Value)
		case i < 0 && isFilter:
			o.refuse(key, field, "unknown filter dialect%s", knative.Choices(key.Value, names...))
		case i < 0:
			o.refuseUnknownField(node, key, fieldOf, names)
		case isFilter && value.Kind == yaml.ScalarNode && text(value) == "":
			o.refuse(key, field, "it has no value")
		default:
			o.decode(value, field, target.Field(i))
		}
	})
	// What is left of a faulty filter entry would be refused again as empty.
	if isFilter && len(o.refused) > refusedBefore {
		o.refused[field] = true
	}
}

// isOddSpace finds the spaces of text that was copied from a web page or a chat.
func isOddSpace(r rune) bool { return r != ' ' && unicode.Is(unicode.Zs, r) }

// eachEntry visits a mapping's entries, and refuses keys that are repeated.
func (o *object) eachEntry(node *yaml.Node, fieldOf func(key string) string, visit func(key, value *yaml.Node, field string)) {
	lines := map[string]int{}
	for key, value := range entries(node) {
		field := fieldOf(key.Value)
		first, repeated := lines[key.Value]
		switch {
		case key.Kind != yaml.ScalarNode:
			o.refuse(key, field, "a key must be a single value; is this a template that was not rendered?")
		case repeated && field == "kind":
			o.refuse(key, field, "it is also given on line %d; is a --- missing between two objects?", first)
		case repeated:
			o.refuse(key, field, "it is also given on line %d; keep one of them", first)
		default:
			lines[key.Value] = key.Line
			visit(key, value, field)
		}
	}
}

// fieldNames remembers the json names of each struct's fields, in order.
type fieldNames map[reflect.Type][]string

func (f fieldNames) of(structType reflect.Type) []string {
	if f[structType] == nil {
		for field := range structType.Fields() {
			name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
			f[structType] = append(f[structType], name)
		}
	}
	return f[structType]
}

// setScalar takes a value as it is written, so that quotes make no difference.
func setScalar(target reflect.Value, value string) error {
	if custom, ok := target.Addr().Interface().(encoding.TextUnmarshaler); ok {
		return custom.UnmarshalText([]byte(value))
	}
	switch {
	case target.Kind() == reflect.Bool:
		choice, err := knative.Choose(value, "true", "yes", "on", "false", "no", "off")
		if err != nil {
			return fmt.Errorf("%.80q is neither true nor false", value)
		}
		target.SetBool(choice == "true" || choice == "yes" || choice == "on")
	case target.CanInt():
		number, err := strconv.ParseInt(strings.TrimSuffix(value, ".0"), 10, target.Type().Bits())
		if err != nil {
			return fmt.Errorf("%.80q is not a whole number that fits %d bits", value, target.Type().Bits())
		}
		if digits := strings.TrimLeft(value, "+-"); number != 0 && digits[0] == '0' {
			return fmt.Errorf("%.80q has a leading zero, which kubectl reads as octal", value)
		}
		target.SetInt(number)
	case target.CanFloat():
		number, err := strconv.ParseFloat(value, 64)
		if err != nil || math.IsNaN(number) || math.IsInf(number, 0) {
			return fmt.Errorf("%.80q is not a number", value)
		}
		target.SetFloat(number)
	default:
		target.SetString(value)
	}
	return nil
}
