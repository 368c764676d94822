package demo

import (
	"context"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/flood/scene"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

var twoSatellites = filepath.Join(testenv.Root(), "adapters", "orbitfile", "testdata", "made-up.tle")

func start(t *testing.T, files Files) *Demo {
	t.Helper()
	inputs, err := Load(t.Context(), files)
	if err != nil {
		t.Fatal(err)
	}
	d, err := Start(t.Context(), inputs, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return d
}

func compare(t *testing.T, d *Demo) (result *Result, text string) {
	t.Helper()
	result, err := d.Compare(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var printed strings.Builder
	d.Introduce(&printed)
	result.Print(&printed)
	return result, printed.String()
}

func wantIn(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func TestSyntheticRun(t *testing.T) {
	t.Parallel()
	result, text := compare(t, start(t, Files{}))
	_, water := scene.Radar(sceneSeed)
	if result.People != 7 || result.FramesDropped != 2 || math.Abs(*result.WaterFraction-water) > 0.02 {
		t.Errorf("found %s; the scene has 7 people, 2 bad frames and %.3f water", result.findings(), water)
	}
	for _, c := range []struct {
		run     Run
		holders []string
	}{{result.Run, []string{"sat-a", "sat-b"}}, {result.Central, []string{"cloud", "cloud"}}} {
		var ways, holders []string
		for _, h := range c.run.Handoffs {
			ways = append(ways, fmt.Sprintf("%s %s>%s %s", h.Step, h.From, h.Node, h.FusedWith))
			if key, err := state.ParseKey(h.Key); err == nil {
				holders = append(holders, key.Node)
			}
			if h.MeetsSLO != (h.Seconds <= 0.060) || (h.Bytes == 0) != (h.FusedWith != "") {
				t.Errorf("handoff %+v contradicts itself", h)
			}
		}
		want := []string{"ingest edge>sat-a ", "detect sat-a>sat-b ", "map sat-b>sat-b detect", "alarm sat-b>cloud ", "report cloud>edge "}
		if !slices.Equal(ways, want) || !slices.Equal(holders, c.holders) {
			t.Errorf("handoffs %q held on %v; want %q on %v", ways, holders, want, c.holders)
		}
		if p := c.run.Prefetch; p == nil || p.From != "eo" || p.Node != "sat-b" || p.Bytes != int64(len(result.inputs.radar)) {
			t.Errorf("prefetch: %+v", p)
		}
	}
	wantIn(t, text, "emulated", "6, synthetic", "60 ms", "CENTRAL", "detect and map ran in one call", "7 people")
}

func TestRealFilesWithNoRadarData(t *testing.T) {
	t.Parallel()
	result, text := compare(t, start(t, Files{Radar: testenv.Data(t, "flood", "sar", "Paraguay_34417_S1Hand.tif"), Orbits: twoSatellites}))
	if result.WaterFraction != nil || result.People != 7 || !slices.Equal(result.Synthetic, []string{"frames"}) {
		t.Errorf("found %s, with synthetic %v", result.findings(), result.Synthetic)
	}
	wantIn(t, text, "no data", "clock shifted", `sat-a "DEMO-`, "São Paulo")
}

func TestPassStartsAgainWhenContactIsLost(t *testing.T) {
	t.Parallel()
	d := start(t, Files{Orbits: twoSatellites})
	d.topology = d.stage.topology(time.Now().Add(-30 * time.Minute))
	d.model, _ = placement.Prepare(d.topology)
	if err := d.lab.Apply(d.topology, d.workflow()); err != nil || connected(d.model, d.stage.nodeNames(), time.Now(), 0) {
		t.Fatalf("half an hour on, the pass should be over (%v)", err)
	}
	if f, err := d.fly(t.Context()); err != nil || len(f.report.People) != 7 {
		t.Errorf("report %+v, error %v", f.report, err)
	}
}

func TestKeepFlyingLeavesADeadLetterThatReplays(t *testing.T) {
	t.Parallel()
	d := start(t, Files{Orbits: twoSatellites})
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	ended := make(chan error, 1)
	go func() { ended <- d.KeepFlying(ctx, time.Hour) }()

	edge, id := d.lab.Node(edgeNode), ""
	testenv.Eventually(t, func() error {
		letters, err := edge.DeadLetters(ctx, "", 10)
		if len(letters) != 1 || !strings.Contains(letters[0].Reason, "on purpose") {
			return fmt.Errorf("dead letters: %+v, %w", letters, err)
		}
		id = letters[0].ID
		return nil
	})
	if err := edge.Replay(ctx, id); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, func() error {
		if report := d.report.Load(); report == nil || report.Workflow != "flight-1" {
			return fmt.Errorf("the last report is %+v", report)
		}
		return nil
	})
	stop()
	if err := <-ended; err != nil {
		t.Errorf("stopping gave %v", err)
	}
}

func TestNoMissIsShownWithTheSLOsFigure(t *testing.T) {
	for took, want := range map[time.Duration]string{slo: "60 ms", slo + time.Microsecond: "61 ms"} {
		if got := milliseconds(took.Seconds()); got != want {
			t.Errorf("%v is shown as %s, want %s", took, got, want)
		}
	}
}
