package simulate

import (
	"math/rand/v2"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
)

// A step that no node can take asks again after a wait that doubles up to longestRetry,
// and its workflow is given up after patience.
const (
	longestRetry = 30 * time.Second
	patience     = 2 * time.Hour
)

// trial is one variant's part of the simulation.
type trial struct {
	*world
	Variant
	traffic  traffic
	machines machines
	tally    tally
	random   *rand.Rand
	turn     int
}

func newTrial(w *world, variant Variant) *trial {
	return &trial{
		world: w, Variant: variant, traffic: traffic{clock: &w.clock}, machines: newMachines(w),
		random: rand.New(rand.NewPCG(w.Seed, 3)),
	}
}

// run is one workflow under way.
type run struct {
	*trial
	steps []placement.Function
	seed  uint64
	began time.Time
	// ranOn has the node of each step that is over.
	ranOn                 map[string]string
	latency, chainLatency time.Duration
	// over is set, and end called, when the run finishes or is given up.
	over bool
	end  func()
}

func (t *trial) begin(steps []placement.Function, seed uint64, end func()) {
	r := &run{trial: t, steps: steps, seed: seed, began: t.now, ranOn: map[string]string{}, end: end}
	r.startAfter("")
}

func (r *run) stop() {
	if !r.over {
		r.over = true
		r.end()
	}
}

// startAfter starts the steps that waited for the named one last, or for none if it is "".
func (r *run) startAfter(name string) {
	for _, step := range r.steps {
		waits := slices.ContainsFunc(step.Inputs, func(in placement.Input) bool { return in.Step != "" && r.ranOn[in.Step] == "" })
		if waits || name != "" && !slices.ContainsFunc(step.Inputs, func(in placement.Input) bool { return in.Step == name }) {
			continue
		}
		c := &call{run: r, Function: step, due: r.now, stored: make([]bool, len(step.Inputs))}
		c.Inputs = slices.Clone(step.Inputs)
		for i, input := range c.Inputs {
			if c.stored[i] = i == 0 || input.Step != ""; input.Step != "" {
				c.Inputs[i].Node = r.ranOn[input.Step]
			}
		}
		c.possible = c.couldMeetSLO()
		c.retry(c.place)
	}
}

// call is one step of a run.
type call struct {
	*run
	placement.Function
	due time.Time
	// stored marks the inputs that the policy places. The others are named states, read from their homes.
	stored   []bool
	possible bool
	node     string
	booking  *placement.Run
}

// couldMeetSLO asks whether any node that is large enough would get the inputs in time, with nothing else going on.
func (c *call) couldMeetSLO() bool {
	if c.SLO == 0 {
		return true
	}
	ideal := placement.Function{Demand: c.Demand, Inputs: c.Inputs, SLO: c.SLO, Candidates: c.Candidates}
	verdict, found := c.snapshot().Schedule(ideal, nil)
	return found && verdict.Refusal == ""
}

func (c *call) retry(try func() bool) {
	since := c.now
	var again func()
	again = func() {
		switch waited := c.now.Sub(since); {
		case !c.over && try():
		case c.over || waited > patience:
			c.giveUp()
		default:
			c.after(min(max(waited, time.Second), longestRetry), again)
		}
	}
	again()
}

func (c *call) giveUp() {
	c.machines.unbook(c.node, c.booking)
	c.stop()
}

// place picks the node, and sends the inputs there.
func (c *call) place() bool {
	c.At = c.now
	var booking placement.Run
	if c.node, booking = c.pick(c.Function); c.node == "" {
		return false
	}
	c.booking = c.machines.book(c.node, booking)
	missing, slowest, chain := len(c.Inputs), time.Duration(0), time.Duration(0)
	for i, input := range c.Inputs {
		request := placement.Request{
			Policy: placement.Successor, Source: input.Node, Subscriber: c.node, Last: c.Workload.Last,
			Size: input.Size, SLO: c.SLO, Margin: c.Margin, Seed: c.seed + uint64(len(c.ranOn)),
		}
		if c.stored[i] {
			request.Policy = c.Policy
		}
		(&shipment{trial: c.trial, request: request, end: func(arrived bool, latency time.Duration) {
			if !arrived {
				c.giveUp()
				return
			}
			if slowest = max(slowest, latency); c.stored[i] {
				chain = max(chain, latency)
			}
			if missing--; missing == 0 {
				c.latency, c.chainLatency = c.latency+slowest, c.chainLatency+chain
				c.tally.handoff(c.now.Sub(c.due), c.SLO, c.possible)
				c.retry(c.start)
			}
		}}).move()
	}
	return true
}

// start runs the function if its node has room. Only Databelt's nodes also mind their temperature.
func (c *call) start() bool {
	if !c.machines.admits(c.node, c.Function, c.Scheduler == Databelt) {
		return false
	}
	c.machines.unbook(c.node, c.booking)
	c.machines.start(c.node, c.Function)
	c.after(c.Runtime, func() {
		if c.ranOn[c.Name] = c.node; len(c.ranOn) < len(c.steps) {
			c.startAfter(c.Name)
			return
		}
		c.tally.workflow(c.now.Sub(c.began), c.latency, c.chainLatency)
		c.stop()
	})
	return true
}
