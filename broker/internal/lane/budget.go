package lane

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/internal/peering"
)

// Caller is a lane whose workers make calls.
type Caller struct {
	// Origin is the server that it calls.
	Origin string
	Class  peering.Class
}

// Budget bounds the workers that make calls, over all lanes, since each call takes a connection.
// A lane that gets no place starts no worker, and its entries stay ready. The zero value has no bound.
type Budget struct {
	// Short, if set, is told of a lane that has to wait. It must not block.
	Short func(lane string, calls, limit int)

	mu      sync.Mutex
	limit   int
	callers map[string]Caller
	// accounts are those with a place, and waiting those that want one more, from the one that has waited longest.
	accounts map[*account]bool
	waiting  []*account
	// calls counts the places in use, extra those beyond their lanes' own, and byOrigin all by server.
	calls, extra int
	byOrigin     map[string]int
	wanted       atomic.Bool
}

type account struct {
	name string
	// wake has the lane use its grants.
	wake func()
	Caller
	// calls counts its places, and grants those of them that no worker has taken yet.
	calls, grants int
	waiting       bool
}

// load is all that decides whether a lane gets one more place.
type load struct {
	limit, lanes int
	// calls and extra are as in Budget. own are the lane's calls, and origin all calls to its server.
	calls, extra, own, origin int
}

// ownPlaces is how many places are each lane's own. Together they are half of all.
func (l load) ownPlaces() int { return max(l.limit/2/max(l.lanes, 1), 1) }

// allows keeps places for every lane, since a call that hangs never gives its own back.
func (l load) allows() bool {
	switch own := l.ownPlaces(); {
	case l.limit == 0:
		return true
	case l.calls >= l.limit:
		return false
	case l.lanes > l.limit/2:
		// There are too many lanes for each to have a place, so some are kept from each server instead.
		return l.origin < l.limit-l.limit/4 && (l.own == 0 || l.own-1 < l.limit/2-l.extra)
	case l.own < own:
		return true
	default:
		// A lane takes no more of the common places than it leaves, unless it is the only one.
		free := l.limit - own*l.lanes - l.extra
		return free > 0 && (l.lanes <= 1 || l.own-own < free)
	}
}

func (b *Budget) loadOf(a *account) load {
	return load{limit: b.limit, lanes: len(b.callers), calls: b.calls, extra: b.extra, own: a.calls, origin: b.byOrigin[a.Origin]}
}

// Set gives the number of places, or zero for no bound, and the lanes that share them.
func (b *Budget) Set(limit int, callers map[string]Caller) {
	b.mu.Lock()
	defer b.mu.Unlock()
	had := map[*account]int{}
	for a := range b.accounts {
		had[a] = a.calls
		b.count(a, -a.calls)
	}
	b.limit, b.callers = limit, callers
	for a, calls := range had {
		b.count(a, calls)
	}
	b.handOut()
}

// Calls returns the places in use, and how many there are.
func (b *Budget) Calls() (calls, limit int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.calls, b.limit
}

func (b *Budget) count(a *account, more int) {
	if b.accounts == nil {
		b.accounts, b.byOrigin = map[*account]bool{}, map[string]int{}
	}
	if a.calls == 0 {
		a.Caller, b.accounts[a] = b.callers[a.name], true
	}
	own := b.loadOf(a).ownPlaces()
	b.extra += max(a.calls+more-own, 0) - max(a.calls-own, 0)
	b.calls += more
	if b.byOrigin[a.Origin] += more; b.byOrigin[a.Origin] == 0 {
		delete(b.byOrigin, a.Origin)
	}
	if a.calls += more; a.calls == 0 {
		delete(b.accounts, a)
	}
}

// take reports whether a lane may start a worker. If not, the lane is woken when it may. A nil Budget has no bound.
func (b *Budget) take(a *account) bool {
	if b == nil {
		return true
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.calls == 0 {
		a.Caller = b.callers[a.name]
	}
	switch {
	case a.grants > 0:
		a.grants--
		return true
	case b.loadOf(a).allows():
		b.count(a, +1)
		return true
	case !a.waiting:
		a.waiting, b.waiting = true, append(b.waiting, a)
		if b.wanted.Store(true); b.Short != nil {
			b.Short(a.name, a.calls, b.limit)
		}
	}
	return false
}

// add changes the count of a lane's places, whatever the bound.
func (b *Budget) add(a *account, more int) {
	if b == nil {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.count(a, more)
	b.handOut()
}

func (b *Budget) returnGrants(a *account) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if a.grants > 0 {
		b.count(a, -a.grants)
		a.grants = 0
		b.handOut()
	}
}

// isWanted reports whether any lane waits, so that a worker is to give up its place after each job.
func (b *Budget) isWanted() bool { return b != nil && b.wanted.Load() }

// handOut gives the free places to the lanes that wait: the highest class first, and then the one with the fewest.
func (b *Budget) handOut() {
	for len(b.waiting) > 0 {
		best := -1
		for i, a := range b.waiting {
			if b.loadOf(a).allows() && (best < 0 || cmp.Or(cmp.Compare(b.waiting[best].Class, a.Class), cmp.Compare(a.calls, b.waiting[best].calls)) < 0) {
				best = i
			}
		}
		if best < 0 {
			break
		}
		a := b.waiting[best]
		b.waiting = slices.Delete(b.waiting, best, best+1)
		b.count(a, +1)
		a.waiting, a.grants = false, a.grants+1
		// The caller has the lock of a lane, which may be this one.
		go a.wake()
	}
	b.wanted.Store(len(b.waiting) > 0)
}
