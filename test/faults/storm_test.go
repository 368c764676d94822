package faults

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

var stormSize = flag.Int("workflows", 100, "how many workflows the five-node test runs")

const (
	summaries = 16
	// stormWindow is the most workflows that are under way at once.
	stormWindow = 100
)

// storm is a workflow on five nodes, three of them on Redis:
//
//	start ┬ left (a) ─ refine (a, fused) ┬ join (c) ─ tally (d; summaries on e) ─ count (b)
//	      ├ right (b, as data) ──────────┘
//	      └ audit (e), which refuses some
type storm struct {
	*ledger
	cluster *rig.Cluster
	links   []*proxy
	reader  summaryReader
	// audited has the workflows that audit took or refused.
	audited *ledger
	total   int
	fused   atomic.Int64
}

// refused picks the workflows that are to end as dead letters: 20 or so, small and large.
func (s *storm) refused(number int) bool { return number%(s.total/20|1) == 0 }

func (s *storm) checkInput(in *sdk.Input, from io.Reader) (int, []byte, error) {
	data, err := io.ReadAll(from)
	if err != nil {
		return 0, nil, err
	}
	return s.check(in.Attribute("workflowid"), data), data, nil
}

func (s *storm) step(eventType string) sdk.Handler {
	return func(_ context.Context, in *sdk.Input, out *sdk.Output) error {
		_, data, err := s.checkInput(in, in)
		if err != nil {
			return err
		}
		// A large input with no key can only have come from the step before, in memory.
		if len(data) > 4<<10 && in.Key() == "" {
			s.fused.Add(1)
		}
		return out.Emit(sdk.Event{Type: eventType, Data: bytes.NewReader(data)})
	}
}

func (s *storm) join(_ context.Context, in *sdk.Input, out *sdk.Output) error {
	var number int
	for _, eventType := range []string{"refined", "right"} {
		part, err := in.Named(eventType)
		if errors.Is(err, sdk.ErrAbsent) {
			s.t.Errorf("the join of workflow %s lacks %s", in.Attribute("workflowid"), eventType)
		}
		if err == nil {
			number, _, err = s.checkInput(in, part)
		}
		if err != nil {
			return err
		}
	}
	return out.Forward(sdk.Event{Type: "joined", Subject: strconv.Itoa(number % summaries)})
}

// addToSummary appends the workflow's id to a named state. It does not look
// whether the id is there already: applying an update once is the node's job.
func addToSummary(name string, in *sdk.Input, out *sdk.Output) error {
	parent, before := sdk.NoParent, io.Reader(strings.NewReader(""))
	if summary, err := in.Named(name); err == nil {
		parent, before = summary.Key, summary
	} else if !errors.Is(err, sdk.ErrAbsent) {
		return err
	}
	return out.Publish(name, parent, sdk.Event{Type: "added", Data: io.MultiReader(before, strings.NewReader(in.Attribute("workflowid")+"\n"))})
}

func (s *storm) tally(_ context.Context, in *sdk.Input, out *sdk.Output) error {
	if _, _, err := s.checkInput(in, in); err != nil {
		return err
	}
	return addToSummary("summary/"+in.Attribute("subject"), in, out)
}

func (s *storm) audit(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	number, _, err := s.checkInput(in, in)
	if err != nil {
		return err
	}
	if s.audited.arrive(number); s.refused(number) {
		return sdk.Permanent(errors.New("refused"))
	}
	return nil
}

