package bench

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/cmd/internal/lab"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
)

const smallSize = 200_000

func smallPlan(suites ...string) Plan {
	plan := FullPlan()
	plan.Suites, plan.Sizes, plan.Parallel = suites, []int64{smallSize}, []int{3}
	plan.ParallelSize, plan.StateSize = smallSize, smallSize
	return plan
}

func mustRun(t *testing.T, plan Plan) *Report {
	t.Helper()
	t.Parallel()
	if err := plan.Check(); err != nil {
		t.Fatal(err)
	}
	report, err := Run(t.Context(), plan, nil)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

// crossings returns how many payloads each link carried.
func crossings(c ChainCase) map[string]int64 {
	counts := map[string]int64{}
	for _, link := range c.Links {
		if count := link.Bytes / c.Bytes; count > 0 {
			counts[link.From+">"+link.To] = count
		}
	}
	return counts
}

func TestChainUnderEachPolicy(t *testing.T) {
	plan := smallPlan(ChainSuite)
	// No node but the source is within this SLO, so the path policy leaves states there.
	plan.SLO = 1
	report := mustRun(t, plan)
	direct := map[string]int64{"sat-1>sat-2": 1, "sat-2>sat-3": 1, "sat-3>sat-4": 1, "sat-4>sat-5": 1}
	wanted := map[placement.Policy]struct {
		local     int
		hops      float64
		crossings map[string]int64
	}{
		placement.Successor: {3, 0, direct},
		placement.Path:      {0, 4.0 / 3, direct},
		placement.Central:   {0, 8.0 / 3, map[string]int64{"to the cloud": 3, "from the cloud": 3}},
	}
	if len(report.Chain) != 4 {
		t.Fatalf("%d cases, want one for each policy", len(report.Chain))
	}
	for _, c := range report.Chain {
		if c.Handoffs != 3 || c.SLOMisses != 3 || c.SLOOutOfReach != 3 || c.Narrowest.WorkSeconds == 0 {
			t.Errorf("%+v", c)
		}
		want, fixed := wanted[c.Policy]
		crossed := crossings(c)
		if c.Policy == placement.Central {
			// Both ways round the ring take about as long, so the round trips that a busy machine measures decide between them.
			crossed = map[string]int64{
				"to the cloud": crossed["edge>cloud"] + crossed["sat-6>cloud"], "from the cloud": crossed["cloud>edge"] + crossed["cloud>sat-6"],
			}
		}
		if fixed && (c.LocalReads != want.local || c.HopsPerRead != want.hops || !reflect.DeepEqual(crossed, want.crossings)) {
			t.Errorf("%s: %d local reads, %v hops, crossings %v; want %+v", c.Policy, c.LocalReads, c.HopsPerRead, crossings(c), want)
		}
	}
}

func TestParallelWorkflowsOnRedis(t *testing.T) {
	testenv.Program(t, lab.RedisProgram)
	plan := smallPlan(ParallelSuite)
	plan.Policies, plan.Store = []placement.Policy{placement.Successor}, RedisStore
	c := mustRun(t, plan).Parallel[0]
	if c.Handoffs != 9 || c.LocalReads != 9 || crossings(c)["sat-3>sat-4"] != 3 || c.Narrowest.BitsPerSecond != 80e6 {
		t.Errorf("%+v", c)
	}
}

func TestFusedStorageCallsDoNotGrow(t *testing.T) {
	cases := mustRun(t, smallPlan(FusionSuite)).Fusion
	if len(cases) != 5 {
		t.Fatalf("%d depths, want 5", len(cases))
	}
	for _, c := range cases {
		// One of the writes is that of the workflow's input.
		if want := (StorageCalls{Reads: 1, Writes: 2, Total: cases[0].Fused.Calls.Total}); c.Fused.Calls != want {
			t.Errorf("fused at depth %d: %+v, want %+v", c.Depth, c.Fused.Calls, want)
		}
		if calls := c.Unfused.Calls; calls.Reads != c.Depth || calls.Writes != c.Depth+1 {
			t.Errorf("unfused at depth %d: %+v", c.Depth, calls)
		}
	}
}

func TestPrefetchSuiteAndItsOutput(t *testing.T) {
	report := mustRun(t, smallPlan(PrefetchSuite))
	if len(report.Prefetch) != 4 || len(report.Targets) != 1 {
		t.Fatalf("%+v", report)
	}
	if control := report.Prefetch[3]; control.Prefetch || control.StartedEarly || control.WaitSeconds == 0 {
		t.Errorf("without prefetch, the transfer must follow the predecessor: %+v", control)
	}
	folder := t.TempDir()
	paths, err := report.Save(folder)
	if want := []string{filepath.Join(folder, "bench.json"), filepath.Join(folder, "prefetch.svg")}; err != nil || !slices.Equal(paths, want) {
		t.Errorf("saved %v, %v", paths, err)
	}
	var text strings.Builder
	if report.Print(&text); !strings.Contains(text.String(), "Prefetch:") || strings.Contains(text.String(), "Chain:") {
		t.Errorf("printed:\n%s", &text)
	}
}

func TestInterruptedRunLeavesNothing(t *testing.T) {
	temporary := t.TempDir()
	t.Setenv("TMPDIR", temporary)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	_, err := Run(ctx, smallPlan(ChainSuite), func(_, _ int, running []string) {
		if len(running) > 1 {
			interrupt()
		}
	})
	if left, _ := os.ReadDir(temporary); !errors.Is(err, context.Canceled) || len(left) > 0 {
		t.Errorf("error %v, left behind %v", err, left)
	}
}

func sameSet[T comparable](a, b []T) bool {
	return len(a) == len(b) && !slices.ContainsFunc(b, func(item T) bool { return !slices.Contains(a, item) })
}

func TestTestbedIsThePublishedOne(t *testing.T) {
	want, err := manifest.LoadTopology([]string{testenv.Data(t, "..", "testbed.yaml")})
	if err != nil {
		t.Fatal(err)
	}
	for i := range want.Nodes {
		want.Nodes[i].Address = ""
	}
	got := testbed()
	if !sameSet(got.Nodes, want.Nodes) || !sameSet(got.Links, want.Links) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}
