package cesql

import (
	"errors"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"go.yaml.in/yaml/v3"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/testenv"
)

type kitCase struct {
	Name, Expression string
	Result           yaml.Node
	Error            ErrorKind
	Event            map[string]yaml.Node
	Overrides        map[string]yaml.Node `yaml:"eventOverrides"`
}

// TestKit runs the CloudEvents project's test kit for CESQL.
func TestKit(t *testing.T) {
	paths, err := filepath.Glob(filepath.Join(testenv.Data(t, "conformance", "cesql-tck"), "*.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	count := 0
	for _, path := range paths {
		text, err := os.ReadFile(path)
		var file struct{ Tests []kitCase }
		if err = errors.Join(err, yaml.Unmarshal(text, &file)); err != nil {
			t.Fatal(err)
		}
		count += len(file.Tests)
		for _, c := range file.Tests {
			t.Run(filepath.Base(path)+"/"+c.Name, c.run)
		}
	}
	if count != 275 {
		t.Errorf("found %d cases, want 275", count)
	}
}

func (c kitCase) run(t *testing.T) {
	attributes := event.Attributes{event.Text("specversion", "1.0"), event.Text("id", "1"), event.Text("source", "/s"), event.Text("type", "t")}
	given := c.Overrides
	if c.Event != nil {
		attributes, given = nil, c.Event
	}
	kinds := map[string]event.Kind{"!!int": event.Integer, "!!bool": event.Boolean}
	for name, scalar := range given {
		attributes = attributes.With(event.Attribute{Name: name, Value: scalar.Value, Kind: kinds[scalar.Tag]})
	}
	got, kind := evaluate(c.Expression, attributes)
	if kind != c.Error {
		t.Errorf("%s: got the error %q, want %q", c.Expression, kind, c.Error)
	}
	if c.Error == ParseError || c.Result.IsZero() {
		return
	}
	var want any = c.Result.Value
	var err error
	switch c.Result.Tag {
	case "!!int":
		var number int
		number, err = strconv.Atoi(c.Result.Value)
		want = int32(number)
	case "!!bool":
		want, err = strconv.ParseBool(c.Result.Value)
	}
	if err != nil || got != want {
		t.Errorf("%s: got %#v, want %#v (%v)", c.Expression, got, want, err)
	}
}

func evaluate(source string, attributes event.Attributes) (result any, kind ErrorKind) {
	expression, err := Parse(source)
	if err == nil {
		result, err = expression.Evaluate(attributes)
	}
	if failure, ok := errors.AsType[*Error](err); ok {
		kind = failure.Kind
	}
	return result, kind
}
