package simulation

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

const (
	workflowsRun  = "workflows"
	calls         = "calls"
	repeats       = "calls that repeated a step"
	excusedLosses = "workflows cut short by a lost store"
	payloadsGone  = "dead letters for a payload that went with a lost store"
	fakeSeconds   = "seconds of fake time under load"
	slowestFinish = "seconds from the last fault to the end of work, at most"
	limitsLifted  = "store limits raised because joins or records filled them"
	joinsTimedOut = "joins that timed out"

	inline            = "payloads: inline"
	oneChunk          = "payloads: one chunk"
	manyChunks        = "payloads: several chunks"
	resends           = "events sent again"
	retries           = "calls failed on purpose"
	fusedSteps        = "fused steps"
	passedByReference = "states passed on by reference"
	fetches           = "states fetched from another node"
	updatesOnce       = "updates found applied once"
	conflicts         = "updates made again on a newer version"
	swapsChecked      = "updates on a condition that porcupine put in order"
	swapsResent       = "updates on a condition that were sent again"
	namesOutlivedHome = "replicated names that outlived the store of their home"
	replays           = "dead letters replayed"
	takeovers         = "replicas that took over"
	survivedLoss      = "replicated workflows that outlived a lost store"

	relayed           = "links: deliveries from a node that cannot be dialled"
	reachedDialOut    = "links: deliveries that reached a dial-out node"
	callsWithPriority = "links: calls of urgent and bulk Triggers"
	callsNewestFirst  = "links: calls of newest-first Triggers"

	// These show that the faults met work.
	killedWithWork = "effects: kills of a node that had work"
	commitsFailed  = "effects: commits that failed"
	commitsInDoubt = "effects: commits that were applied and reported as failed"
	refusedAtLimit = "effects: events refused by a node with --store-limit"
	refusedByDisk  = "effects: events refused by a full disk"
	outagesSeen    = "effects: store outages that a node logged"
	cutsSeen       = "effects: cuts that a node logged"
	bitsFlipped    = "effects: flipped bits that a node read"
	pausedWithWork = "effects: pauses of a Trigger that had work"
	callsAfterMove = "effects: calls on a subscriber's new node"
	extraCalls     = "effects: calls of the Trigger that comes and goes"
	namesMoved     = "effects: names that arrived at a new home"
)

func faultCount(kind string) string { return "faults: " + kind }

func stepCount(step string) string { return "steps: " + step }

// counts says what happened, over all seeds.
type counts struct {
	mu     sync.Mutex
	byName map[string]int
}

func newCounts() *counts { return &counts{byName: map[string]int{}} }

func (c *counts) add(name string, more int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byName[name] += more
}

func (c *counts) raise(name string, to int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.byName[name] = max(c.byName[name], to)
}

// missing lists what must happen for a pass to mean something, and did not.
func (c *counts) missing() []string {
	wanted := []string{
		repeats, inline, oneChunk, manyChunks, resends, retries, fusedSteps, passedByReference,
		fetches, updatesOnce, replays, takeovers, survivedLoss, excusedLosses, conflicts,
		killedWithWork, commitsFailed, commitsInDoubt, refusedAtLimit, refusedByDisk, outagesSeen, cutsSeen,
		bitsFlipped, pausedWithWork, callsAfterMove, extraCalls, namesMoved,
		swapsChecked, swapsResent, relayed, reachedDialOut, callsWithPriority, callsNewestFirst,
	}
	for _, kind := range faultKinds {
		wanted = append(wanted, faultCount(kind.name))
	}
	for _, kind := range mix {
		for _, step := range stepsOf(kind) {
			wanted = append(wanted, stepCount(step))
		}
	}
	slices.Sort(wanted)
	return slices.DeleteFunc(slices.Compact(wanted), func(name string) bool { return c.byName[name] > 0 })
}

func (c *counts) String() string {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(c.byName)) {
		fmt.Fprintf(&text, "%10d %s\n", c.byName[name], name)
	}
	return text.String()
}
