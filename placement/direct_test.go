package placement

import (
	"strings"
	"testing"
	"time"
)

func TestDirectRoutesCrossOnlyNodesWithNoProcess(t *testing.T) {
	s := identify(t, Topology{
		Nodes: []Node{{Name: "a", Address: "http://a"}, {Name: "b", DialOut: true}, {Name: "c", Address: "http://c"}, {Name: "d", Address: "http://d"}, {Name: "x"}},
		Links: []Link{
			{From: "a", To: "b", Latency: 1}, {From: "b", To: "c", Latency: 1}, {From: "c", To: "d", Latency: 1},
			{From: "a", To: "x", Latency: 5}, {From: "x", To: "c", Latency: 5},
		},
	}, time.Unix(0, 0))
	// The whole snapshot is asked first and last, as neither may take the other's routes for its own.
	for to, want := range map[string][3]string{"b": {"ab", "ab", "ab"}, "c": {"abc", "axc", "abc"}, "d": {"abcd", "", "abcd"}} {
		for _, size := range []int64{0, 1 << 20} {
			for i, view := range []*Snapshot{s, s.Direct(), s} {
				if r, found := view.Route("a", to, size); strings.Join(r.Path, "") != want[i] || found != (want[i] != "") {
					t.Errorf("view %d, %d bytes to %s: %v, want %q", i, size, to, r.Path, want[i])
				}
			}
		}
	}
}
