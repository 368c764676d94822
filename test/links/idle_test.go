package links

import (
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/test/internal/rig"
)

// idleCost returns the bytes a second on the link, and the changes to all stores, over a minute.
func (w network) idleCost(l link) (rate int, writes int64) {
	var changes atomic.Int64
	for _, n := range w.Nodes {
		n.Disk.SetCommitHook(func(ops []queue.Op, apply func() error) error {
			changes.Add(int64(len(ops)))
			return apply()
		})
		defer n.Disk.SetCommitHook(nil)
	}
	before := w.bytesOn(l)
	rig.Sleep(time.Minute)
	return (w.bytesOn(l) - before) / 60, changes.Load()
}

func TestEventsThatOnlyWaitCostNothingAndAreFreedSoonAfterTheirCalls(t *testing.T) {
	type backlog struct {
		durability string
		size       int
		// table has what the sender keeps for each event.
		table string
	}
	eachCase(t, map[string]backlog{
		"replicas": {"replicated", 100, "replicas"}, "holds": {"local", 1100, "holds"},
	}, func(t *testing.T, c backlog) {
		const count = 5000
		function, open := gated(t)
		// The sender waits for each replica, so a longer link would make the backlog take minutes to build.
		l := link{from: "a", to: "b", rate: 800 * mbps, delay: time.Microsecond}
		w := start(t, rig.Broker("grace: 0s", "threshold: 1KiB", "durability: "+c.durability)+
			rig.Trigger("t", "reading", function.URL, "node: b", "concurrency: 8", patient), l)
		a := w.Node("a")
		for number := range count {
			a.Send("reading", rig.Payload(uint64(number), c.size))
		}
		rig.Sleep(30 * time.Second)
		if kept := a.Contents(); len(kept.Entries) > 0 || kept.Rows[c.table] < count {
			t.Fatalf("the sender has entries %v and rows %v, want only %s", kept.Entries, kept.Rows, c.table)
		}
		wantQuiet := func(when string) {
			t.Helper()
			rate, writes := w.idleCost(l)
			t.Logf("%s: %d bytes a second on the link, and %d writes in a minute", when, rate, writes)
			if rate >= kB || writes > 0 {
				t.Error("want under 1 kB a second, and no writes")
			}
		}
		wantQuiet("link up")
		w.set(l, cut)
		rig.Sleep(10 * time.Second)
		wantQuiet("link down")
		w.open(l)
		rig.Sleep(10 * time.Second)

		open()
		function.Await(count)
		rig.Sleep(10 * time.Second)
		if kept := a.Contents(); len(kept.States)+len(kept.Rows) > 0 {
			t.Errorf("10s after the last call the sender has %d states and rows %v", len(kept.States), kept.Rows)
		}
	})
}
