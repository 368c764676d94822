package names

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpKept asks a home whether the asker still has to keep its replicas of a family.
const OpKept rpc.Op[string, keptAnswer] = "name-kept"

type keptAnswer struct {
	authority
	Kept bool `json:"kept"`
}

// familyState is what a node remembers of a family while it runs.
type familyState struct {
	attempt    atomic.Pointer[attempt]
	collection collection
	// received counts the messages from the family's home.
	received atomic.Int64
	// keeperSilentSince and askAt belong to the family's upkeep.
	keeperSilentSince, askAt time.Time
}

func (s *Service) stateOf(key string) *familyState {
	st, found := s.families.Load(key)
	if !found {
		st, _ = s.families.LoadOrStore(key, new(familyState))
	}
	return st.(*familyState)
}

// Upkeep keeps a replica of each family whose home this node is, and frees the replicas that
// other homes no longer need. It returns when it is next due.
func (s *Service) Upkeep(ctx context.Context) time.Duration {
	interval := min(max(s.Takeover/4, 250*time.Millisecond), 5*time.Second)
	if s.Ledger.Ready() != nil {
		return interval
	}
	table, keys := s.Router.Table(), map[string]bool{}
	for i := range table.Brokers {
		if b := &table.Brokers[i]; b.Options.Replicated {
			for name := range b.Homes {
				keys[rowOf(b.ID(), name)] = true
			}
		}
	}
	// After an error, these wait for the next time.
	_ = s.Ledger.Scan(ctx, record.NameTerms, "", "", func(row queue.Row) error {
		keys[row.Key] = true
		return nil
	})
	for key := range keys {
		s.once("upkeep "+key, func(ctx context.Context) {
			if err := s.keepUp(ctx, key); err != nil && s.homeOf(key) == s.Self {
				s.Report.Warn(err, "cannot bring the replicas of a named state up to date", "name", key)
			}
		})
	}
	return interval
}

func (s *Service) keepUp(ctx context.Context, key string) error {
	f, replicated := s.familyOf(key)
	switch home := s.homeOf(key); {
	case !replicated:
		return s.dropFamily(ctx, key, func(tx *ledger.Tx) bool {
			tx.Delete(record.NameTerms, key)
			_, replicated := s.familyOf(key)
			return !replicated
		})
	case home == "":
		// As in Move, a name that is only no longer listed keeps its data.
		return nil
	case home != s.Self:
		return s.askHome(ctx, key, home)
	}
	t, err := s.term(ctx, key)
	if err == nil && !s.isInForce(t) {
		a := s.startCollecting(f)
		<-a.done
		if err = a.err; err == nil {
			t, err = s.term(ctx, key)
		}
	}
	if err != nil || !s.isInForce(t) {
		return err
	}
	return cmp.Or(s.askTheRest(ctx, f, t), s.sync(ctx, f, t))
}

// askTheRest tells the nodes that missed the start of this term of it, so that any of them can tell a later home.
func (s *Service) askTheRest(ctx context.Context, f family, t *record.NameTerm) error {
	if len(t.Unasked) == 0 {
		return nil
	}
	answered := map[string]bool{}
	_, pullErr := s.pullFrom(ctx, f, authorityOf(f, t), t.Unasked, 0, &collection{answered: answered})
	_, err := s.editOwnTerm(ctx, authorityOf(f, t), func(t *record.NameTerm) {
		t.Unasked = slices.DeleteFunc(t.Unasked, func(host string) bool {
			if answered[host] {
				t.KeeperRun = ""
			}
			_, done := answered[host]
			return done || !f.Table.HasHost(host)
		})
		divertTo(t, answered)
	})
	return cmp.Or(pullErr, err)
}

// sync gives the keeper what it lacks, and first chooses another if it has been silent for too long.
func (s *Service) sync(ctx context.Context, f family, t *record.NameTerm) error {
	if found, err := s.hasVersions(ctx, f.key); !found || len(f.Table.Hosts) < 2 {
		return err
	}
	t, run, err := s.reachKeeper(ctx, f, t)
	// Synced follows the clock, so that a restart has little to compare.
	const hour = int64(time.Hour / time.Microsecond)
	began, a := time.Now().UnixMicro(), authorityOf(f, t)
	if run == "" || run == t.KeeperRun && len(t.Others) == 0 && began < t.Synced+hour {
		return err
	}
	var since int64
	if identity, _, _ := strings.Cut(run, "/"); strings.HasPrefix(t.KeeperRun, identity+"/") {
		since = t.Synced - serialMargin
	}
	for at := (cursor{}); !at.Done; {
		var c changes
		if c, at, err = s.page(ctx, f, since, at); err == nil && len(c.Versions)+len(c.Updates) > 0 {
			err = s.sendPage(ctx, f, t, c)
		}
		if err != nil {
			return err
		}
	}
	_, err = s.editOwnTerm(ctx, a, func(now *record.NameTerm) {
		if now.Diverted == t.Diverted {
			now.KeeperRun, now.Synced, now.Others = run, max(began, t.Synced), nil
		}
	})
	return err
}

