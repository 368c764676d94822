package bench

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/placement"
)

func second(seconds float64) time.Time { return time.Unix(1e9, int64(seconds*1e9)) }

func TestCoveredCountsOverlapsOnce(t *testing.T) {
	spans := []span{{second(7), second(8)}, {second(0), second(3)}, {second(1), second(2)}, {second(2), second(4)}}
	if got := covered(spans); got != 5*time.Second {
		t.Errorf("covered %v, want 5s", got)
	}
}

func TestMeasure(t *testing.T) {
	n, err := newNetwork(testbed())
	if err != nil {
		t.Fatal(err)
	}
	c := ChainCase{Bytes: 10 * megabyte, Workflows: 1}
	c.measure(n, 2*time.Second, second(0), []handoff{
		{producer: "sat-1", holder: "sat-2", consumer: "sat-2", readFrom: "sat-2", written: second(0), stored: second(1.25), read: second(1.5)},
		{producer: "sat-2", holder: "sat-2", consumer: "sat-4", readFrom: "sat-2", written: second(2), stored: second(3), read: second(5), last: true},
	}, []emulate.LinkUsage{
		{From: "sat-1", To: "sat-2", Busy: time.Second},
		{From: "sat-2", To: "sat-3", Busy: time.Second},
		// Messages alone do not make a link the narrowest.
		{From: "sat-1", To: "edge", Busy: time.Millisecond},
	})
	for name, pair := range map[string][2]float64{
		"workflow": {c.WorkflowSeconds, 5}, "handoff": {c.HandoffSeconds, 2.25}, "write": {c.WriteSeconds, 1.125},
		"read": {c.ReadSeconds, 1.125}, "over wire": {c.WorstOverWire, 3 / 1.01}, "hops": {c.HopsPerRead, 1},
		"throughput": {c.BytesPerSecond, 4 * megabyte}, "links": {c.LinkSeconds, 1.0075}, "busy": {c.Narrowest.busyShare(), 0.5},
		"local": {float64(c.LocalReads), 1}, "misses": {float64(c.SLOMisses), 1}, "out of reach": {float64(c.SLOOutOfReach), 0},
	} {
		if !(math.Abs(pair[0]-pair[1]) < 1e-6) {
			t.Errorf("%s is %v, want %v", name, pair[0], pair[1])
		}
	}
}

func TestCaseFarSlowerThanItsLinksIsCalledDisturbed(t *testing.T) {
	got := disturbed([]ChainCase{
		{Policy: placement.Path, Bytes: megabyte, Workflows: 1, LinkSeconds: 0.1, HandoffSeconds: 0.2},
		{Policy: placement.Random, Bytes: megabyte, Workflows: 1, LinkSeconds: 5, HandoffSeconds: 6},
		{Policy: placement.Central, Bytes: megabyte, Workflows: 1, LinkSeconds: 5, HandoffSeconds: 8},
	})
	if !slices.Equal(got, []string{"central 1MB"}) {
		t.Errorf("disturbed: %q", got)
	}
}

func TestTargetsAreJudgedByTheWorstCase(t *testing.T) {
	report := Report{
		Chain: []ChainCase{
			{Policy: placement.Successor, Bytes: 1, WorkflowSeconds: 1, WorstOverWire: 1.25, Handoffs: 3, LocalReads: 3},
			{Policy: placement.Central, Bytes: 1, WorkflowSeconds: 5, WorstOverWire: 9, Handoffs: 3},
			{Policy: placement.Successor, Bytes: 2, WorkflowSeconds: 2, WorstOverWire: 1, Handoffs: 3, LocalReads: 3},
			{Policy: placement.Central, Bytes: 2, WorkflowSeconds: 8, WorstOverWire: 9, Handoffs: 3},
		},
		Parallel: []ChainCase{
			{Policy: placement.Successor, Narrowest: LinkUse{BusySeconds: 1, WorkSeconds: 1}},
			{Policy: placement.Successor, Narrowest: LinkUse{BusySeconds: 3, WorkSeconds: 4}},
		},
		Fusion: []FusionCase{
			{Fused: FusionRun{StorageCalls{Total: 9}, 1}, Unfused: FusionRun{Seconds: 1}},
			{Fused: FusionRun{StorageCalls{Total: 11}, 1}, Unfused: FusionRun{Seconds: 4}},
		},
		Prefetch: []PrefetchCase{
			{Prefetch: true, PredecessorSeconds: 2, WireSeconds: 1},
			{Prefetch: true, WireSeconds: 1, WaitSeconds: 1},
			{PredecessorSeconds: 2, WireSeconds: 1, WaitSeconds: 1},
		},
	}
	var got []string
	for _, target := range report.judge() {
		got = append(got, fmt.Sprint(target.Name, " ", target.Measured, " ", target.Met))
	}
	want := []string{
		"handoffOverWire 1.25 false", "speedUpOverCentral 4 true", "localReads 1 true", "narrowestLinkBusy 0.75 false",
		"fusedCallGrowth 2 false", "fusionSaving 0.75 true", "prefetchWait 0 true",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
	if targets := (&Report{Chain: report.Chain[1:2]}).judge(); len(targets) > 0 {
		t.Errorf("with central alone: %+v", targets)
	}
}
