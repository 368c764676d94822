package placement_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

// fresh is just after the epochs of the test data.
var fresh = time.Date(2026, 7, 24, 4, 0, 0, 0, time.UTC)

func elements(tb testing.TB, file string) []orbit.Elements {
	tb.Helper()
	read, err := orbitfile.Read(testenv.Data(tb, "orbits", "tle", file))
	if err != nil {
		tb.Fatal(err)
	}
	return read.Elements
}

func sentinel1C(tb testing.TB) []orbit.Elements {
	return slices.DeleteFunc(elements(tb, "active.tle"), func(e orbit.Elements) bool { return e.Catalog != 62261 })
}

// withSites joins a constellation to twelve real ground stations, of which Ireland is a cloud.
func withSites(tb testing.TB, constellations ...placement.Constellation) *placement.Model {
	tb.Helper()
	sites, _, err := orbitfile.ReadSites(testenv.Data(tb, "orbits", "ground", "aws.json"))
	if err != nil {
		tb.Fatal(err)
	}
	sites[slices.IndexFunc(sites, func(n placement.Node) bool { return n.Name == "ireland" })].Type = placement.Cloud
	model, err := placement.Prepare(placement.Topology{Nodes: sites, Constellations: constellations})
	if err != nil {
		tb.Fatal(err)
	}
	return model
}

// The fullest shell must have the planes that its operator is known to fly, and
// its grid must carry a state between its satellites. Starlink's planes are in flux.
func TestRealConstellationsFormGrids(t *testing.T) {
	for file, want := range map[string]struct{ fewestPlanes, mostPlanes, satellites int }{
		"iridium-NEXT.tle": {6, 6, 66}, "oneweb.tle": {12, 12, 588}, "starlink.tle": {72, 144, 3000},
	} {
		model, err := placement.Prepare(placement.Topology{Constellations: []placement.Constellation{{Name: "c", Elements: elements(t, file)}}})
		if err != nil {
			t.Fatal(err)
		}
		s, planes := model.At(fresh), model.PlanesOfFullestShell(fresh)
		members, slowest := slices.Concat(planes...), time.Duration(0)
		if len(planes) < want.fewestPlanes || len(planes) > want.mostPlanes || len(members) < want.satellites {
			t.Errorf("%s: %d satellites in %d planes", file, len(members), len(planes))
		}
		cutOff := 0
		for _, member := range members {
			route, found := s.Route(members[0], member, 0)
			if slowest = max(slowest, route.Latency); !found {
				cutOff++
			}
		}
		t.Logf("%s: %d satellites in %d planes, %d cut off, up to %v apart", file, len(members), len(planes), cutOff, slowest)
		// Light takes 75 ms half-way round a low orbit.
		if cutOff > len(members)/100 || slowest > 4*75*time.Millisecond || len(s.Links()) > 2*len(s.Nodes()) {
			t.Errorf("%s does not form a grid", file)
		}
	}
}

// carry follows the elections for one state, and checks each transfer against
// snapshots of its start, middle and end.
func carry(t *testing.T, model *placement.Model, request placement.Request, at time.Time) (legs int, waited time.Duration) {
	t.Helper()
	var promised time.Time
	for ; request.Source != request.Subscriber; legs++ {
		d := model.At(at).Compute(request)
		if !d.Reachable && d.Leave.IsZero() || legs > 100 {
			t.Fatalf("at %v, after %d legs: %+v", at, legs, d)
		}
		if promised.IsZero() {
			promised = at.Add(d.Handoff)
		}
		if !d.Reachable {
			waited, at = waited+d.Leave.Sub(at), d.Leave
		}
		route, _ := model.At(at).Follow(d.Path, request.Size)
		for half := range time.Duration(3) {
			if _, up := model.At(at.Add(half*route.Time(request.Size)/2)).Follow(d.Path, 0); !up {
				t.Fatalf("%+v, begun at %v, is broken after %d halves", d, at, half)
			}
		}
		at, request.Source = at.Add(route.Time(request.Size)), d.Node
	}
	if at.After(promised.Add(time.Second)) {
		t.Errorf("it was promised for %v and arrived at %v", promised, at)
	}
	return legs, waited
}

