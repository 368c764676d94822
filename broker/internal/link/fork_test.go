package link

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"databelt.dev/databelt/placement"
)

// network makes a snapshot of links such as "a-b 8". Nodes whose names start with a capital run nothing.
func network(t interface{ Fatal(...any) }, links ...string) *placement.Snapshot {
	var topology placement.Topology
	for _, text := range links {
		ends, rate, _ := strings.Cut(text, " ")
		from, to, _ := strings.Cut(ends, "-")
		mbps, _ := strconv.ParseFloat(rate, 64)
		topology.Links = append(topology.Links, placement.Link{From: from, To: to, Latency: time.Millisecond, Bandwidth: mbps * 1e6})
		for _, name := range []string{from, to} {
			if !slices.ContainsFunc(topology.Nodes, func(n placement.Node) bool { return n.Name == name }) {
				topology.Nodes = append(topology.Nodes, placement.Node{Name: name, DialOut: name == strings.ToLower(name)})
			}
		}
	}
	snapshot, err := placement.Identify(topology, time.Time{})
	if err != nil {
		t.Fatal(err)
	}
	return snapshot
}

func TestWhereAPayloadForSeveralNodesIsStored(t *testing.T) {
	for name, c := range map[string]struct {
		links []string
		// forks is by target. The source is s.
		forks map[string]string
	}{
		"neighbours":                 {[]string{"s-a 1", "s-b 1"}, map[string]string{"a": "", "b": ""}},
		"one node behind a relay":    {[]string{"s-r 1", "r-a 1", "s-b 1"}, map[string]string{"a": "", "b": ""}},
		"two behind a relay":         {[]string{"s-r 1", "r-a 1", "r-b 1"}, map[string]string{"a": "r", "b": "r"}},
		"one behind the other":       {[]string{"s-a 1", "a-b 1"}, map[string]string{"a": "", "b": "a"}},
		"the last shared relay":      {[]string{"s-r 1", "r-q 1", "q-a 1", "q-b 1", "r-c 1"}, map[string]string{"a": "q", "b": "q", "c": "r"}},
		"a fast network beyond":      {[]string{"s-H 1", "H-a 9", "H-b 9", "H-c 9"}, map[string]string{"a": "", "b": "a", "c": "a"}},
		"no faster beyond":           {[]string{"s-H 9", "H-a 9", "H-b 9"}, map[string]string{"a": "", "b": ""}},
		"a relay beyond the parting": {[]string{"s-H 1", "H-b 9", "H-z 9", "z-a 9", "z-c 9"}, map[string]string{"a": "z", "b": "", "c": "z"}},
	} {
		for target, want := range c.forks {
			if got := Fork(network(t, c.links...), "s", target, slices.Collect(maps.Keys(c.forks)), 1<<20); got != want {
				t.Errorf("%s: the fork for %s is %q, want %q", name, target, got, want)
			}
		}
	}
}

func TestForksLeadBackToTheSource(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		names := append([]string{"s"}, rapid.Permutation([]string{"a", "b", "c", "d", "e", "X", "Y", "Z"}).Draw(t, "nodes")...)
		var links []string
		for i := 1; i < len(names); i++ {
			for range rapid.IntRange(1, 2).Draw(t, "links") {
				links = append(links, fmt.Sprint(names[rapid.IntRange(0, i-1).Draw(t, "to")], "-", names[i], " ", 1<<rapid.IntRange(0, 4).Draw(t, "rate")))
			}
		}
		snapshot, targets := network(t, links...), []string{"a", "b", "c", "d"}
		for _, node := range targets {
			for chain := []string{}; node != ""; node = Fork(snapshot, "s", node, targets, 1<<20) {
				if slices.Contains(chain, node) {
					t.Fatalf("the forks go round %v in %v", chain, links)
				}
				chain = append(chain, node)
			}
		}
	})
}
