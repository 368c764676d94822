package simulation

import (
	"fmt"
	"runtime"
	"runtime/pprof"
	"slices"
	"testing/synctest"
	"time"
)

const (
	// freeWithin is the longest gap between two questions about a hold, and a little more.
	freeWithin = 6 * time.Minute
	// retention is that of the Broker.
	retention = time.Hour
)

// remembered are the tables by which duplicates are known. Their rows stay for the retention.
var remembered = []string{"updates", "timers/updates", "joins", "timers/joins"}

// checkLeaks wants the nodes, which have no work and no names left, to let go of everything.
func (r *run) checkLeaks() {
	if !r.await(freeWithin, func() []problem { return r.leftovers(remembered) }) {
		return
	}
	// This also waits for idle connections to be closed.
	if !r.await(freeWithin, r.extraGoroutines) {
		_ = pprof.Lookup("goroutine").WriteTo(r.t.Output(), 1)
		return
	}
	// Idle nodes cost time to simulate, so they are stopped while the retention passes.
	for _, h := range r.hosts {
		defer h.lock()()
		h.shutDown(time.Second)
	}
	time.Sleep(retention)
	for _, h := range r.hosts {
		h.start()
	}
	r.await(time.Minute, func() []problem { return r.leftovers(nil) })
}

func goroutines() int {
	synctest.Wait()
	return runtime.NumGoroutine()
}

func (r *run) extraGoroutines() []problem {
	if now := goroutines(); now > r.idleGoroutines {
		return []problem{{nil, fmt.Sprintf("leak: %d goroutines, and %d at the start", now, r.idleGoroutines)}}
	}
	return nil
}

func (r *run) leftovers(allowed []string) (problems []problem) {
	for _, name := range nodeNames {
		h := r.hosts[name]
		leak := func(w *workflow, format string, args ...any) {
			problems = append(problems, problem{w, fmt.Sprintf("leak: node %s still has ", name) + fmt.Sprintf(format, args...)})
		}
		contents := h.store.Contents()
		for table, rows := range contents.Tables {
			var w *workflow
			if table == "holds" {
				w = r.workflow(decode[storedHold](rows[0].Value).Ref.Workflow)
			}
			if !slices.Contains(allowed, table) {
				leak(w, "%d rows in %s, such as %s %s", len(rows), table, rows[0].Key, rows[0].Value)
			}
		}
		for lane, entries := range contents.Lanes {
			leak(nil, "%d entries in %s", len(entries), lane)
		}
		if len(contents.States) > 0 {
			leak(nil, "%d states, such as %+v", len(contents.States), contents.States[0])
		}
		if used := h.node.Used(); used != 0 {
			leak(nil, "%d bytes counted as used", used)
		}
	}
	return problems
}
