package placement

import (
	"math"
	"slices"
	"time"
)

// never is the time to a node that is out of reach, and the life of a link that does not end.
const never = time.Duration(math.MaxInt64)

// unlimited stands for an unknown bandwidth, so that it never is the narrowest.
var unlimited = math.Inf(1)

func orUnlimited(bandwidth float64) float64 {
	if bandwidth == 0 {
		return unlimited
	}
	return bandwidth
}

func orZero(bandwidth float64) float64 {
	if bandwidth == unlimited {
		return 0
	}
	return bandwidth
}

// linkKind says what decides whether a link is up.
type linkKind uint8

const (
	declaredLink linkKind = iota
	// groundLink runs from a site to a satellite.
	groundLink
	gridLink
	viaLink
)

// edge is a link between nodes that are known by their index.
type edge struct {
	from, to  int32
	latency   time.Duration
	bandwidth float64
	oneWay    bool
	kind      linkKind
	// origin indexes Model.windows for a declared link, else Model.fleets.
	origin int32
}

// other returns the end that is not the given one.
func (e *edge) other(end int32) int32 { return e.from ^ e.to ^ end }

// arc is one direction of an edge. It repeats what a search needs, so that the
// search reads memory in order.
type arc struct {
	to, edge  int32
	latency   time.Duration
	bandwidth float64
}

// graph keeps the arcs that leave node n in arcs[first[n]:first[n+1]].
type graph struct {
	edges  []edge
	first  []int32
	arcs   []arc
	widest float64
}

func newGraph(nodes int, edges []edge) graph {
	g := graph{edges: edges, first: make([]int32, nodes+2)}
	for i := range edges {
		e := &edges[i]
		g.first[e.from+2]++
		if !e.oneWay {
			g.first[e.to+2]++
		}
		g.widest = max(g.widest, e.bandwidth)
	}
	for n := 2; n < len(g.first); n++ {
		g.first[n] += g.first[n-1]
	}
	g.arcs = make([]arc, g.first[nodes+1])
	add := func(from, to int32, i int) {
		g.arcs[g.first[from+1]] = arc{to, int32(i), edges[i].latency, edges[i].bandwidth}
		g.first[from+1]++
	}
	for i := range edges {
		e := &edges[i]
		add(e.from, e.to, i)
		if !e.oneWay {
			add(e.to, e.from, i)
		}
	}
	g.first = g.first[:nodes+1]
	return g
}

func (g *graph) leaving(node int32) []arc { return g.arcs[g.first[node]:g.first[node+1]] }

// joins says whether any path leads from one node to another.
func (g *graph) joins(from, to int32) bool {
	seen := make([]bool, len(g.first))
	seen[from] = true
	for queue := []int32{from}; len(queue) > 0; queue = queue[1:] {
		for _, a := range g.leaving(queue[0]) {
			if a.to == to {
				return true
			}
			if !seen[a.to] {
				seen[a.to], queue = true, append(queue, a.to)
			}
		}
	}
	return from == to
}

// reversed returns the graph with its one-way edges turned round.
func (g *graph) reversed() graph {
	if len(g.arcs) == 2*len(g.edges) {
		return *g
	}
	edges := slices.Clone(g.edges)
	for i := range edges {
		edges[i].from, edges[i].to = edges[i].to, edges[i].from
	}
	return newGraph(len(g.first)-1, edges)
}

// branch is the end of the lowest-latency way from a tree's root to one node.
type branch struct {
	latency      time.Duration
	narrowest    float64
	edge, parent int32
}

// tree has a branch for every node.
type tree []branch

// grow returns the lowest-latency tree over the edges that are wider than floor
// and, if usable is given, pass it. It does not grow on from the nodes that ends marks.
func (g *graph) grow(root int32, floor float64, usable func(edge int32) bool, ends []bool) tree {
	t := make(tree, len(g.first)-1)
	for i := range t {
		t[i].latency = never
	}
	t[root] = branch{narrowest: unlimited, edge: -1}
	queue := append(make(frontier, 0, len(t)/2+1), visit{node: root})
	for len(queue) > 0 {
		v := queue.pop()
		here := t[v.node]
		if v.cost > here.latency || ends != nil && ends[v.node] && v.node != root {
			continue
		}
		for _, a := range g.leaving(v.node) {
			latency := here.latency + a.latency
			if latency >= t[a.to].latency || a.bandwidth <= floor || usable != nil && !usable(a.edge) {
				continue
			}
			narrowest := here.narrowest
			if a.bandwidth < narrowest {
				narrowest = a.bandwidth
			}
			t[a.to] = branch{latency, narrowest, a.edge, v.node}
			queue.push(visit{latency, a.to})
		}
	}
	return t
}

type visit struct {
	cost time.Duration
	node int32
}

// frontier is a binary heap. container/heap would allocate for every visit.
type frontier []visit

func (f *frontier) push(v visit) {
	h := append(*f, v)
	i := len(h) - 1
	for i > 0 && h[(i-1)/2].cost > v.cost {
		h[i] = h[(i-1)/2]
		i = (i - 1) / 2
	}
	h[i] = v
	*f = h
}

func (f *frontier) pop() visit {
	h := *f
	n := len(h) - 1
	top, last := h[0], h[n]
	i := 0
	for child := 1; child < n; child = 2*i + 1 {
		// The sign bit picks the cheaper child without a branch that cannot be predicted.
		child += int(uint64(h[child+1].cost-h[child].cost) >> 63)
		if child == n || h[child].cost >= last.cost {
			break
		}
		h[i] = h[child]
		i = child
	}
	h[i] = last
	*f = h[:n]
	return top
}
