// Package group has the node's tools for goroutines: owning, waking and locking.
package group

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/timers"
)

// Group owns goroutines that start at any time and must all be waited for.
type Group struct {
	ctx context.Context
	// Cancel ends the group's context, after which it takes no new work.
	Cancel context.CancelFunc

	mu      sync.RWMutex
	members sync.WaitGroup
}

// New returns a group whose context also ends with parent.
func New(parent context.Context) *Group {
	ctx, cancel := context.WithCancel(parent)
	return &Group{ctx: ctx, Cancel: cancel}
}

// Context ends when the group is to stop.
func (g *Group) Context() context.Context { return g.ctx }

// Go runs work in a goroutine and reports true, unless the group is stopping.
func (g *Group) Go(work func()) bool {
	g.mu.RLock()
	defer g.mu.RUnlock()
	if g.ctx.Err() != nil {
		return false
	}
	g.members.Go(work)
	return true
}

// Close cancels the group and waits for its goroutines.
func (g *Group) Close() {
	g.mu.Lock()
	g.Cancel()
	g.mu.Unlock()
	g.members.Wait()
}

// Loop runs task again and again. Between runs it waits for the time that task
// returns, or until wake is signalled.
func (g *Group) Loop(wake Signal, task func(context.Context) time.Duration) {
	g.Go(func() {
		for g.ctx.Err() == nil {
			select {
			case <-timers.After(task(g.ctx)):
			case <-wake:
			case <-g.ctx.Done():
			}
		}
	})
}

// Signal wakes a loop. Signals that come while the loop is busy count as one.
type Signal chan struct{}

// NewSignal returns a signal that has not been sent.
func NewSignal() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Debounce returns a function that has f called after a delay. Calls made meanwhile count as one.
func Debounce(delay time.Duration, f func()) func() {
	var pending atomic.Bool
	return func() {
		if !pending.Swap(true) {
			time.AfterFunc(delay, func() {
				pending.Store(false)
				f()
			})
		}
	}
}

// Sleep waits for a while, and reports false if ctx ends first.
func Sleep(ctx context.Context, wait time.Duration) bool {
	select {
	case <-timers.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}

// Cleanups gathers what has to be undone when a piece of work ends.
type Cleanups []func()

// Add adds a function for Run.
func (c *Cleanups) Add(undo func()) { *c = append(*c, undo) }

// Run calls the functions from the last, and forgets them.
func (c *Cleanups) Run() {
	for _, undo := range slices.Backward(*c) {
		undo()
	}
	*c = nil
}