func TestNoTransferBreaksOnIridium(t *testing.T) {
	model := withSites(t, placement.Constellation{Name: "iridium", Elements: elements(t, "iridium-NEXT.tle")},
		placement.Constellation{Name: "s1", Elements: sentinel1C(t), Via: "iridium"})
	waits := 0
	// The span includes a midnight, when the grid is paired anew.
	for i := range 240 {
		request := placement.Request{Source: "s1-62261", Subscriber: "ireland", Size: 1e9, Margin: 100 * time.Millisecond}
		if i%2 == 0 {
			request.Source = "hawaii"
		}
		if _, waited := carry(t, model, request, fresh.Add(18*time.Hour+time.Duration(i)*59500*time.Millisecond)); waited > 0 {
			waits++
		}
	}
	if t.Logf("%d of 240 states had to wait", waits); waits < 20 || waits > 220 {
		t.Error("too few cases of one kind")
	}
}

// The grid is paired anew at midnight, so a transfer across it may use only the pairs that stay.
func TestNoTransferBreaksWhenTheGridChanges(t *testing.T) {
	model := withSites(t, placement.Constellation{Name: "c", Elements: elements(t, "oneweb.tle")})
	midnight := fresh.Add(20 * time.Hour)
	before, after, dropped := model.At(midnight.Add(-time.Second)), model.At(midnight), 0
	for _, l := range before.Links() {
		if _, kept := after.Follow([]string{l.From, l.To}, 0); !kept && l.Bandwidth == 100e9 && dropped < 10 {
			dropped++
			carry(t, model, placement.Request{Source: l.From, Subscriber: l.To, Size: 25e9, Margin: 10 * time.Millisecond}, before.Time())
		}
	}
	if dropped < 10 {
		t.Errorf("only %d pairs were dropped", dropped)
	}
}

func TestAStateRidesToTheNextPass(t *testing.T) {
	model := withSites(t, placement.Constellation{Name: "p", Elements: elements(t, "planet.tle"), NoGrid: true})
	legs, waited := carry(t, model, placement.Request{Source: "hawaii", Subscriber: "ireland", Size: 100e6, Margin: time.Second}, fresh)
	if legs < 2 || waited < 10*time.Minute {
		t.Errorf("%d legs and a wait of %v cannot have crossed a quarter of the globe", legs, waited)
	}
}

func elapsed(work func()) float64 {
	start := time.Now()
	work()
	return float64(time.Since(start))
}

// BenchmarkSnapshot compares a snapshot with propagating its satellites alone.
// The first of a day also groups them into planes.
func BenchmarkSnapshot(b *testing.B) {
	all := elements(b, "starlink.tle")
	for _, count := range []int{1000, 3000, len(all)} {
		b.Run(fmt.Sprint(count), func(b *testing.B) {
			c := placement.Constellation{Name: "starlink", Elements: all[:count]}
			var orbits []*orbit.Orbit
			for _, e := range c.Elements {
				path, _ := orbit.New(e)
				orbits = append(orbits, path)
			}
			var alone, prepare, first, next float64
			for b.Loop() {
				var model *placement.Model
				prepare += elapsed(func() { model = withSites(b, c) })
				first += elapsed(func() { model.At(fresh) })
				next += elapsed(func() { model.At(fresh.Add(time.Second)) })
				alone += elapsed(func() {
					for _, path := range orbits {
						_, _ = path.At(fresh)
					}
				})
			}
			b.ReportMetric(next/float64(b.N), "ns/op")
			b.ReportMetric(next/float64(b.N*count), "ns/satellite")
			b.ReportMetric(next/alone, "snapshot/propagation")
			b.ReportMetric(first/alone, "first/propagation")
			b.ReportMetric((prepare+first)/alone, "identify/propagation")
		})
	}
}