// newStorm leaves the nodes for the test to start.
func newStorm(t *testing.T, total int, inProcess bool) *storm {
	s := &storm{ledger: newLedger(t, mixed), audited: newLedger(t, mixed), reader: newSummaryReader(t), total: total}
	runtime := rig.Serve(t, sdk.Runtime{"left": s.step("left"), "refine": s.step("refined")})
	s.cluster = rig.Start(t, rig.Options{
		Nodes: []string{"a", "b", "c", "d", "e"}, Stopped: true, InProcess: inProcess,
		Manifests: rig.Broker("grace: 0s", smallStates, "states: summary=e") + s.reader.trigger("e") +
			rig.Trigger("left", "start", runtime+"/left", patient, "node: a", "emits: left") +
			rig.Trigger("refine", "left", runtime+"/refine", patient, "node: a", "emits: refined") +
			rig.Trigger("right", "start", rig.Subscribe(t, s.relay("right")).URL, patient, "node: b", "emits: right", "payload: data") +
			rig.Trigger("audit", "start", rig.Serve(t, sdk.Handler(s.audit)), patient, "node: e", replicated) +
			rig.Trigger("join", "", rig.Serve(t, sdk.Handler(s.join)), patient, "node: c", "emits: joined", "join: refined,right", "join-timeout: 1h") +
			rig.Trigger("tally", "joined", rig.Serve(t, sdk.Handler(s.tally)), patient, "node: d", "emits: added", "needs: summary/{subject}") +
			rig.Trigger("count", "added", rig.Subscribe(t, s.counted).URL, patient, "node: b"),
	})
	for i, n := range s.cluster.Nodes {
		if s.links = append(s.links, behindProxy(t, s.cluster, n)); i%2 == 0 {
			useRedis(t, n)
		}
	}
	return s
}

// strike starts the fault of the given kind on a random node, and returns its end.
func (s *storm) strike(random *rand.Rand, kind int) (name string, end func()) {
	at := random.IntN(len(s.cluster.Nodes))
	n, link, withRedis := s.cluster.Nodes[at], s.links[at], s.cluster.Nodes[at/2*2]
	mend := func() { link.set(condition{}) }
	switch kind {
	case 0:
		n.Kill()
		return "kill", n.Start
	case 1:
		n.Stop()
		return "restart", n.Start
	case 2:
		withRedis.Redis.Kill()
		return "Redis restart", withRedis.Redis.Restart
	case 3:
		link.set(condition{cut: true})
		return "cut link", mend
	case 4:
		link.set(condition{rate: 50_000 + random.IntN(500_000)})
		return "slow link", mend
	case 5:
		link.set(condition{stalled: true})
		return "stalled link", mend
	default:
		link.corruptAfter(link.bytes() + random.IntN(50_000))
		return "flipped bit", func() {}
	}
}

// run strikes until every workflow has ended. The kinds of fault take turns, and
// each that takes a process away overlaps one on a link. The last quarter has only
// faults of links, so that no restart hides what a node leaks.
func (s *storm) run(random *rand.Rand) {
	const processFaults, linkFaults = 3, 4
	s.load("start", s.total, min(s.total/4, stormWindow), s.cluster.Nodes...)
	struck, pace := map[string]int{}, min(max(s.total/20, 6), 100)
	for turn, arrived := random.IntN(processFaults*linkFaults), 0; arrived < s.total; turn++ {
		s.awaitArrived(min(arrived+1+random.IntN(2*pace), s.total))
		onLink, mendLink := s.strike(random, processFaults+turn%linkFaults)
		struck[onLink]++
		if arrived < s.total*3/4 {
			onProcess, restart := s.strike(random, turn%processFaults)
			struck[onProcess]++
			let(time.Duration(random.IntN(400)) * time.Millisecond)
			restart()
		}
		let(time.Duration(random.IntN(300)) * time.Millisecond)
		mendLink()
		_, arrived = s.counts()
	}
	s.awaitAll()
	s.audited.awaitArrived(s.total)
	s.t.Logf("faults: %v; fused steps on states: %d", struck, s.fused.Load())
	if s.fused.Load() == 0 {
		s.t.Error("no step was fused")
	}
	for _, n := range s.cluster.Nodes {
		n.AwaitReady()
	}
}

