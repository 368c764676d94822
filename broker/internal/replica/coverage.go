package replica

import (
	"sync"
	"time"
)

// coverage is an owner's knowledge of who keeps the replica of each of its deliveries. It
// follows from the questions that keepers ask anyway, so it costs no write and no message.
type coverage struct {
	// patience is how long a keeper may be silent, and how long it has to claim what it keeps.
	patience time.Duration

	mu      sync.Mutex
	owned   map[string]*claim
	keepers map[string]*keeper
}

type keeper struct {
	name string
	// heard is its last question. At restarted it began to ask about everything afresh.
	heard, restarted time.Time
}

type claim struct {
	// keeper is nil while none is known. at is the time of its claim, or else the start of the wait for one.
	keeper *keeper
	at     time.Time
	// sending counts the sends under way, and misses the searches that did not find the delivery.
	sending, misses int
}

func (c *coverage) isKept(cl *claim, now time.Time) bool {
	k := cl.keeper
	return k != nil && now.Sub(k.heard) < c.patience && (!cl.at.Before(k.restarted) || now.Sub(k.restarted) < c.patience)
}

// edit calls change for a delivery that the node has.
func (c *coverage) edit(id string, change func(*claim)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if cl := c.owned[id]; cl != nil {
		change(cl)
	}
}

func (c *coverage) add(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.owned == nil {
		c.owned = map[string]*claim{}
	}
	if c.owned[id] == nil {
		c.owned[id] = &claim{at: time.Now()}
	}
}

func (c *coverage) remove(id string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.owned, id)
}

func (c *coverage) keeper(name string) *keeper {
	if c.keepers == nil {
		c.keepers = map[string]*keeper{}
	}
	if c.keepers[name] == nil {
		c.keepers[name] = &keeper{name: name}
	}
	c.keepers[name].heard = time.Now()
	return c.keepers[name]
}

// heard notes a keeper's question about changes. One that starts afresh may have lost its replicas.
func (c *coverage) heard(name string, afresh bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if k := c.keeper(name); afresh {
		k.restarted = k.heard
	}
}

// heardLately returns the keepers that have not fallen silent.
func (c *coverage) heardLately() (names []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, k := range c.keepers {
		if time.Since(k.heard) < c.patience {
			names = append(names, name)
		}
	}
	return names
}

// asked notes that a node has a replica. It reports whether another node has taken its place.
func (c *coverage) asked(id, name string, resigns bool) (replaced bool) {
	c.edit(id, func(cl *claim) {
		switch now, k := time.Now(), c.keeper(name); {
		case cl.keeper != k && c.isKept(cl, now):
			replaced = true
		case resigns:
			cl.keeper, cl.at = nil, time.Time{}
		default:
			cl.keeper, cl.at = k, now
		}
	})
	return replaced
}

// send keeps a delivery from being repaired until done is told who took its replica, if anyone.
func (c *coverage) send(id string) (done func(keeper string)) {
	c.edit(id, func(cl *claim) { cl.sending++ })
	return func(name string) {
		c.edit(id, func(cl *claim) {
			if cl.sending = max(cl.sending-1, 0); name != "" {
				cl.keeper, cl.at = c.keeper(name), time.Now()
			} else if cl.keeper == nil {
				cl.at = time.Time{}
			}
		})
	}
}

// expectNoClaim ends the wait for a keeper. It reports whether the delivery lacks a replica.
func (c *coverage) expectNoClaim(id string) (lacks bool) {
	c.edit(id, func(cl *claim) {
		if lacks = !c.isKept(cl, time.Now()); lacks {
			cl.keeper, cl.at = nil, time.Time{}
		}
	})
	return lacks
}

// missed notes a search that did not find a delivery. It may only have been moving, so a few are needed to give it up.
func (c *coverage) missed(id string) {
	const searches = 3
	c.edit(id, func(cl *claim) {
		if cl.misses++; cl.misses >= searches {
			delete(c.owned, id)
		}
	})
}

// lacking returns the deliveries that need a new replica.
func (c *coverage) lacking() map[string]bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	ids, now := map[string]bool{}, time.Now()
	for id, cl := range c.owned {
		if cl.sending == 0 && !c.isKept(cl, now) && (cl.keeper != nil || now.Sub(cl.at) >= c.patience) {
			ids[id] = true
		}
	}
	return ids
}
