package outline

import (
	"fmt"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/routes"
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
