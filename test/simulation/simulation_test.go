// Package simulation runs whole clusters of the real node on a fake clock, with
// stores, a network and subscribers in memory, under every fault at once.
//
// A seed fixes the workflows, the faults, the manifest changes and their times.
// It does not fix the Go scheduler or the ids that nodes make, so two runs of one
// seed differ in detail, and a rare failure may take several runs to show again.
package simulation

import (
	"flag"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/adapters/manifest"
	"databelt.dev/databelt/internal/routes"
)

const defaultSeeds = 3

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed")
	seedCount = flag.Uint64("seeds", defaultSeeds, "how many seeds to run, one after another")
	workflows = flag.Int("workflows", 400, "how many workflows each seed runs")
)

func TestClusterUnderEveryFault(t *testing.T) {
	base, _, err := manifest.Load([]string{"testdata/cluster.yaml"})
	if err != nil {
		t.Fatal(err)
	}
	totals, began := newCounts(), time.Now()
	// Seeds take turns, because the check for leaks counts the process's goroutines.
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) { runSeed(t, base, seed, totals) })
	}
	t.Logf("totals of %d seeds, in %v:\n%s", *seedCount, time.Since(began).Round(time.Second), totals)
	// One seed, as when a failure is repeated, need not meet everything.
	if t.Failed() || *seedCount < defaultSeeds {
		return
	}
	for _, name := range totals.missing() {
		t.Errorf("the run proves too little, as it counted no %s; give it more seeds or workflows", name)
	}
}

func howToRepeat(seed uint64) string {
	return fmt.Sprintf("seed %d failed. The scheduler and ids stay random, so repeat it several times:\n"+
		"go test ./test/simulation -run EveryFault -failfast -count 20 -seed %d -seeds 1 -workflows %d", seed, seed, *workflows)
}

func runSeed(t *testing.T, base *routes.Document, seed uint64, totals *counts) {
	passed := false
	// This is deferred because synctest panics if a goroutine outlives the closed nodes.
	defer func() {
		if !passed {
			t.Error(howToRepeat(seed))
		}
	}()
	var ticks atomic.Int64
	defer watchClock(&ticks, seed)()
	synctest.Test(t, func(t *testing.T) {
		go func() {
			for ; t.Context().Err() == nil; ticks.Add(1) {
				select {
				case <-time.After(time.Second):
				case <-t.Context().Done():
				}
			}
		}()
		r := newRun(t, base, newPlan(seed, *workflows), totals)
		defer r.close()
		r.play()
	})
	passed = !t.Failed()
}

// watchClock ends the process if the fake clock stands still. A node that spins, or waits for a
// mutex, stops that clock and with it every other bound. A busy machine only slows it down.
func watchClock(ticks *atomic.Int64, seed uint64) (stop func()) {
	const patience = 3 * time.Minute
	stopped := make(chan struct{})
	go func() {
		for seen := int64(-1); seen != ticks.Load(); {
			seen = ticks.Load()
			select {
			case <-time.After(patience):
			case <-stopped:
				return
			}
		}
		debug.SetTraceback("all")
		panic(fmt.Sprintf("the fake clock has stood still for %v; %s", patience, howToRepeat(seed)))
	}()
	return func() { close(stopped) }
}
