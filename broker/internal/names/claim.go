package names

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpClaim tells a node who the home of a family is, and asks for what it has of that.
const OpClaim rpc.Op[claim, claimAnswer] = "name-claim"

// serialMargin covers the time between the choice of a serial and its commit.
const serialMargin = int64(time.Minute / time.Microsecond)

// authority is a node's right to act as the home of a family.
type authority struct {
	Family  string `json:"family"`
	Term    int64  `json:"term"`
	Store   string `json:"store"`
	Several bool   `json:"several,omitempty"`
}

func authorityOf(f family, t *record.NameTerm) authority {
	return authority{f.key, t.Term, t.Store, t.Several}
}

// verdict is a node's answer to an authority.
type verdict struct {
	// Superseded is a later term. If it is set, the node has done nothing.
	Superseded int64 `json:"superseded,omitempty"`
	Several    bool  `json:"several,omitempty"`
	// Prior is the term that the node knew before. WasHome says that it was the home in that, and has every version of it.
	Prior   int64 `json:"prior,omitempty"`
	WasHome bool  `json:"wasHome,omitempty"`
}

type claim struct {
	authority
	Since  int64  `json:"since,omitempty"`
	Cursor cursor `json:"cursor"`
}

type claimAnswer struct {
	verdict
	changes
	Next cursor `json:"next"`
}

func (s *Service) term(ctx context.Context, key string) (*record.NameTerm, error) {
	t, err := ledger.Get[record.NameTerm](ctx, s.Ledger, record.NameTerms, key)
	if errors.Is(err, ledger.ErrDamaged) {
		return &record.NameTerm{Several: true}, nil
	}
	return cmp.Or(t, new(record.NameTerm)), err
}

// editTerm commits what edit makes of a family's term, and returns that. The family stays locked until cleanups run.
func (s *Service) editTerm(ctx context.Context, key string, cleanups *group.Cleanups, edit func(*record.NameTerm)) (*record.NameTerm, error) {
	unlock, err := s.Ledger.Lock(ctx, record.NameTerms, key)
	if err != nil {
		return nil, err
	}
	if cleanups == nil {
		defer unlock()
	} else {
		cleanups.Add(unlock)
	}
	t, err := s.term(ctx, key)
	if err != nil {
		return nil, err
	}
	tx, before := ledger.Tx{AllowWhenFull: true}, record.JSON(t)
	if edit(t); !bytes.Equal(record.JSON(t), before) {
		tx.Put(record.NameTerms, key, record.JSON(t))
	}
	return t, s.Ledger.Commit(&tx)
}

var errTermOver = errors.New("another node has been its home meanwhile")

// editOwnTerm is editTerm for a home, which fails if its term is over.
func (s *Service) editOwnTerm(ctx context.Context, a authority, edit func(*record.NameTerm)) (*record.NameTerm, error) {
	t, err := s.editTerm(ctx, a.Family, nil, func(t *record.NameTerm) {
		if t.Term == a.Term && t.Store == a.Store {
			edit(t)
		}
	})
	if err == nil && (t.Term != a.Term || t.Store != a.Store) {
		err = errTermOver
	}
	return t, err
}

// judge records a peer's authority, unless this node knows of a later one. From then on it
// takes nothing from an earlier home. The family stays locked until cleanups run.
func (s *Service) judge(ctx context.Context, from string, a authority, cleanups *group.Cleanups) (f family, v verdict, _ error) {
	f, replicated := s.familyOf(a.Family)
	if !replicated || f.key != a.Family || s.homeOf(a.Family) != from {
		return f, v, fmt.Errorf("by the routes here, node %s is not the home of the replicated state %s", from, a.Family)
	}
	t, err := s.editTerm(ctx, a.Family, cleanups, func(t *record.NameTerm) {
		if t.Term > a.Term || t.Term == a.Term && t.Store != a.Store {
			v.Superseded = t.Term
		} else if t.Several = t.Several || a.Several; t.Term < a.Term {
			*t = nextTerm(t, a.Term, a.Store)
		}
	})
	if err == nil {
		v.Several, v.Prior, v.WasHome = t.Several, t.Prior, t.PriorRun == s.Ledger.Health().RunID()
		s.stateOf(f.key).received.Add(1)
	}
	return f, v, err
}

func nextTerm(t *record.NameTerm, term int64, store string) record.NameTerm {
	next := record.NameTerm{Term: term, Store: store, Several: t.Several || t.Store != "" && t.Store != store, Prior: t.Term, PriorRun: t.Run}
	if t.Store == store {
		// The same home has begun again.
		next.Prior, next.PriorRun = t.Prior, t.PriorRun
	}
	return next
}

// heed ends this node's term if a peer knows of a later one.
func (s *Service) heed(ctx context.Context, a authority, v verdict) error {
	if v.Superseded == 0 && (a.Several || !v.Several) {
		return nil
	}
	_, err := s.editOwnTerm(ctx, a, func(t *record.NameTerm) {
		if t.Several = true; v.Superseded != 0 {
			*t = record.NameTerm{Term: v.Superseded, Several: true}
		}
	})
	return err
}

