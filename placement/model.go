package placement

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"databelt.dev/databelt/placement/internal/sky"
	"databelt.dev/databelt/placement/orbit"
)

// maxLatency keeps sums of latencies far from overflow. Light reaches Neptune sooner.
const maxLatency = 24 * time.Hour

// Model is a checked topology with everything worked out that does not depend
// on time. It is safe for concurrent use.
type Model struct {
	nodes []Node
	index map[string]int32
	links []edge
	// holds says which nodes can keep a state; holders and clouds list them.
	holds           []bool
	holders, clouds []int32
	// mesh is set when no links are given: every node reaches every other.
	mesh bool
	// windows has the times of each declared link.
	windows []window
	// addresses has those of each declared link, for its from and its to.
	addresses [][2]string
	// changes is set when some link opens or closes.
	changes bool
	horizon time.Duration

	// orbits and sites have an entry for every node, nil where it does not apply.
	orbits []*orbit.Orbit
	sites  []*site
	ground []int32
	fleets []fleet

	grids     memo[int64, [][]pair]
	forecasts memo[int64, []contact]
}

// window is when a link is up. A zero time sets no bound.
type window struct{ opens, closes time.Time }

func (w window) contains(t time.Time) bool {
	return (w.opens.IsZero() || !t.Before(w.opens)) && (w.closes.IsZero() || t.Before(w.closes))
}

type site struct{ position, zenith sky.Vector }

// Prepare checks a topology and returns its model. Callers that take snapshots
// again and again prepare once and call At. What the topology points to must
// not change afterwards.
func Prepare(topology Topology) (*Model, error) {
	expected := len(topology.Nodes)
	for _, c := range topology.Constellations {
		expected += len(c.Elements)
	}
	m := &Model{index: make(map[string]int32, expected)}
	m.mesh = len(topology.Links) == 0 && len(topology.Constellations) == 0
	for _, node := range topology.Nodes {
		if err := m.addNode(node); err != nil {
			return nil, err
		}
	}
	if err := m.addConstellations(topology.Constellations); err != nil {
		return nil, err
	}
	if err := m.setHorizon(topology.Horizon); err != nil {
		return nil, err
	}
	for _, link := range topology.Links {
		if err := m.addLink(link); err != nil {
			return nil, fmt.Errorf("link from %q to %q: %w", link.From, link.To, err)
		}
	}
	m.findHolders()
	return m, nil
}

func (m *Model) addNode(node Node) error {
	if node.Name == "" {
		return fmt.Errorf("node %d has no name", len(m.nodes)+1)
	}
	if _, taken := m.index[node.Name]; taken {
		return fmt.Errorf("node %q is listed twice", node.Name)
	}
	if err := errors.Join(node.Position.check(), node.Capacity.check(), node.Thermal.check()); err != nil {
		return fmt.Errorf("node %q: %w", node.Name, err)
	}
	i := int32(len(m.nodes))
	m.index[node.Name] = i
	m.nodes, m.orbits, m.sites = append(m.nodes, node), append(m.orbits, nil), append(m.sites, nil)
	if p := node.Position; p != nil {
		position, zenith := sky.Site(p.Lat, p.Lon, p.AltKm)
		m.sites[i] = &site{position, zenith}
		m.ground = append(m.ground, i)
	}
	return nil
}

// setHorizon keeps the cost of a forecast about the same for any number of satellites.
func (m *Model) setHorizon(horizon time.Duration) error {
	if horizon < 0 || horizon > longestForecast {
		return fmt.Errorf("horizon %v is not between 0 and %v", horizon, longestForecast)
	}
	m.horizon = horizon
	if horizon == 0 {
		m.horizon = max(6000*time.Hour/time.Duration(max(m.satellites(), 500)), 30*time.Minute)
	}
	return nil
}

// between refuses NaN as well.
func between(what string, value, low, high float64) error {
	if value >= low && value <= high {
		return nil
	}
	return fmt.Errorf("%s %v is not between %v and %v", what, value, low, high)
}

func (p *Position) check() error {
	if p == nil {
		return nil
	}
	return errors.Join(between("latitude", p.Lat, -90, 90), between("longitude", p.Lon, -180, 360),
		between("altitude in km", p.AltKm, -1, 100))
}

func (r Resources) check() error {
	return errors.Join(between("cpu", r.CPU, 0, 1e9), between("memory", float64(r.Memory), 0, 1e18),
		between("power", r.Power, 0, 1e12))
}

// link spells out an edge, starting at one of its ends.
func (m *Model) link(e *edge, from int32) Link {
	link := Link{
		From: m.nodes[from].Name, To: m.nodes[e.other(from)].Name,
		Latency: e.latency, Bandwidth: orZero(e.bandwidth), OneWay: e.oneWay,
	}
	if e.kind == declaredLink {
		link.Opens, link.Closes = m.windows[e.origin].opens, m.windows[e.origin].closes
		if link.FromAddress, link.ToAddress = m.addresses[e.origin][0], m.addresses[e.origin][1]; from != e.from {
			link.FromAddress, link.ToAddress = link.ToAddress, link.FromAddress
		}
	}
	return link
}

func (m *Model) addLink(link Link) error {
	for _, name := range []string{link.From, link.To} {
		if _, known := m.index[name]; !known {
			return fmt.Errorf("there is no node %q", name)
		}
	}
	if link.Latency < 0 || link.Latency > maxLatency {
		return fmt.Errorf("latency %v is not between 0 and %v", link.Latency, maxLatency)
	}
	if !(link.Bandwidth >= 0) || math.IsInf(link.Bandwidth, 1) {
		return fmt.Errorf("bandwidth %v is not a rate", link.Bandwidth)
	}
	if !link.Opens.IsZero() && !link.Closes.IsZero() && !link.Closes.After(link.Opens) {
		return errors.New("it closes before it opens")
	}
	m.changes = m.changes || !link.Opens.IsZero() || !link.Closes.IsZero()
	m.windows = append(m.windows, window{link.Opens, link.Closes})
	m.addresses = append(m.addresses, [2]string{link.FromAddress, link.ToAddress})
	m.links = append(m.links, edge{
		origin: int32(len(m.links)),
		from:   m.index[link.From], to: m.index[link.To],
		latency: link.Latency, bandwidth: orUnlimited(link.Bandwidth), oneWay: link.OneWay,
	})
	return nil
}

// findHolders treats a topology without any address as a study, in which every
// node could run Databelt.
func (m *Model) findHolders() {
	study := !slices.ContainsFunc(m.nodes, Node.Runs)
	m.holds = make([]bool, len(m.nodes))
	for i, node := range m.nodes {
		if !study && !node.Runs() {
			continue
		}
		m.holds[i] = true
		m.holders = append(m.holders, int32(i))
		if node.Type == Cloud {
			m.clouds = append(m.clouds, int32(i))
		}
	}
}
