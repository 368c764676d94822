package outline

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

func TestFiltersReadUnambiguously(t *testing.T) {
	a, b := filter.Expression{Exact: map[string]string{"a": "1"}}, filter.Expression{Suffix: map[string]string{"b": "2"}}
	either := filter.Expression{Any: []filter.Expression{a, b}}
	for want, spec := range map[string]filter.Spec{
		"any a and b = 2":                          {Attributes: map[string]string{"a": "", "b": "2"}},
		"(a = 1 or b ends with 2) and (x OR y)":    {Filters: []filter.Expression{either, {CESQL: "x OR\ny\n"}}},
		"(a = 1 or b ends with 2) and not (a = 1)": {Filters: []filter.Expression{{All: []filter.Expression{either}}, {Not: &a}}},
	} {
		if got := describeFilter(spec); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestTextIsShortAndSafeToPrint(t *testing.T) {
	doc := &routes.Document{Brokers: []routes.Broker{{Name: "b"}}}
	for i := range maxSuccessors + 3 {
		doc.Triggers = append(doc.Triggers, routes.Trigger{
			Name: fmt.Sprint("t", i), Broker: "b", Subscriber: routes.Destination{URL: "http://me:hunter2@host"},
			Filter: filter.Spec{Attributes: map[string]string{"subject": "\x1b[2J"}}, Options: routes.Options{Emits: []string{"x"}},
		})
	}
	described, err := Of(doc)
	if err != nil {
		t.Fatal(err)
	}
	text := described.String()
	if strings.Contains(text, "hunter2") || strings.Contains(text, "\x1b") || !strings.Contains(text, "3 more") || !strings.Contains(text, "No Topology") {
		t.Error(text)
	}
}

func TestTrafficOptionsAndDialOutNodesAreShown(t *testing.T) {
	described, err := Of(&routes.Document{
		Brokers:  []routes.Broker{{Name: "b"}},
		Triggers: []routes.Trigger{{Name: "t", Broker: "b", Options: routes.Options{Priority: peering.Urgent, NewestFirst: true, MaxAge: 30 * time.Second}}},
		Topology: placement.Topology{Nodes: []placement.Node{{Name: "site", DialOut: true}, {Name: "cloud", Address: "http://c"}, {Name: "relay"}}},
	})
	if err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"priority  urgent\n", "queue     newest-first\n", "max-age   30s\n", "3 nodes (1 dialling out, 1 only relaying)"} {
		if text := described.String(); !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
}