// AnswerClaim serves OpClaim.
func (s *Service) AnswerClaim(ctx context.Context, from string, c claim) (answer claimAnswer, _ error) {
	var locked group.Cleanups
	f, v, err := s.judge(ctx, from, c.authority, &locked)
	if locked.Run(); err == nil && v.Superseded == 0 {
		answer.changes, answer.Next, err = s.page(ctx, f, c.Since, c.Cursor)
	}
	answer.verdict = v
	return answer, err
}

// isInForce reports whether this node has every version of a family, and may make more.
func (s *Service) isInForce(t *record.NameTerm) bool { return t.Run == s.Ledger.Health().RunID() }

// collection is a home's progress in asking the other nodes. Only the running attempt uses it.
type collection struct {
	term int64
	run  string
	// answered says, for each node that has, whether it had any version.
	answered map[string]bool
	// prior is the latest earlier term that any of them knew, and handedOver the latest whose home has answered.
	prior, handedOver int64
	// witnessed is set once a node has answered that would know of earlier homes, which one of the first release does not.
	witnessed bool
}

// isEnough reports whether a new home can do without the nodes that have not answered. It can if the
// home before it has, or if there is no sign of one, so that a first start waits for nobody.
func (c *collection) isEnough(t *record.NameTerm) bool {
	return c.witnessed && (!t.Several || c.handedOver > 0 && c.handedOver >= max(c.prior, t.Prior))
}

// attempt is one try at a collection. err is set before done is closed.
type attempt struct {
	done chan struct{}
	err  error
}

// startCollecting returns the attempt that is under way for a family.
func (s *Service) startCollecting(f family) *attempt {
	st, a := s.stateOf(f.key), &attempt{done: make(chan struct{})}
	for !st.attempt.CompareAndSwap(nil, a) {
		if running := st.attempt.Load(); running != nil {
			return running
		}
	}
	finish := func(err error) {
		a.err = err
		st.attempt.Store(nil)
		close(a.done)
	}
	if !s.Background.Go(func() { finish(s.collect(s.Background.Context(), f, &st.collection)) }) {
		finish(context.Canceled)
	}
	return a
}

// awaitTerm returns once this node may make versions in a family, or says why it may not yet.
func (s *Service) awaitTerm(ctx context.Context, f family) error {
	t, err := s.term(ctx, f.key)
	if err != nil || s.isInForce(t) {
		return err
	}
	a := s.startCollecting(f)
	select {
	case <-a.done:
		err = a.err
	case <-time.After(5 * time.Second):
		err = errors.New("that is under way")
	case <-ctx.Done():
		return ctx.Err()
	}
	if err != nil {
		// As text, since it is this home that the caller has to wait for.
		return fmt.Errorf("node %s must first collect the latest versions of %s: %s", s.Self, f.key, err.Error())
	}
	return nil
}

// awaitReadable is awaitTerm for a read of a row, which may be nil. A home that has
// only restarted answers at once, as its versions are at worst a moment old.
func (s *Service) awaitReadable(ctx context.Context, row string, kept *record.Name) (waited bool, _ error) {
	f, replicated := s.familyOf(row)
	if !replicated {
		return false, nil
	}
	t, err := s.term(ctx, f.key)
	if err != nil || t.Run != "" && t.Store == s.Ledger.Health().Identity || !t.Several && s.isUnreplicated(kept, nil) {
		return false, err
	}
	return true, s.awaitTerm(ctx, f)
}

// collect asks those nodes for their versions that may have one which this node lacks. For
// a new home that is every node, and for one whose store has restarted those that it used.
func (s *Service) collect(ctx context.Context, f family, c *collection) error {
	health := s.Ledger.Health()
	if err := cmp.Or(health.Err, s.checkHome(f.key)); err != nil {
		return err
	}
	t, err := s.editTerm(ctx, f.key, nil, func(t *record.NameTerm) {
		if t.Store != health.Identity || t.Run == "" && (c.term != t.Term || c.run != health.RunID()) {
			*t = nextTerm(t, max(time.Now().UnixMicro(), t.Term+1), health.Identity)
		}
	})
	if err != nil || s.isInForce(t) {
		return err
	}
	if c.term != t.Term || c.run != health.RunID() {
		*c = collection{term: t.Term, run: health.RunID(), answered: map[string]bool{}}
	}
	isNew, since := t.Run == "", max(t.Synced-serialMargin, 0)
	hosts := slices.DeleteFunc(slices.Clone(f.Table.Hosts), func(host string) bool {
		_, answered := c.answered[host]
		return host == s.Self || answered || !isNew && host != t.Keeper && !slices.Contains(t.Others, host)
	})
	silent, err := s.pullFrom(ctx, f, authorityOf(f, t), hosts, since, c)
	if err != nil {
		return err
	}
	if t, err = s.editOwnTerm(ctx, authorityOf(f, t), func(*record.NameTerm) {}); err != nil {
		return err
	}
	if len(silent) > 0 && (!isNew || !c.isEnough(t)) {
		return fmt.Errorf("node %s is out of reach; take it out of the Topology if it is lost for good", strings.Join(silent, ", node "))
	}
	if since == 0 {
		if err := s.reconcile(ctx, f, t.Term); err != nil {
			return err
		}
	}
	_, err = s.editOwnTerm(ctx, authorityOf(f, t), func(t *record.NameTerm) {
		if t.Run = c.run; isNew {
			t.Unasked = silent
		}
		divertTo(t, c.answered)
	})
	*c = collection{}
	return err
}

