package deliver

import (
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/internal/record"
)

// Calls lets a read find the call under way that it belongs to.
type Calls struct {
	Lanes *lane.Set

	byID sync.Map
	// inline has the small payloads of the calls under way, by the ids in their keys.
	inline sync.Map
}

// liveCall is what the reads of a call under way tell its attempt.
type liveCall struct {
	id string
	// unserved is why the node failed one of the subscriber's reads, if it did.
	// That is no fault of the function's, so it uses up no retry.
	unserved atomic.Pointer[error]

	mu sync.Mutex
	// planned are the Triggers of the plan that a runtime has read, the called one first.
	planned []string
	// borrowed gives back the workers that the later ones lend to this call.
	borrowed group.Cleanups
	over     bool
}

// add lists a call until cleanups run, and returns its id.
func (all *Calls) add(c *liveCall, cleanups *group.Cleanups) string {
	if c.id == "" {
		c.id = record.NewID()
		all.byID.Store(c.id, c)
		cleanups.Add(func() {
			all.byID.Delete(c.id)
			c.mu.Lock()
			defer c.mu.Unlock()
			c.over = true
			c.borrowed.Run()
		})
	}
	return c.id
}

// of returns a grant's call. For one that is over it returns an empty one.
func (all *Calls) of(g grant.Grant) *liveCall {
	if c, found := all.byID.Load(g.Call); found {
		return c.(*liveCall)
	}
	return &liveCall{over: true}
}

func (c *liveCall) plannedSteps() []string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.planned
}

// laterSteps returns the Triggers that run in the call beside the called one.
func (c *liveCall) laterSteps() []string {
	planned := c.plannedSteps()
	return planned[min(1, len(planned)):]
}

// planSteps returns those of a grant's steps that may run in its call. Each later
// one takes a worker of its own Trigger, so that its concurrency holds, and is
// left out if none is free.
func (all *Calls) planSteps(g grant.Grant) []string {
	c := all.of(g)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.planned == nil && !c.over && len(g.Steps) > 1 {
		c.planned = []string{g.Steps[0]}
		for _, step := range g.Steps[1:] {
			if giveBack, free := all.Lanes.Get(record.CallStage.Lane(g.Namespace + "/" + step)).Borrow(); free {
				c.planned = append(c.planned, step)
				c.borrowed.Add(giveBack)
			}
		}
	}
	return c.planned
}
