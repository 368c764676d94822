package placement

import (
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"gonum.org/v1/gonum/graph/path"
	"gonum.org/v1/gonum/graph/simple"

	"databelt.dev/databelt/internal/testkit/testenv"
)

func benchmarkGraph(b *testing.B, nodes int) Topology {
	raw, err := os.ReadFile(testenv.Data(b, "graphs", fmt.Sprintf("graph_%d.json", nodes)))
	if err != nil {
		b.Fatal(err)
	}
	var neighbours map[string][][2]any
	if err := json.Unmarshal(raw, &neighbours); err != nil {
		b.Fatal(err)
	}
	var t Topology
	for _, from := range slices.Sorted(maps.Keys(neighbours)) {
		t.Nodes = append(t.Nodes, Node{Name: from})
		for _, n := range neighbours[from] {
			latency := time.Duration(n[1].(float64)) * time.Millisecond
			t.Links = append(t.Links, Link{From: from, To: n[0].(string), Latency: latency, Bandwidth: 80e6, OneWay: true})
		}
	}
	return t
}

func timed(work func()) float64 {
	start := time.Now()
	work()
	return float64(time.Since(start))
}

// BenchmarkElection alternates gonum's Dijkstra with elections from the same
// source, so that noise hits both alike. A cold election finds no cached tree.
func BenchmarkElection(b *testing.B) {
	for _, nodes := range []int{10, 100, 1000, 10_000} {
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			topology := benchmarkGraph(b, nodes)
			baseline, s := gonumGraph(topology), identify(b, topology, noon)
			const repeats = 200
			var gonum, cold, cached float64
			for i := 0; b.Loop(); i++ {
				from, to := i%nodes, (i+nodes/2)%nodes
				request := Request{Source: topology.Nodes[from].Name, Subscriber: topology.Nodes[to].Name, Size: 10e6}
				var latency float64
				var d Decision
				gonum += timed(func() { _, latency = path.DijkstraFrom(simple.Node(from), baseline).To(int64(to)) })
				s.trees = memo[treeKey, tree]{}
				cold += timed(func() { d = s.Compute(request) })
				if d.Handoff != time.Duration(latency)+time.Second {
					b.Fatalf("handoff is %v, gonum's latency %v", d.Handoff, time.Duration(latency))
				}
				cached += timed(func() {
					for j := range repeats {
						request.Subscriber = topology.Nodes[(to+j*37)%nodes].Name
						s.Compute(request)
					}
				}) / repeats
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(cold/float64(b.N), "cold-ns")
			b.ReportMetric(cached/float64(b.N), "cached-ns")
			b.ReportMetric(gonum/cold, "gonum/cold")
			b.ReportMetric(gonum/cached, "gonum/cached")
		})
	}
}