// leftovers says what the stores hold beyond the dead letters of the refused
// workflows, their states, the latest version of each summary, and the one version
// of each that its reader keeps until it has the next.
func (s *storm) leftovers() error {
	dead, kept, names := map[int]bool{}, map[string]bool{}, map[string]bool{}
	copies := map[string]string{}
	for _, n := range s.cluster.Nodes {
		for _, letter := range n.DeadLetters() {
			number, _ := strconv.Atoi(letter.Workflow)
			if dead[number] = true; letter.Trigger != "default/audit" || !s.refused(number) || letter.Size != int64(s.size(number)) {
				s.t.Fatalf("node %s has the dead letter %+v", n.Name, letter)
			}
		}
		for _, held := range heldStates(s.t, n) {
			switch {
			case waitsFor(held, "named state"):
				names[held.ID] = true
			case waitsFor(held, "a newer version of"):
				reason := strings.Join(held.WaitingFor, ", ")
				if other, seen := copies[reason]; seen && other != held.ID {
					return fmt.Errorf("both %s and %s wait for %s", other, held.ID, reason)
				}
				copies[reason] = held.ID
			case !waitsFor(held, "dead letter"):
				continue
			}
			if kept[held.ID] = true; !held.Stored {
				return fmt.Errorf("node %s has lost %+v", n.Name, held)
			}
		}
	}
	for number := range s.total {
		if s.refused(number) && !dead[number] {
			return fmt.Errorf("workflow %d has no dead letter; these have: %v", number, slices.Sorted(maps.Keys(dead)))
		}
	}
	if len(names) != summaries {
		return fmt.Errorf("%d versions are kept of %d summaries", len(names), summaries)
	}
	for _, n := range s.cluster.Nodes {
		for _, id := range storedIDs(s.t, n) {
			if !kept[id] {
				return fmt.Errorf("node %s still stores state %s", n.Name, id)
			}
		}
		for _, held := range heldStates(s.t, n) {
			if !kept[held.ID] {
				return fmt.Errorf("node %s still holds %+v", n.Name, held)
			}
		}
	}
	return nil
}

func TestFiveNodesUnderEveryFault(t *testing.T) {
	t.Parallel()
	total := *stormSize
	if testing.Short() {
		total = min(total, 60)
	}
	s := newStorm(t, total, false)
	startAll(s.cluster)
	idle := map[*rig.Node]int{}
	for _, n := range s.cluster.Nodes {
		idle[n] = goroutines(t, n)
	}
	s.run(seeded(t))
	testenv.Eventually(t, s.leftovers)
	s.reader.wantEachOnce(t, s.cluster.Node("e"), summaries, total)

	// Connections that are kept for the next request have goroutines, so those are closed first.
	for _, link := range s.links {
		link.set(condition{cut: true})
		link.set(condition{})
	}
	for _, n := range s.cluster.Nodes {
		testenv.Eventually(t, func() error {
			rig.Client.CloseIdleConnections()
			if now := goroutines(t, n); now > idle[n]+spareGoroutines {
				return fmt.Errorf("node %s has %d goroutines, and had %d at its start", n.Name, now, idle[n])
			}
			return nil
		})
		t.Logf("node %s has %d goroutines, and had %d at its start", n.Name, goroutines(t, n), idle[n])
	}
	// Dead letters keep their replicas.
	testenv.Eventually(t, func() error {
		out, err := exec.CommandContext(t.Context(), rig.Binary(t), "dead-letters", "drop", "--all", "--admin", s.cluster.Nodes[0].AdminURL).CombinedOutput()
		if err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	})
	for _, n := range s.cluster.Nodes {
		n.AwaitContents(func(c rig.Contents) bool { return len(c.Entries)+c.Rows["guards"]+c.Rows["replicas"] == 0 })
	}
}

// spareGoroutines covers a session with each peer, over which a node
// goes on asking about the states of dead letters and names.
const spareGoroutines = 30

// This test is not parallel, so that every goroutine in the process is its own.
func TestClosedNodesLeaveNoGoroutine(t *testing.T) {
	before := goleak.IgnoreCurrent()
	t.Run("storm", func(t *testing.T) {
		s := newStorm(t, 40, true)
		startAll(s.cluster)
		s.run(seeded(t))
		// The nodes are closed with work in every stage: calls, transfers, joins and retries.
		s.links[2].set(condition{stalled: true})
		s.cluster.Node("d").Kill()
		for number := range 10 {
			s.send(s.cluster.Nodes[0], "start", s.total+number)
		}
	})
	testenv.Eventually(t, func() error {
		rig.Client.CloseIdleConnections()
		return goleak.Find(before)
	})
}
