package settle

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/timers"
)

// longestRecheck is the most time between two questions about a subject whose changes its peer does not report.
const longestRecheck = 5 * time.Minute

// Keeper is the side of the node that keeps things. Each has a subject, and is kept for one peer.
type Keeper struct {
	Op         Op
	Peers      peering.Network
	Ledger     *ledger.Ledger
	Background *group.Group
	// Interval is the longest time between two questions to a peer.
	Interval time.Duration
	// LegacyInterval, if set, replaces longestRecheck for a peer of the first release.
	LegacyInterval time.Duration
	// Each visits all that the store keeps, in the order of the subjects.
	Each func(ctx context.Context, visit func(peer, subject string) error) error
	// Ask asks a peer about some subjects, and lets go of what it no longer needs. It returns those that are
	// still needed, and those that it could not ask about yet.
	Ask func(ctx context.Context, peer string, subjects []string) (needed, later []string, _ error)
	// Lost reports whether to stop waiting for a peer that has been silent for a while. GiveUp then deals with its subjects.
	Lost   func(peer string, silent time.Duration) bool
	GiveUp func(ctx context.Context, peer string, subjects []string) error

	mu    sync.Mutex
	peers map[string]*account
}

// account is what a Keeper has to do for one peer.
type account struct {
	peer string
	wake group.Signal
	// pending, all and review need the Keeper's lock. all is set if every subject in the
	// store is to be asked about, and review if GiveUp should have another look at them.
	pending     map[string]question
	all, review bool
	// afresh is set when the store may have lost what it kept, which the peer learns from an empty cursor.
	afresh bool

	cursor Cursor
	// watched is set while the peer may have changes to report.
	watched                     bool
	news, silentSince, reviewAt time.Time
}

type question struct{ since, due time.Time }

// Add has a new subject asked about.
func (k *Keeper) Add(peer, subject string) {
	k.change(peer, func(a *account) { a.pending[subject] = question{since: time.Now()} })
}

// Recover has everything in the store asked about. It reads the store in the background, as that can take long.
func (k *Keeper) Recover() {
	k.mu.Lock()
	for _, a := range k.peers {
		a.afresh = true
	}
	k.mu.Unlock()
	seen := map[string]bool{}
	note := func(peer, _ string) error {
		if !seen[peer] {
			seen[peer] = true
			k.change(peer, func(a *account) { a.all = true })
		}
		return nil
	}
	k.Background.Go(func() {
		for ctx := k.Background.Context(); k.Each(ctx, note) != nil && group.Sleep(ctx, time.Second); {
		}
	})
}

// Refresh says that the routes, or the peers in reach, have changed.
func (k *Keeper) Refresh() {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, a := range k.peers {
		a.review = true
		a.wake.Send()
	}
}

func (k *Keeper) change(peer string, change func(*account)) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.peers == nil {
		k.peers = map[string]*account{}
	}
	a := k.peers[peer]
	if a == nil {
		a = &account{peer: peer, wake: group.NewSignal(), pending: map[string]question{}, news: time.Now()}
		k.peers[peer] = a
		k.Background.Go(func() { k.run(k.Background.Context(), a) })
	}
	change(a)
	a.wake.Send()
}

func (k *Keeper) run(ctx context.Context, a *account) {
	// This gathers what comes one after another into one question.
	const gather = 100 * time.Millisecond
	for group.Sleep(ctx, gather) {
		if k.Ledger.Ready() == nil {
			if err := k.round(ctx, a); err == nil {
				a.silentSince = time.Time{}
			} else if ctx.Err() == nil {
				k.heedFailure(ctx, a, err)
			}
		}
		k.mu.Lock()
		idle := len(a.pending) == 0 && !a.all && !a.watched
		if idle {
			delete(k.peers, a.peer)
		}
		k.mu.Unlock()
		if idle {
			return
		}
		select {
		case <-timers.After(time.Until(ledger.NextCheck(a.news, k.Interval)) - gather):
		case <-a.wake:
		case <-ctx.Done():
		}
	}
}

