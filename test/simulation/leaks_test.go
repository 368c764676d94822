package simulation

import (
	"fmt"
	"runtime/pprof"
	"slices"
	"strings"
	"testing/synctest"
	"time"
)

const (
	// freeWithin is the longest gap between two questions about a hold, and a little more.
	freeWithin = 6 * time.Minute
	// retention is that of the Broker.
	retention = time.Hour
	// receiptsLast is how long a node may remember a hand-over after an outage.
	receiptsLast = 24 * time.Hour
)

// remembered are the tables by which duplicates are known. Their rows stay for the retention, or for receiptsLast.
var remembered = []string{"updates", "timers/updates", "joins", "timers/joins", "receipts", "followed-names", "name-versions", "timers/name-versions"}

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
	// Idle nodes cost time to simulate, so they are stopped while those times pass.
	for _, h := range r.hosts {
		defer h.lock()()
		h.shutDown(time.Second)
	}
	time.Sleep(max(retention, receiptsLast))
	for _, h := range r.hosts {
		h.start()
	}
	r.await(time.Minute, func() []problem { return r.leftovers(nil) })
}

// goroutines counts those of the peer transport by their origin, and the rest together.
func goroutines() (rest int, transport map[string]int) {
	synctest.Wait()
	var stacks strings.Builder
	_ = pprof.Lookup("goroutine").WriteTo(&stacks, 2)
	transport = map[string]int{}
	for stack := range strings.SplitSeq(stacks.String(), "\n\n") {
		// One that is inside the data plane has a request, and idle nodes should have none.
		if !strings.Contains(stack, "databelt/adapters/peer") || strings.Contains(stack, "databelt/broker") {
			rest++
			continue
		}
		transport[origin(stack)]++
	}
	return rest, transport
}

// origin returns the line of the transport that is nearest the start of a goroutine.
func origin(stack string) string {
	line, _, _ := strings.Cut(stack[strings.LastIndex(stack, "/adapters/peer")+1:], " ")
	return line
}

// extraGoroutines lets idle nodes keep their sessions, and nothing else.
func (r *run) extraGoroutines() (problems []problem) {
	// Each node of a pair may have opened a session, which has two ends.
	sessionEnds := 2 * len(nodeNames) * (len(nodeNames) - 1)
	rest, transport := goroutines()
	if rest > r.idleGoroutines {
		problems = append(problems, problem{nil, fmt.Sprintf("leak: %d goroutines, and %d at the start", rest, r.idleGoroutines)})
	}
	for place, count := range transport {
		if count > sessionEnds {
			problems = append(problems, problem{nil, fmt.Sprintf("leak: %d goroutines from %s, for at most %d ends of sessions", count, place, sessionEnds)})
		}
	}
	return problems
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
			// A node keeps one row for each replicated name that its Broker lists.
			if !slices.Contains(allowed, table) && (table != "name-terms" || len(rows) > len(roots)+1) {
				leak(w, "%d rows in %s, such as %s %s", len(rows), table, rows[0].Key, rows[0].Value)
			}
		}
		for lane, entries := range contents.Lanes {
			leak(nil, "%d entries in %s", len(entries), lane)
		}
		if len(contents.States) > 0 {
			leak(nil, "%d states, such as %+v", len(contents.States), contents.States[0])
		}
		// The rows that a node may still remember count as used.
		const rowOverhead = 256
		var terms int64
		for _, row := range contents.Tables["name-terms"] {
			terms += int64(len(row.Key)+len(row.Value)) + rowOverhead
		}
		if used := h.node.Used(); used > terms && allowed == nil {
			leak(nil, "%d bytes counted as used", used)
		}
	}
	return problems
}
