package simulate

import (
	"container/heap"
	"time"
)

// clock runs actions in the order of their times, and of their setting if those are equal.
type clock struct {
	now     time.Time
	pending agenda
	set     int
}

type action struct {
	at    time.Time
	order int
	act   func()
}

func (c *clock) at(at time.Time, act func()) {
	if at.Before(c.now) {
		at = c.now
	}
	c.set++
	heap.Push(&c.pending, action{at, c.set, act})
}

func (c *clock) after(wait time.Duration, act func()) { c.at(c.now.Add(wait), act) }

// step runs the next action, and reports false if there is none up to end.
func (c *clock) step(end time.Time) bool {
	if len(c.pending) == 0 || c.pending[0].at.After(end) {
		return false
	}
	next := heap.Pop(&c.pending).(action)
	c.now = next.at
	next.act()
	return true
}

type agenda []action

func (a agenda) Len() int      { return len(a) }
func (a agenda) Swap(i, j int) { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)   { *a = append(*a, x.(action)) }

func (a agenda) Less(i, j int) bool {
	return a[i].at.Before(a[j].at) || a[i].at.Equal(a[j].at) && a[i].order < a[j].order
}

func (a *agenda) Pop() any {
	last := (*a)[len(*a)-1]
	*a = (*a)[:len(*a)-1]
	return last
}