func (s *Service) sendPage(ctx context.Context, f family, t *record.NameTerm, c changes) error {
	var pinned group.Cleanups
	defer pinned.Run()
	// A version may have been replaced and freed since the page was read.
	err := s.lockVersions(ctx, c.rows(), func(_ *ledger.Tx, row string, _ *record.Name, v *record.NameVersion) error {
		if c.Versions[row] = v; v == nil {
			delete(c.Versions, row)
		} else if v.Version != nil {
			pinned.Add(s.Payloads.Pin(v.Version.ID))
		}
		return nil
	})
	for row, v := range c.Versions {
		if v.Version != nil && err == nil && errors.Is(s.Transfers.Fetch(ctx, *v.Version), transfer.ErrGone) {
			// It must not keep the other names from getting replicas.
			delete(c.Versions, row)
		}
	}
	if err == nil {
		_, err = s.send(ctx, f, authorityOf(f, t), t.Keeper, c)
	}
	if err != nil {
		return err
	}
	return s.settle(ctx, f, t, c)
}

// reachKeeper returns the term with its keeper, and the run of that node's store. The run is empty if there is none for now.
func (s *Service) reachKeeper(ctx context.Context, f family, t *record.NameTerm) (_ *record.NameTerm, run string, _ error) {
	st, a := s.stateOf(f.key), authorityOf(f, t)
	probe := func(host string) (string, error) {
		if legacy, err := s.isLegacy(ctx, host); legacy || err != nil {
			return "", cmp.Or(err, errLegacy)
		}
		return s.send(ctx, f, a, host, changes{})
	}
	if f.Table.HasHost(t.Keeper) {
		run, err := probe(t.Keeper)
		if err == nil {
			st.keeperSilentSince = time.Time{}
			return t, run, nil
		}
		if st.keeperSilentSince = cmp.Or(st.keeperSilentSince, time.Now()); errors.Is(err, errTermOver) || time.Since(st.keeperSilentSince) < s.Takeover {
			return t, "", nil
		}
	}
	failed := errNoSecondNode
	for _, host := range s.Hosts("") {
		if run, failed = probe(host); failed != nil {
			continue
		}
		st.keeperSilentSince = time.Time{}
		next, err := s.editOwnTerm(ctx, a, func(t *record.NameTerm) {
			former := t.Keeper
			t.Keeper, t.KeeperRun = host, ""
			divertTo(t, map[string]bool{former: former != ""})
		})
		if err != nil {
			return t, "", err
		}
		return next, run, nil
	}
	return t, "", failed
}

// AnswerKept serves OpKept.
func (s *Service) AnswerKept(ctx context.Context, from, key string) (keptAnswer, error) {
	t, err := s.term(ctx, key)
	if err = cmp.Or(s.checkHome(key), err); err != nil || !s.isInForce(t) {
		return keptAnswer{Kept: true}, err
	}
	return keptAnswer{authorityOf(family{key: key}, t), from == t.Keeper || slices.Contains(t.Others, from) || slices.Contains(t.Unasked, from)}, nil
}

// askHome frees the replicas that a family's home no longer needs. A node that is new, or has
// lost its store, also learns the term, so that it can tell a later home that there was one.
func (s *Service) askHome(ctx context.Context, key, home string) error {
	st := s.stateOf(key)
	t, err := s.term(ctx, key)
	if err != nil {
		return err
	}
	found, err := s.hasVersions(ctx, key)
	if err != nil || t.Term != 0 && (!found || time.Now().Before(st.askAt)) {
		return err
	}
	if legacy, err := s.isLegacy(ctx, home); legacy || err != nil {
		return err
	}
	received := st.received.Load()
	answer, err := OpKept.Call(ctx, s.Peers, home, key)
	if st.askAt = time.Now().Add(s.Takeover / 4); err == nil && t.Term == 0 && answer.Family == key {
		var locked group.Cleanups
		defer locked.Run()
		_, _, err = s.judge(ctx, home, answer.authority, &locked)
		return err
	} else if answer.Kept || err != nil {
		return err
	}
	if err := s.endTerm(ctx, key); err != nil {
		return err
	}
	// The home may have chosen this node again while its answer was on the way.
	return s.dropFamily(ctx, key, func(*ledger.Tx) bool { return st.received.Load() == received && s.homeOf(key) == home })
}

// endTerm has a former home collect from every node if it ever becomes the home again.
func (s *Service) endTerm(ctx context.Context, key string) error {
	_, err := s.editTerm(ctx, key, nil, func(t *record.NameTerm) {
		if t.Run != "" {
			*t = record.NameTerm{Term: t.Term, Several: true}
		}
	})
	return err
}

// dropFamily frees a family's versions and commits what last adds, if that reports true.
func (s *Service) dropFamily(ctx context.Context, key string, last func(*ledger.Tx) bool) error {
	unlock, err := s.Ledger.Lock(ctx, record.NameTerms, key)
	if err != nil {
		return err
	}
	defer unlock()
	tx := ledger.Tx{AllowWhenFull: true}
	if !last(&tx) {
		return nil
	}
	if err := s.changeAll(ctx, record.NameVersions, key, func(tx *ledger.Tx, row string, _ *record.Name, v *record.NameVersion) error {
		s.setVersion(tx, row, v, nil)
		return nil
	}); err != nil {
		return err
	}
	return s.Ledger.Commit(&tx)
}