func (k *Keeper) round(ctx context.Context, a *account) error {
	way, err := k.Peers.Reach(ctx, a.peer)
	if err != nil {
		return err
	}
	k.mu.Lock()
	if a.afresh {
		a.cursor, a.all, a.afresh = Cursor{}, true, false
	}
	k.mu.Unlock()
	changes := ChangeList{}
	if !way.Legacy {
		if changes, err = k.Op.Call(ctx, k.Peers, a.peer, a.cursor); err != nil {
			return err
		}
	}
	k.mu.Lock()
	a.all = a.all || a.watched && changes.Epoch != a.cursor.Epoch
	a.cursor, a.watched = changes.Cursor, changes.Watching > 0
	for _, subject := range changes.Subjects {
		a.pending[subject] = question{since: time.Now()}
	}
	all, due := a.all, map[string]question{}
	for subject, q := range a.pending {
		if !q.due.After(time.Now()) {
			due[subject] = q
			delete(a.pending, subject)
		}
	}
	a.all = false
	k.mu.Unlock()

	ask := func(subjects []string) error { return k.ask(ctx, a, subjects, due, way.Legacy) }
	for page := range slices.Chunk(slices.Sorted(maps.Keys(due)), ledger.PageSize) {
		if err == nil {
			err = ask(page)
		}
	}
	if all && err == nil {
		_, err = k.eachPage(ctx, a.peer, ask)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	a.all = a.all || all && err != nil
	maps.Copy(a.pending, due)
	return err
}

// ask asks about one page of subjects, and takes those out of due.
func (k *Keeper) ask(ctx context.Context, a *account, subjects []string, due map[string]question, legacy bool) error {
	// The peer may note what it is asked although its answer is lost.
	a.watched = a.watched || !legacy
	needed, later, err := k.Ask(ctx, a.peer, subjects)
	if err != nil {
		return err
	}
	longest := longestRecheck
	if legacy {
		later, longest = append(later, needed...), cmp.Or(k.LegacyInterval, longestRecheck)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, subject := range later {
		if _, added := a.pending[subject]; !added {
			since := cmp.Or(due[subject].since, time.Now())
			a.pending[subject] = question{since, ledger.NextCheck(since, longest)}
		}
	}
	for _, subject := range subjects {
		if due[subject].due.IsZero() {
			a.news = time.Now()
		}
		delete(due, subject)
	}
	return nil
}

// heedFailure counts the time for which a peer has not answered, and gives it up in the end.
func (k *Keeper) heedFailure(ctx context.Context, a *account, err error) {
	if _, refused := errors.AsType[*peering.RemoteError](err); !refused && !errors.Is(err, peering.ErrUnreachable) {
		k.Ledger.Report.Warn(err, "cannot settle what is kept for another node", "peer", a.peer)
		return
	}
	a.silentSince = cmp.Or(a.silentSince, time.Now())
	k.mu.Lock()
	review := a.review || time.Now().After(a.reviewAt)
	a.review = false
	k.mu.Unlock()
	if !k.Lost(a.peer, time.Since(a.silentSince)) || !review {
		return
	}
	k.mu.Lock()
	clear(a.pending)
	a.all, a.watched = false, false
	k.mu.Unlock()
	found, err := k.eachPage(ctx, a.peer, func(subjects []string) error { return k.GiveUp(ctx, a.peer, subjects) })
	if a.reviewAt = ledger.NextCheck(a.silentSince, time.Minute); err != nil {
		k.Ledger.Report.Warn(err, "cannot settle what is kept for another node", "peer", a.peer)
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	a.all = a.all || found || err != nil
}

// eachPage visits all subjects of a peer, and reports whether it has any.
func (k *Keeper) eachPage(ctx context.Context, peer string, visit func(subjects []string) error) (found bool, _ error) {
	var page []string
	err := k.Each(ctx, func(of, subject string) (err error) {
		if of != peer || len(page) > 0 && page[len(page)-1] == subject {
			return nil
		}
		if found = true; len(page) == ledger.PageSize {
			err, page = visit(page), nil
		}
		page = append(page, subject)
		return err
	})
	if err == nil && len(page) > 0 {
		err = visit(page)
	}
	return found, err
}
