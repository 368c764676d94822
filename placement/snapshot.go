package placement

import (
	"slices"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/placement/internal/sky"
)

// Snapshot is the nodes and links that are up at one instant. It never changes
// and is safe for concurrent use.
type Snapshot struct {
	model *Model
	at    time.Time
	graph graph
	// positions are fixed to the Earth. A node without one has nowhere.
	positions []sky.Vector
	// lives has, for each edge, how long it is known to stay up; or that
	// time's complement, which is negative, once it is known to end then.
	lives []atomic.Int64

	// ends, if set, marks the nodes that no route passes through.
	ends   []bool
	direct memo[bool, *Snapshot]

	trees  memo[treeKey, tree]
	toType memo[NodeType, []int32]
	// outlooks are keyed by how far they look.
	outlooks memo[time.Duration, outlook]
}

// Identify checks a topology and returns its snapshot at the given time.
func Identify(topology Topology, at time.Time) (*Snapshot, error) {
	model, err := Prepare(topology)
	if err != nil {
		return nil, err
	}
	return model.At(at), nil
}

// Changes says whether any link opens or closes. If none does, one snapshot serves for good.
func (m *Model) Changes() bool { return m.changes }

// At returns the snapshot at the given time.
func (m *Model) At(at time.Time) *Snapshot {
	// Orbits follow the wall clock, so a monotonic reading must not decide comparisons.
	s := &Snapshot{model: m, at: at.Round(0), positions: m.positionsAt(at)}
	if !m.changes {
		s.graph = newGraph(len(m.nodes), m.links)
		return s
	}
	expected := len(m.links) + 2*m.satellites() + 64*len(m.ground)
	edges, lives := make([]edge, 0, expected), make([]time.Duration, 0, expected)
	for _, e := range m.links {
		if w := m.windows[e.origin]; w.closes.IsZero() && w.contains(s.at) {
			edges, lives = append(edges, e), append(lives, never)
		} else if w.contains(s.at) {
			edges, lives = append(edges, e), append(lives, ^w.closes.Sub(s.at))
		}
	}
	m.eachPossibleLink(s.at, s.positions, 0, func(e edge, slack time.Duration) {
		e.latency = m.latency(&e, s.positions[e.from], s.positions[e.to])
		edges, lives = append(edges, e), append(lives, slack)
	})
	s.graph = newGraph(len(m.nodes), edges)
	s.lives = make([]atomic.Int64, len(lives))
	for i, life := range lives {
		s.lives[i].Store(int64(life))
	}
	return s
}

// Direct returns the snapshot as one connection sees it: its routes pass only
// through nodes that run no Databelt, which the network crosses by itself.
func (s *Snapshot) Direct() *Snapshot {
	return s.direct.get(true, 1, func() *Snapshot {
		return &Snapshot{model: s.model, at: s.at, graph: s.graph, positions: s.positions, lives: s.lives, ends: s.model.holds}
	})
}

// Model returns the model that the snapshot was taken of.
func (s *Snapshot) Model() *Model { return s.model }

// Time returns the instant of the snapshot.
func (s *Snapshot) Time() time.Time { return s.at }

// Node returns the node of that name.
func (s *Snapshot) Node(name string) (Node, bool) {
	i, known := s.model.index[name]
	if !known {
		return Node{}, false
	}
	return s.model.nodes[i], true
}

// Nodes returns the declared nodes in their order, then the other satellites.
func (s *Snapshot) Nodes() []Node { return s.model.Nodes() }

// Nodes returns the declared nodes in their order, then the other satellites.
func (m *Model) Nodes() []Node { return slices.Clone(m.nodes) }

// Links returns the links that are up. Only declared ones carry their times:
// Model.Forecast has those of the others.
func (s *Snapshot) Links() []Link {
	links := make([]Link, len(s.graph.edges))
	for i := range links {
		links[i] = s.model.link(&s.graph.edges[i], s.graph.edges[i].from)
	}
	return links
}

// Position returns where a site or a satellite is.
func (s *Snapshot) Position(name string) (Position, bool) {
	i, known := s.model.index[name]
	if !known || s.positions[i] == nowhere {
		return Position{}, false
	}
	if declared := s.model.nodes[i].Position; declared != nil {
		return *declared, true
	}
	lat, lon, alt := sky.Geodetic(s.positions[i])
	return Position{Lat: lat, Lon: lon, AltKm: alt}, true
}

// after returns the snapshot some time later.
func (s *Snapshot) after(d time.Duration) *Snapshot {
	if d <= 0 {
		return s
	}
	return s.model.At(s.at.Add(d))
}

// cachedBranches bounds the trees of one snapshot to about 24 MiB.
const cachedBranches = 1 << 20

type treeKey struct {
	root  int32
	floor float64
}

func (s *Snapshot) tree(root int32, floor float64) tree {
	limit := max(cachedBranches/len(s.model.nodes), 4)
	return s.trees.get(treeKey{root, floor}, limit, func() tree { return s.graph.grow(root, floor, nil, s.ends) })
}
