package layout

import (
	"fmt"
	"reflect"
	"testing"
	"time"

	"databelt.dev/databelt/placement"
)

func machine(name, region, zone string) Machine {
	return Machine{Name: name, Address: "http://" + name, Labels: map[string]string{regionLabel: region, zoneLabel: zone}}
}

func latency(t *testing.T, topology placement.Topology, from, to string) time.Duration {
	t.Helper()
	model, err := placement.Prepare(topology)
	if err != nil {
		t.Fatal(err)
	}
	route, found := model.At(time.Time{}).Route(from, to, 0)
	if !found {
		t.Fatalf("there is no route from %s to %s", from, to)
	}
	return route.Time(0)
}

func TestMeasurementsReplaceAssumptionsWithoutChurn(t *testing.T) {
	in := Input{Machines: []Machine{machine("a", "east", "1"), machine("b", "east", "1"), machine("c", "east", "2"), machine("d", "west", "1")}}
	assumed, _ := Build(in)
	if zone, region, far := latency(t, assumed, "a", "b"), latency(t, assumed, "a", "c"), latency(t, assumed, "a", "d"); zone >= region || region >= far {
		t.Errorf("assumed %v, %v and %v", zone, region, far)
	}
	measure := func(previous placement.Topology, ms time.Duration) placement.Topology {
		in.Previous, in.Measured = previous.Links, map[[2]string]figures{{"a", "d"}: {Latency: ms * time.Millisecond, Bandwidth: 1e8}}
		topology, _ := Build(in)
		return topology
	}
	measured := measure(assumed, 300)
	// It holds for a's neighbour too, and c offers no way around it.
	if got := latency(t, measured, "b", "d"); got < 299*time.Millisecond {
		t.Errorf("from b to d takes %v", got)
	}
	for _, ms := range []time.Duration{220, 301, 450} {
		if !reflect.DeepEqual(measure(measured, ms), measured) {
			t.Errorf("%d ms changed the topology", int64(ms))
		}
	}
}

func TestLinksGrowWithTheMachines(t *testing.T) {
	for _, zones := range []int{0, 3, 500} {
		var in Input
		for i := range 2000 {
			m := machine(fmt.Sprint("m", i), "", "")
			if zones > 0 {
				m.Labels[zoneLabel] = fmt.Sprint(i % zones)
			}
			in.Machines = append(in.Machines, m)
		}
		if topology, _ := Build(in); len(topology.Links) > 2500 || latency(t, topology, "m0", "m1999") <= 0 {
			t.Errorf("%d zones give %d links", zones, len(topology.Links))
		}
	}
}

func TestNothingCutsAcrossDeclaredLinks(t *testing.T) {
	topology, _ := Build(Input{
		Machines: []Machine{machine("sat", "", ""), machine("ground", "east", "1"), machine("other", "east", "1"), {Name: "bare"}},
		Declared: placement.Topology{
			Nodes: []placement.Node{{Name: "sat", Type: placement.Satellite}, {Name: "ground"}},
			Links: []placement.Link{{From: "sat", To: "ground", Latency: time.Second}},
		},
		Measured: map[[2]string]figures{{"sat", "other"}: {Latency: time.Millisecond}},
	})
	if got := latency(t, topology, "sat", "other"); got <= time.Second || len(topology.Nodes) != 3 {
		t.Errorf("from sat to other takes %v, among %v", got, topology.Nodes)
	}
}

func TestPositionLabels(t *testing.T) {
	for labels, want := range map[[2]string]*placement.Position{
		{"33.9S", "18.4e"}: {Lat: -33.9, Lon: 18.4}, {"48.2", "70W"}: {Lat: 48.2, Lon: -70},
		{"91N", "0"}: nil, {"10E", "10N"}: nil, {"NaN", "0"}: nil, {"10", ""}: nil,
	} {
		m := machine("a", "", "")
		m.Labels[latitudeLabel], m.Labels[longitudeLabel] = labels[0], labels[1]
		topology, warnings := Build(Input{Machines: []Machine{m}})
		if got := topology.Nodes[0].Position; !reflect.DeepEqual(got, want) || (want == nil) != (len(warnings) == 1) {
			t.Errorf("%q gives %v and %q", labels, got, warnings)
		}
	}
}

func TestDialOutNodesGetNoAddressAndLinksThatCanBeOpened(t *testing.T) {
	topology, _ := Build(Input{
		Machines: []Machine{machine("a", "", ""), machine("b", "", ""), machine("c", "", ""), machine("gate", "", ""), machine("cloud", "east", "1")},
		Declared: placement.Topology{
			Nodes: []placement.Node{{Name: "a", DialOut: true}, {Name: "b", DialOut: true}, {Name: "c", DialOut: true}, {Name: "gate"}},
			Links: []placement.Link{{From: "c", To: "gate"}},
		},
	})
	for _, node := range topology.Nodes {
		if node.DialOut != (node.Address == "") {
			t.Errorf("node %+v", node)
		}
	}
	var links []string
	for _, link := range topology.Links {
		links = append(links, link.From+"-"+link.To)
	}
	if got, want := fmt.Sprint(links), "[c-gate a-cloud a-gate b-cloud b-gate cloud-gate]"; got != want {
		t.Errorf("links %s, want %s", got, want)
	}
}
