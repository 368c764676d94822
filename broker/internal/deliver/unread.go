package deliver

import (
	"sync"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
)

const (
	// unreadStreak is how many keys in a row a subscriber acknowledges unread
	// before the node suspects that it does not know about keys.
	unreadStreak = 3
	// maxReadCredit keeps a function that once read much from hiding a change for long.
	maxReadCredit = 1024
)

// ReadCounts sets each Trigger's reads against its acknowledged keys. Pairing them
// one by one would accuse a function that answers first and reads afterwards.
type ReadCounts struct {
	mu sync.Mutex
	// balance is reads not yet acknowledged or, below zero, keys acknowledged unread.
	balance map[string]int
}

func (r *ReadCounts) adjust(trigger string, next func(int) int) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.balance == nil {
		r.balance = map[string]int{}
	}
	r.balance[trigger] = next(r.balance[trigger])
	return r.balance[trigger]
}

// Read counts a read of a key that was sent to a Trigger.
func (r *ReadCounts) Read(trigger string) {
	r.adjust(trigger, func(balance int) int { return min(max(balance, 0)+1, maxReadCredit) })
}

// acknowledged records that a subscriber took a key.
func (c *Caller) acknowledged(d *record.Delivery) {
	balance := c.Reads.adjust(d.Trigger, func(balance int) int { return max(balance-1, -unreadStreak) })
	if balance > -unreadStreak {
		return
	}
	c.Report.Tell(d, activity.Note{Kind: activity.Unread})
	if c.Report.Allows("unread " + d.Trigger) {
		c.Report.Log.Warn("the subscriber keeps acknowledging keys whose states nobody reads; "+
			"if it expects the bytes in the request, annotate its Trigger with databelt.dev/payload: data",
			"trigger", d.Trigger, "workflow", d.Workflow())
	}
}
