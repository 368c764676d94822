// Package settle lets a node that keeps things for a peer learn when they are no longer
// needed, at a cost that follows what has changed.
//
// The keeper asks about each thing once. If it is still needed, the peer notes in memory
// what that depends on. From then on the keeper only asks what has changed. A peer that
// has lost its notes says so, and is asked about everything again. So a lost message or
// a lost store only delays clean-up.
package settle

import (
	"context"
	"slices"
	"strings"
	"sync"

	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// maxChanged bounds the changes that wait for one keeper. Beyond it, that keeper has to start afresh.
const maxChanged = 100_000

// Op asks a peer what has changed.
type Op = rpc.Op[Cursor, ChangeList]

// Cursor is how far a keeper has heard of a peer's changes.
type Cursor struct {
	Epoch string `json:"epoch,omitempty"`
	Count int    `json:"count,omitempty"`
}

// ChangeList is the answer to an Op.
type ChangeList struct {
	Cursor
	Subjects []string `json:"subjects,omitempty"`
	// Watching is how many answers may yet change.
	Watching int `json:"watching,omitempty"`
}

// Changes is the side of the peer that is asked. It is safe for concurrent use, and the zero value is ready.
type Changes struct {
	mu      sync.Mutex
	keepers map[string]*keeper
	// watches lists, for each cause, the subjects whose answers depend on it.
	watches map[string][]watch
	// answering has, for each answer that is being worked out, the causes that have changed meanwhile.
	answering map[*Answering]map[string]bool
}

type keeper struct {
	// Count is that of the changes before those in changed.
	Cursor
	changed  []string
	watching int
}

type watch struct {
	keeper  *keeper
	subject string
}

// Answering is one answer to a keeper.
type Answering struct {
	changes *Changes
	keeper  string
}

// Begin comes before the reads on which an answer rests. Call End after the last Watch.
func (c *Changes) Begin(keeper string) *Answering {
	a := &Answering{c, keeper}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.answering == nil {
		c.answering = map[*Answering]map[string]bool{}
	}
	c.answering[a] = map[string]bool{}
	return a
}

// End finishes an answer.
func (a *Answering) End() {
	a.changes.mu.Lock()
	defer a.changes.mu.Unlock()
	delete(a.changes.answering, a)
}

// Watch has the keeper ask about a subject again once a cause has changed.
func (a *Answering) Watch(subject, cause string) {
	c := a.changes
	c.mu.Lock()
	defer c.mu.Unlock()
	switch w := (watch{c.keepers[a.keeper], subject}); {
	case w.keeper == nil:
		// A node of the first release asks about everything again by itself.
	case c.answering[a][cause] || c.answering[a][""]:
		w.keeper.changed = append(w.keeper.changed, subject)
	case !slices.Contains(c.watches[cause], w):
		c.watches[cause] = append(c.watches[cause], w)
		w.keeper.watching++
	}
}

// Changed says that answers which depend on a cause may now be different.
func (c *Changes) Changed(cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed(cause)
}

// ChangedAll is Changed for all causes with a prefix.
func (c *Changes) ChangedAll(prefix string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.changed("")
	for cause := range c.watches {
		if strings.HasPrefix(cause, prefix) {
			c.changed(cause)
		}
	}
}

func (c *Changes) changed(cause string) {
	for _, causes := range c.answering {
		causes[cause] = true
	}
	for _, w := range c.watches[cause] {
		k := w.keeper
		if k.watching, k.changed = k.watching-1, append(k.changed, w.subject); len(k.changed) > maxChanged {
			k.Cursor, k.changed = Cursor{Epoch: record.NewID()}, nil
		}
	}
	delete(c.watches, cause)
}

// Reset has every keeper ask about everything again, as when the store may have lost writes.
func (c *Changes) Reset() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.keepers, c.watches = nil, nil
}

// Answer serves an Op.
func (c *Changes) Answer(_ context.Context, from string, heard Cursor) (ChangeList, error) {
	const page = 4096
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.keepers == nil {
		c.keepers, c.watches = map[string]*keeper{}, map[string][]watch{}
	}
	if c.keepers[from] == nil {
		c.keepers[from] = &keeper{Cursor: Cursor{Epoch: record.NewID()}}
	}
	k := c.keepers[from]
	if heard.Epoch == k.Epoch {
		done := min(max(heard.Count-k.Count, 0), len(k.changed))
		k.Count, k.changed = k.Count+done, k.changed[done:]
	}
	subjects := slices.Clone(k.changed[:min(len(k.changed), page)])
	return ChangeList{Cursor{k.Epoch, k.Count + len(subjects)}, subjects, k.watching + len(k.changed) - len(subjects)}, nil
}
