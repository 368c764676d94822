// Package usage counts what a node holds, for the page and the metrics.
package usage

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/dataplane"
)

// Holdings are what one node holds now.
type Holdings struct {
	// Used and Limit are bytes of the store. Limit is zero if none is known.
	Used  int64 `json:"used"`
	Limit int64 `json:"limit"`
	// Backlog and DeadLetters count by Trigger.
	Backlog     map[string]int `json:"backlog"`
	DeadLetters map[string]int `json:"deadLetters"`
}

// Cache is safe for concurrent use.
type Cache struct {
	Node dataplane.Inventory

	// Dead letters are counted by reading them all, so not at every look.
	mu       sync.Mutex
	dead     map[string]int
	partial  map[string]int
	after    string
	restTill atomic.Int64
}

// Take counts the holdings. The maps must not be changed.
func (c *Cache) Take(ctx context.Context) (Holdings, error) {
	h := Holdings{Used: c.Node.Used(), Limit: c.Node.Capacity(), DeadLetters: c.countDead(ctx)}
	var err error
	h.Backlog, err = c.Node.Backlog(ctx)
	return h, err
}

// Expire makes the next look count afresh.
func (c *Cache) Expire() { c.restTill.Store(0) }

// countDead spends a bounded time, and goes on where it stopped at the next
// look. Meanwhile the last whole count stands, or else the count so far.
func (c *Cache) countDead(ctx context.Context) map[string]int {
	const (
		page   = 500
		effort = 500 * time.Millisecond
		// rest keeps counting to a tenth of a core.
		rest = 10
	)
	c.mu.Lock()
	defer c.mu.Unlock()
	began := time.Now()
	if began.UnixNano() < c.restTill.Load() {
		return c.best()
	}
	if c.partial == nil {
		c.partial = map[string]int{}
	}
	read := 0
	for c.partial != nil && time.Since(began) < effort {
		letters, err := c.Node.DeadLetters(ctx, c.after, page)
		if err != nil {
			break
		}
		read += len(letters)
		for _, letter := range letters {
			c.partial[letter.Trigger]++
			c.after = letter.ID
		}
		if len(letters) < page {
			c.dead, c.partial, c.after = c.partial, nil, ""
		}
	}
	// Few are cheap to count, however long a busy machine took over it.
	if read >= page {
		c.restTill.Store(began.Add(rest * time.Since(began)).UnixNano())
	}
	return c.best()
}

func (c *Cache) best() map[string]int {
	if c.dead == nil {
		return maps.Clone(c.partial)
	}
	return c.dead
}