// BenchmarkSchedule compares scheduling one function on all of Starlink with an
// election from the same source. Each gets a snapshot with nothing cached.
func BenchmarkSchedule(b *testing.B) {
	model := withSites(b, placement.Constellation{Name: "starlink", Elements: elements(b, "starlink.tle"), Capacity: placement.Resources{CPU: 4, Power: 100}})
	for _, source := range []string{"hawaii", "starlink-53400"} {
		b.Run(source, func(b *testing.B) {
			function := placement.Function{
				Demand: placement.Resources{CPU: 2, Power: 30}, Runtime: 10 * time.Second, RadiusKm: 3000, SLO: time.Second,
				Reach: []placement.NodeType{placement.Cloud}, Inputs: []placement.Input{{Node: source, Size: 10e6}},
			}
			status := map[string]placement.Status{source: {SparePower: new(0.0)}}
			var elect, schedule float64
			for i := 0; b.Loop(); i++ {
				at := fresh.Add(time.Duration(i) * 10 * time.Second)
				one, other := model.At(at), model.At(at)
				elect += elapsed(func() {
					if d := one.Compute(placement.Request{Source: source, Subscriber: "ireland", Size: 10e6}); !d.Reachable {
						b.Fatal(d)
					}
				})
				schedule += elapsed(func() {
					if v, ok := other.Schedule(function, status); !ok {
						b.Fatal(v)
					}
				})
			}
			b.ReportMetric(schedule/float64(b.N), "ns/op")
			b.ReportMetric(schedule/elect, "schedule/election")
		})
	}
}

// BenchmarkPlace places four steps that start on Sentinel-1C and end in the cloud.
func BenchmarkPlace(b *testing.B) {
	model := withSites(b, placement.Constellation{Name: "starlink", Elements: elements(b, "starlink.tle"), Capacity: placement.Resources{CPU: 4}},
		placement.Constellation{Name: "s1", Elements: sentinel1C(b), Via: "starlink", RangeKm: 2000, Capacity: placement.Resources{CPU: 1}})
	var steps []placement.Function
	input := placement.Input{Node: "s1-62261", Size: 10e6}
	for _, name := range []string{"ingest", "detect", "map", "alarm"} {
		steps = append(steps, placement.Function{
			Name: name, Demand: placement.Resources{CPU: 3}, Runtime: 5 * time.Second,
			Reach: []placement.NodeType{placement.Cloud}, Inputs: []placement.Input{input},
		})
		input = placement.Input{Step: name, Size: 10e6}
	}
	steps[3].Candidates = []string{"ireland"}
	for at := fresh; b.Loop(); at = at.Add(time.Minute) {
		if plan, err := model.At(at).Place(placement.Workflow{Steps: steps}, nil); err != nil || !plan.Complete {
			b.Fatal(plan, err)
		}
	}
}

// BenchmarkHopelessElection is the worst case: all of Starlink is searched to
// the horizon, for a site that no satellite will see.
func BenchmarkHopelessElection(b *testing.B) {
	model, err := placement.Prepare(placement.Topology{
		Nodes:          []placement.Node{{Name: "vienna", Position: &placement.Position{Lat: 48, Lon: 16}}, {Name: "island"}},
		Constellations: []placement.Constellation{{Name: "starlink", Elements: elements(b, "starlink.tle")}},
	})
	if err != nil {
		b.Fatal(err)
	}
	s, request := model.At(fresh), placement.Request{Source: "vienna", Subscriber: "island", Size: 10e6}
	first := elapsed(func() { s.Compute(request) })
	for b.Loop() {
		s.Compute(request)
	}
	b.ReportMetric(first, "first-ns")
}
