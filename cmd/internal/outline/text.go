package outline

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"databelt.dev/databelt/internal/filter"
)

// maxSuccessors is the most that the text lists for one Trigger. JSON has them all.
const maxSuccessors = 20

// String returns the outline for a terminal.
func (o *Outline) String() string {
	var out page
	for _, broker := range o.Brokers {
		out.broker(broker)
		out.line("")
	}
	out.topology(o.Topology)
	return out.String()
}

type page struct{ strings.Builder }

// line escapes whatever a terminal would act on.
func (p *page) line(format string, args ...any) {
	for _, r := range fmt.Sprintf(format, args...) {
		if unicode.IsPrint(r) {
			p.WriteRune(r)
		} else {
			p.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	p.WriteByte('\n')
}

func (p *page) row(label string, values ...string) {
	if text := strings.Join(values, ", "); text != "" {
		p.line("    %-9s %s", label, text)
	}
}

func (p *page) broker(b *Broker) {
	token := ""
	if b.RequiresToken {
		token = ", token required"
	}
	p.line("Broker %s/%s (%s%s)", b.Namespace, b.Name, count(len(b.Triggers), "Trigger"), token)
	if len(b.States) > 0 {
		p.line("  Named states: %s", strings.Join(pairs(b.States, "%s on %s"), ", "))
	}
	for _, trigger := range b.Triggers {
		p.line("")
		p.trigger(trigger)
	}
	for i, group := range b.FusionGroups {
		if i == 0 {
			p.line("")
		}
		condition := ""
		if group.IfRuntime != "" {
			condition = " (if the subscriber is a Databelt runtime: " + group.IfRuntime + ")"
		}
		p.line("  Fusion group %s: %s%s", group.Name, strings.Join(group.Triggers, ", "), condition)
	}
}

func (p *page) trigger(t Trigger) {
	p.line("  Trigger %s", t.Name)
	if takes := describeFilter(t.Filter); takes != "" || len(t.Join) > 0 {
		p.row("takes", takes)
	} else {
		p.row("takes", "every event")
	}
	p.row("joins", t.Join...)
	p.row("needs", t.Needs...)
	switch {
	case len(t.Replicas) > 0:
		p.row("replicas", pairs(t.Replicas, "%[2]s on %[1]s")...)
	case t.Node != "":
		p.row("calls", t.Subscriber+" on "+t.Node)
	default:
		p.row("calls", t.Subscriber)
	}
	p.row("priority", t.Priority)
	p.row("queue", t.Queue)
	p.row("max-age", t.MaxAge)
	p.row("emits", t.Emits...)
	for _, successor := range t.Successors[:min(len(t.Successors), maxSuccessors)] {
		if successor.NotFused == "" {
			p.row("then", successor.Name+", in the same fusion group")
		} else {
			p.row("then", successor.Name+", not fused: "+successor.NotFused)
		}
	}
	if more := len(t.Successors) - maxSuccessors; more > 0 {
		p.row("then", fmt.Sprintf("%d more, which --json lists", more))
	}
	if len(t.Untaken) > 0 {
		p.row("note", "no Trigger takes "+strings.Join(t.Untaken, ", "))
	}
}

func (p *page) topology(t Topology) {
	if !t.Declared {
		p.line("No Topology: there is one node, and every node name means that node.")
		return
	}
	var details []string
	for _, nodeType := range slices.Sorted(maps.Keys(t.Types)) {
		details = append(details, fmt.Sprintf("%d %s", t.Types[nodeType], nodeType))
	}
	if t.DialOut > 0 {
		details = append(details, fmt.Sprintf("%d dialling out", t.DialOut))
	}
	if t.Relays > 0 {
		details = append(details, fmt.Sprintf("%d only relaying", t.Relays))
	}
	nodes := count(t.Nodes, "node")
	if len(details) > 0 {
		nodes += " (" + strings.Join(details, ", ") + ")"
	}
	links := count(t.Links, "link")
	if t.Satellites > 0 {
		links += ", and the links of " + count(t.Satellites, "satellite") + " in orbit"
	}
	p.line("Topology: %s, %s", nodes, links)
}

func describeFilter(spec filter.Spec) string {
	if len(spec.Filters) > 0 {
		return describeEach(spec.Filters, " and ")
	}
	var terms []string
	for _, name := range slices.Sorted(maps.Keys(spec.Attributes)) {
		if value := spec.Attributes[name]; value == "" {
			terms = append(terms, "any "+name)
		} else {
			terms = append(terms, name+" = "+value)
		}
	}
	return strings.Join(terms, " and ")
}

func describeEach(expressions []filter.Expression, conjunction string) string {
	var terms []string
	for _, e := range expressions {
		term := describeExpression(e)
		if len(expressions) > 1 && (e.CESQL != "" || len(e.Exact)+len(e.Prefix)+len(e.Suffix)+len(e.All)+len(e.Any) > 1) {
			term = "(" + term + ")"
		}
		terms = append(terms, term)
	}
	return strings.Join(terms, conjunction)
}

func describeExpression(e filter.Expression) string {
	switch {
	case e.Not != nil:
		return "not (" + describeExpression(*e.Not) + ")"
	case e.CESQL != "":
		return strings.ReplaceAll(strings.TrimSpace(e.CESQL), "\n", " ")
	// A list of one stands for its entry, whose own operators need the brackets.
	case len(e.All)+len(e.Any) == 1:
		return "(" + describeExpression(slices.Concat(e.All, e.Any)[0]) + ")"
	case len(e.All) > 0:
		return describeEach(e.All, " and ")
	case len(e.Any) > 0:
		return describeEach(e.Any, " or ")
	}
	return strings.Join(slices.Concat(pairs(e.Exact, "%s = %s"), pairs(e.Prefix, "%s starts with %s"), pairs(e.Suffix, "%s ends with %s")), " and ")
}

// pairs formats each key and value, in the order of the keys.
func pairs(values map[string]string, format string) []string {
	var formatted []string
	for _, key := range slices.Sorted(maps.Keys(values)) {
		formatted = append(formatted, fmt.Sprintf(format, key, values[key]))
	}
	return formatted
}

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
