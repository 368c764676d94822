//go:build linux

package hosts

import (
	"fmt"
	"strings"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

func topology(nodes []*node, links []string) string {
	var text strings.Builder
	text.WriteString("---\napiVersion: databelt.dev/v1alpha1\nkind: Topology\nmetadata: {name: test}\nspec:\n  nodes:\n")
	for _, n := range nodes {
		if n.address == "" {
			fmt.Fprintf(&text, "    - {name: %s, dialOut: true}\n", n.Name)
		} else {
			fmt.Fprintf(&text, "    - {name: %s, address: %q}\n", n.Name, n.address)
		}
	}
	if len(links) > 0 {
		fmt.Fprintf(&text, "  links: [{%s}]\n", strings.Join(links, "}, {"))
	}
	return text.String()
}

// declare returns links as a Topology has them, with their true rates and delays.
func declare(links ...*netns.Link) (declared []string) {
	for _, l := range links {
		declared = append(declared, fmt.Sprintf("from: %s, to: %s, latency: %v, bandwidth: %dbps",
			l.Ends[0].Name, l.Ends[1].Name, l.Shape.Delay, l.Shape.Rate))
	}
	return declared
}

// declareWithAddresses is declare for links that join the same two nodes.
func declareWithAddresses(links ...*netns.Link) []string {
	declared := declare(links...)
	for i, l := range links {
		a, b := l.Ends[0], l.Ends[1]
		declared[i] += fmt.Sprintf(", addresses: {%s: %q, %s: %q}", a.Name, urlAt(l.IP(a)), b.Name, urlAt(l.IP(b)))
	}
	return declared
}

// trigger returns a Trigger for a subscriber on its node. Its name is also the type of its events.
func trigger(name string, s *subscriber, options ...string) string {
	return rig.Trigger(name, name, s.url, append(options, "node: "+s.host.Name)...)
}