// divertTo notes the nodes that may have versions which the keeper lacks.
func divertTo(t *record.NameTerm, hosts map[string]bool) {
	for _, host := range slices.Sorted(maps.Keys(hosts)) {
		if !hosts[host] || host == t.Keeper {
			continue
		}
		if t.Diverted++; !slices.Contains(t.Others, host) {
			t.Others = append(t.Others, host)
		}
	}
}

// pullFrom notes in c the hosts whose changes it has merged, and returns those that are out of reach.
func (s *Service) pullFrom(ctx context.Context, f family, a authority, hosts []string, since int64, c *collection) (silent []string, _ error) {
	var (
		all errgroup.Group
		mu  sync.Mutex
	)
	all.SetLimit(16)
	for _, host := range hosts {
		all.Go(func() error {
			v, hasAny, err := s.pull(ctx, f, a, host, since)
			mu.Lock()
			defer mu.Unlock()
			switch {
			case errors.Is(err, peering.ErrUnreachable):
				silent = append(silent, host)
			case errors.Is(err, errLegacy):
				c.answered[host] = false
			case err != nil:
				return err
			default:
				if c.answered[host], c.prior, c.witnessed = hasAny, max(c.prior, v.Prior), true; v.WasHome {
					c.handedOver = max(c.handedOver, v.Prior)
				}
			}
			return nil
		})
	}
	err := all.Wait()
	slices.Sort(silent)
	return silent, err
}

func (s *Service) pull(ctx context.Context, f family, a authority, host string, since int64) (v verdict, hasAny bool, _ error) {
	if legacy, err := s.isLegacy(ctx, host); legacy || err != nil {
		return v, false, cmp.Or(err, errLegacy)
	}
	for at := (cursor{}); !at.Done; {
		answer, err := OpClaim.Call(ctx, s.Peers, host, claim{a, since, at})
		if err == nil {
			err = cmp.Or(s.heed(ctx, a, answer.verdict), answer.check(f))
		}
		if err == nil {
			err = s.fetchAndMerge(ctx, f, host, answer.changes)
		}
		if err != nil {
			return v, false, err
		}
		v, at, hasAny = answer.verdict, answer.Next, hasAny || len(answer.Versions) > 0
	}
	return v, hasAny, nil
}

func (s *Service) fetchAndMerge(ctx context.Context, f family, host string, c changes) error {
	var pinned group.Cleanups
	defer pinned.Run()
	for row, v := range c.Versions {
		if old, err := s.version(ctx, row); err != nil {
			return err
		} else if v.Version == nil || !v.IsAfter(old) {
			continue
		}
		pinned.Add(s.Payloads.Pin(v.Version.ID))
		if err := s.Transfers.Fetch(ctx, *at(host, *v.Version)); errors.Is(err, transfer.ErrGone) {
			s.Report.Warn(err, "a node has lost its replica of a named state", "peer", host, "name", row)
			delete(c.Versions, row)
		} else if err != nil {
			return err
		}
	}
	return s.merge(ctx, f, c, true)
}

func (s *Service) isLegacy(ctx context.Context, host string) (bool, error) {
	if !s.Peers.Up(host) {
		return false, &peering.UnreachableError{Node: host}
	}
	way, err := s.Peers.Reach(ctx, host)
	return way.Legacy, err
}

// reconcile puts in force the replicas that a new home kept itself, and gives
// a version to each name that it published before its Broker was replicated.
func (s *Service) reconcile(ctx context.Context, f family, term int64) error {
	change := func(tx *ledger.Tx, row string, kept *record.Name, v *record.NameVersion) error {
		switch {
		case s.isUnreplicated(kept, v) || v == nil && kept != nil && kept.Node == s.Self:
			s.setVersion(tx, row, v, &record.NameVersion{Broker: f.ID, Version: &kept.Ref, Term: term, Serial: kept.Serial})
		case v != nil && (kept != nil && kept.Adopted || len(versions(kept)) > 1 || !sameAs(v.Version)(newest(kept))):
			s.putInForce(tx, row, kept, v)
		}
		return nil
	}
	return cmp.Or(s.changeAll(ctx, record.NameVersions, f.key, change), s.changeAll(ctx, record.Names, f.key, change))
}

// changeAll is lockVersions for all names of a family that have a row in a table, a page at a time.
func (s *Service) changeAll(ctx context.Context, table, key string, change func(*ledger.Tx, string, *record.Name, *record.NameVersion) error) error {
	var page []string
	err := s.eachOf(ctx, table, key, "", func(row queue.Row) (err error) {
		if page = append(page, row.Key); len(page) == ledger.PageSize {
			err, page = s.lockVersions(ctx, page, change), nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.lockVersions(ctx, page, change)
}
