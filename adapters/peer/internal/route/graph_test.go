package route

import (
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/placement"
)

// graphOf makes hosts of a to d, nodes that dial out of p and q, and nodes with no process of x and y.
func graphOf(t *testing.T, nodes string, links ...placement.Link) *Graph {
	t.Helper()
	topology := placement.Topology{Links: links}
	for name := range strings.SplitSeq(nodes, "") {
		n := placement.Node{Name: name, DialOut: name == "p" || name == "q"}
		if name <= "d" {
			n.Address = "http://" + name
		}
		topology.Nodes = append(topology.Nodes, n)
	}
	snapshot, err := placement.Identify(topology, time.Unix(0, 0))
	if err != nil {
		t.Fatal(err)
	}
	return NewGraph(snapshot)
}

// linksOf reads "ab" as a link, and "ab>" as one that is one-way.
func linksOf(text string) (links []placement.Link) {
	for word := range strings.FieldsSeq(text) {
		links = append(links, placement.Link{From: word[:1], To: word[1:2], OneWay: len(word) > 2, Latency: ms, Bandwidth: 8e6})
	}
	return links
}

func TestRoutesOfAGraph(t *testing.T) {
	for _, c := range []struct{ name, nodes, links, ends, want string }{
		{"no links", "abc", "", "ac", "ac"},
		{"a line", "abcd", "ab bc cd", "da", "dcba"},
		{"apart", "abcd", "ab cd", "ad", ""},
		{"nodes with no process are crossed", "abxy", "ax xy yb", "ab", "ab"},
		{"a host beyond them relays", "abcx", "ax xb bc", "ac", "abc"},
		{"one-way links are followed", "abc", "ab> bc> ca>", "ba", "bca"},
		{"and taken backwards if nothing else leads there", "abc", "ab> bc>", "ca", "cba"},
		{"to one that dials out", "abp", "ab bp", "ap", "abp"},
		{"two that dial out meet at a host", "apq", "", "pq", "paq"},
		{"even if they have a link", "apq", "pq pa aq", "pq", "paq"},
		{"and not without one", "pq", "pq", "pq", ""},
	} {
		from, to := c.ends[:1], c.ends[1:]
		if got := spell(Best(from, to, Large, graphOf(t, c.nodes, linksOf(c.links)...).Toward(from, to))); got != c.want {
			t.Errorf("%s: %q, want %q", c.name, got, c.want)
		}
	}
}

func TestAHopSumsUpTheLinksThatItCrosses(t *testing.T) {
	links := linksOf("ax xp")
	links[1].Bandwidth = 8e3
	g := graphOf(t, "apx", links...)
	there, back := g.Links("a")["p"], g.Links("p")["a"]
	if len(there) != 1 || there[0] != (Link{Hop: Hop{From: "a", To: "p", Rate: 1e3, Latency: 2 * ms}}) || len(back) != 1 || back[0].Address != "http://a" {
		t.Errorf("there %+v, back %+v", there, back)
	}
}

func TestParallelLinksHaveTheSameKeysAtBothEnds(t *testing.T) {
	links := linksOf("ab ba")
	links[1].FromAddress, links[1].Bandwidth = "http://b-radio", 80e6
	g := graphOf(t, "ab", links...)
	there, back := g.Links("a")["b"], g.Links("b")["a"]
	if len(there) != 2 || len(back) != 2 {
		t.Fatalf("there %+v, back %+v", there, back)
	}
	if there[0].Address != "http://b-radio" || there[1].Address != "http://b" || back[0].Address != "http://a" ||
		there[0].Key == there[1].Key || there[0].Key != back[0].Key || there[1].Key != back[1].Key {
		t.Errorf("there %+v, back %+v", there, back)
	}
}
