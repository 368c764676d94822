package simulate

import (
	"context"
	"errors"
	"math"
	"reflect"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/cmd/internal/simulate/workload"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

var (
	start    = time.Date(2026, 7, 24, 4, 0, 0, 0, time.UTC)
	policies = []placement.Policy{placement.Successor, placement.Path, placement.Random, placement.Central}
)

func mustRun(t *testing.T, scenario Scenario) []Result {
	t.Helper()
	report, err := Run(t.Context(), scenario, nil)
	if err != nil {
		t.Fatal(err)
	}
	return report.Results
}

func near(t *testing.T, what string, got, want float64) {
	t.Helper()
	if math.Abs(got-want) > 1e-6*want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

// burst starts workflows at once on a, each of which takes 1 MB to c.
func burst(workflows int, links ...placement.Link) Scenario {
	return Scenario{
		Topology:  placement.Topology{Nodes: []placement.Node{{Name: "a"}, {Name: "b", Type: placement.Cloud}, {Name: "c"}}, Links: links},
		Workload:  workload.Workload{Steps: []placement.Function{{Name: "f", Candidates: []string{"c"}, SLO: 2 * time.Second, Inputs: []placement.Input{{Size: 1e6}}}}},
		Workflows: workflows, Sources: []string{"a"}, Start: start, Duration: 1, Variants: []Variant{{Databelt, placement.Successor}},
	}
}

// link carries 1 MB a second between two seconds of the simulation.
func link(from, to string, opens, closes time.Duration) placement.Link {
	return placement.Link{
		From: from, To: to, Latency: 10 * time.Millisecond, Bandwidth: 8e6, Opens: start.Add(opens * time.Second), Closes: start.Add(closes * time.Second),
	}
}

func TestTransfersShareLinks(t *testing.T) {
	line := []placement.Link{link("a", "b", 0, 99), link("b", "c", 0, 99)}
	alone := burst(1, line...)
	alone.Variants = append(alone.Variants, Variant{Databelt, placement.Central})
	results, four := mustRun(t, alone), mustRun(t, burst(4, line...))[0]
	near(t, "one handoff", results[0].Handoff.Mean, 1.02)
	near(t, "one through the cloud", results[1].Handoff.Mean, 2.02)
	near(t, "each of four", four.Handoff.Mean, 4.02)
	near(t, "their latency", four.Latency, 0.02)
	if results[0].WithinSLO != 1 || four.WithinSLO != 0 || four.Possible != 1 {
		t.Errorf("alone %+v, four %+v", results[0], four)
	}
}

func TestRatesAreMaxMinFair(t *testing.T) {
	narrow, wide := placement.Link{From: "a", To: "b", Bandwidth: 2}, placement.Link{From: "b", To: "c", Bandwidth: 10}
	back := placement.Link{From: "c", To: "b", Bandwidth: 10}
	var flows []*flow
	for _, links := range [][]placement.Link{{wide}, {narrow, wide}, {narrow}, {back}} {
		flows = append(flows, &flow{route: placement.Route{Links: links}})
	}
	share(flows)
	for i, want := range []float64{9, 1, 1, 10} {
		near(t, "a rate", flows[i].rate, want)
	}
}

func TestStoreAndForward(t *testing.T) {
	result := mustRun(t, burst(1, link("a", "b", 10, 20), link("b", "c", 100, 110)))[0]
	near(t, "the handoff", result.Handoff.Mean, 101.01)
	if want := (Counts{Finished: 1, Handoffs: 1, Transfers: 2}); result.Counts != want || result.Possible != 0 {
		t.Errorf("%+v", result)
	}
	if lost := mustRun(t, burst(1, link("a", "b", 10, 20)))[0]; lost.Finished != 0 {
		t.Errorf("with no way to c: %+v", lost)
	}
}

// Each election sees only its own transfer, so eight together outlast the window.
func TestBrokenTransfersAreCountedAndResumed(t *testing.T) {
	result := mustRun(t, burst(8, link("a", "c", 0, 5), link("a", "c", 50, 99)))[0]
	if result.Broken != 8 || result.Finished != 8 {
		t.Errorf("%+v", result)
	}
	near(t, "the handoff", result.Handoff.Max, 54.01)
}

func TestScenariosThatCannotRun(t *testing.T) {
	tooLarge := burst(1)
	tooLarge.Topology.Nodes[2].Capacity.CPU, tooLarge.Workload.Steps[0].Demand.CPU = 1, 2
	for _, scenario := range []Scenario{burst(0), burst(MaxWorkflows + 1), tooLarge} {
		if _, err := Run(t.Context(), scenario, nil); err == nil {
			t.Errorf("%+v ran", scenario)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := Run(ctx, burst(2), func(int, int) { cancel() }); !errors.Is(err, context.Canceled) {
		t.Errorf("after an interrupt: %v", err)
	}
}

func flood(t *testing.T, topology placement.Topology, workflows int) Scenario {
	model, err := placement.Prepare(topology)
	if err != nil {
		t.Fatal(err)
	}
	cast := CastOf(topology, model.Nodes())
	return Scenario{
		Topology: topology, Workload: workload.Flood(cast.Radar, cast.Cloud, 2e6), Sources: cast.Sources, Seed: 1,
		Workflows: workflows, Start: start, Duration: time.Duration(workflows) * 6 * time.Hour / 1000,
		Variants: Variants([]Scheduler{Databelt, FirstFit}, policies),
	}
}

func checkFlood(t *testing.T, scenario Scenario) []Result {
	results := mustRun(t, scenario)
	successor, firstFit := results[0], results[4]
	for i, r := range results[:4] {
		if r.Finished != scenario.Workflows || r.Broken > 0 || r.Overheated > 0 || r.WithinSLO > r.Possible || i > 0 && r.Handoff.Mean <= successor.Handoff.Mean {
			t.Errorf("%v: %+v, %d overheated, handoff %v against %v", r.Variant, r.Counts, r.Overheated, r.Handoff.Mean, successor.Handoff.Mean)
		}
	}
	if successor.Latency >= firstFit.Latency {
		t.Errorf("latency %v against first-fit's %v", successor.Latency, firstFit.Latency)
	}
	return results
}

func TestFloodUnderAWalkerConstellationIsRepeatable(t *testing.T) {
	scenario := flood(t, Valley(nil, nil, 25), 40)
	results := checkFlood(t, scenario)
	if !reflect.DeepEqual(results, mustRun(t, scenario)) {
		t.Error("two runs differ")
	}
	if results[4].Overheated == 0 {
		t.Error("the load is too light to overheat a satellite even under first-fit")
	}
}

func TestFloodUnderRealConstellations(t *testing.T) {
	elements := func(name string, only string) []orbit.Elements {
		file, err := orbitfile.Read(testenv.Data(t, "orbits", "tle", name))
		if err == nil {
			err = file.Keep(only)
		}
		if err != nil {
			t.Fatal(err)
		}
		return file.Elements
	}
	radar := elements("active.tle", "Sentinel-1C")
	checkFlood(t, flood(t, Valley(elements("iridium-NEXT.tle", "*"), radar, 8.2), 150))
	checkFlood(t, flood(t, Valley(elements("starlink.tle", "*"), radar, 25), 4))
}
