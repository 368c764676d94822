package demo

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"time"

	"databelt.dev/databelt/placement"
)

// The nodes. With fewer than three satellites in view, the last of those are missing.
const (
	edgeNode   = "edge"
	cloudNode  = "cloud"
	firstNode  = "sat-a"
	secondNode = "sat-b"
	radarNode  = "eo"
)

// streamSize is the size for which emulated links route all streams.
const streamSize = 16 << 20

type region struct {
	name string
	placement.Position
}

// regions are cities that have the large clouds' data centres.
var regions = []region{
	{"Frankfurt", placement.Position{Lat: 50.1, Lon: 8.7}},
	{"Virginia", placement.Position{Lat: 39, Lon: -77.5}},
	{"Oregon", placement.Position{Lat: 45.8, Lon: -119.7}},
	{"São Paulo", placement.Position{Lat: -23.5, Lon: -46.6}},
	{"Cape Town", placement.Position{Lat: -33.9, Lon: 18.4}},
	{"Mumbai", placement.Position{Lat: 19.1, Lon: 72.9}},
	{"Singapore", placement.Position{Lat: 1.4, Lon: 103.8}},
	{"Tokyo", placement.Position{Lat: 35.7, Lon: 139.7}},
	{"Sydney", placement.Position{Lat: -33.9, Lon: 151.2}},
}

func nearestRegion(to placement.Position) region {
	const degree = math.Pi / 180
	nearness := func(r region) float64 {
		return math.Sin(r.Lat*degree)*math.Sin(to.Lat*degree) +
			math.Cos(r.Lat*degree)*math.Cos(to.Lat*degree)*math.Cos((r.Lon-to.Lon)*degree)
	}
	return slices.MaxFunc(regions, func(a, b region) int { return cmp.Compare(nearness(a), nearness(b)) })
}

// stage is where the nodes are.
type stage struct {
	sky  sky
	pass pass
	// cloud has no name if it had to be put beside the edge site.
	cloud      region
	satellites []placement.Node
}

func newStage(s sky, scene placement.Position, now time.Time) (*stage, error) {
	found, err := s.findPass(scene)
	if err != nil {
		return nil, err
	}
	st := &stage{sky: s, pass: found, cloud: nearestRegion(found.site)}
	model, err := placement.Prepare(st.topology(now))
	if err != nil {
		return nil, err
	}
	if !connected(model, []string{edgeNode, cloudNode}, now, shortestPass) {
		st.cloud = region{Position: found.site}
	}
	for i, catalog := range closest(model.At(now), found.inView) {
		name := []string{firstNode, secondNode, radarNode}[i]
		st.satellites = append(st.satellites, placement.Node{Name: name, Type: placement.Satellite, Catalog: catalog})
	}
	return st, nil
}

// closest returns the two satellites with the fastest route between them, and
// then the one that is nearest to the second. Two that are side by side in the
// sky may be half the grid apart.
func closest(snapshot *placement.Snapshot, inView []int) []int {
	const mostCompared = 16
	if inView = inView[:min(len(inView), mostCompared)]; len(inView) < 2 {
		return inView
	}
	apart := func(a, b int) time.Duration {
		route, found := snapshot.Route(fleetName+"-"+strconv.Itoa(a), fleetName+"-"+strconv.Itoa(b), streamSize)
		if !found {
			return math.MaxInt64
		}
		return route.Time(streamSize)
	}
	nearest := func(to int, taken ...int) int {
		others := slices.DeleteFunc(slices.Clone(inView), func(c int) bool { return c == to || slices.Contains(taken, c) })
		return slices.MinFunc(others, func(a, b int) int { return cmp.Compare(apart(to, a), apart(to, b)) })
	}
	second := slices.MinFunc(inView, func(a, b int) int { return cmp.Compare(apart(a, nearest(a)), apart(b, nearest(b))) })
	chosen := []int{nearest(second), second}
	if len(inView) > len(chosen) {
		chosen = append(chosen, nearest(second, chosen...))
	}
	return chosen
}

// topology returns a topology in which the pass starts at now.
func (st *stage) topology(now time.Time) placement.Topology {
	return placement.Topology{
		Nodes: slices.Concat(
			[]placement.Node{{Name: edgeNode, Type: placement.Edge, Position: new(st.pass.site)}},
			st.satellites,
			[]placement.Node{{Name: cloudNode, Type: placement.Cloud, Position: new(st.cloud.Position)}},
		),
		Constellations: []placement.Constellation{{
			Name: fleetName, Elements: st.sky.replayed(st.pass.start, now), MinElevation: new(st.pass.elevation),
		}},
	}
}

func (st *stage) nodeNames() []string {
	names := []string{edgeNode}
	for _, satellite := range st.satellites {
		names = append(names, satellite.Name)
	}
	return append(names, cloudNode)
}

// detectNode runs detect and map.
func (st *stage) detectNode() string { return st.satellites[min(1, len(st.satellites)-1)].Name }

// radarHome publishes the radar scene.
func (st *stage) radarHome() string {
	if len(st.satellites) < wantedInView {
		return cloudNode
	}
	return radarNode
}

// connected reports whether the nodes reach each other throughout a span, as
// far as a look every ten seconds can tell.
func connected(model *placement.Model, nodes []string, from time.Time, span time.Duration) bool {
	for ahead := time.Duration(0); ahead <= span; ahead += 10 * time.Second {
		snapshot := model.At(from.Add(ahead))
		for _, other := range nodes[1:] {
			if _, found := snapshot.Route(nodes[0], other, 0); !found {
				return false
			}
		}
	}
	return true
}
