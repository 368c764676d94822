package ledger

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// gatedStore holds each commit until the test lets it through.
type gatedStore struct {
	queue.Store
	gate    chan struct{}
	full    bool
	seq     uint64
	batches []int
}

func (s *gatedStore) Commit(_ context.Context, ops []queue.Op, allowWhenFull bool) error {
	<-s.gate
	if s.full && !allowWhenFull {
		return state.ErrFull
	}
	for i := range ops {
		s.seq++
		ops[i].Seq = s.seq
	}
	s.batches = append(s.batches, len(ops))
	return nil
}

// commitInTurn starts one commit after another while the store is held, and then lets all through.
func commitInTurn(store *gatedStore, allowWhenFull []bool) (errs []error, told []uint64) {
	var all sync.WaitGroup
	j, errs := (&journal{store: store.commit}), make([]error, len(allowWhenFull))
	for i := range allowWhenFull {
		ops := []queue.Op{{Verb: queue.Append}}
		all.Go(func() {
			errs[i] = j.commit(change{ops: ops, allowWhenFull: allowWhenFull[i], done: func(err error) {
				if err == nil {
					told = append(told, ops[0].Seq)
				}
			}})
		})
		synctest.Wait()
	}
	close(store.gate)
	all.Wait()
	return errs, told
}

func TestALoneCommitGoesAtOnceAndThoseBehindItGoTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &gatedStore{gate: make(chan struct{})}
		errs, told := commitInTurn(store, make([]bool, 5))
		if errors.Join(errs...) != nil || !slices.Equal(store.batches, []int{1, 4}) || !slices.Equal(told, []uint64{1, 2, 3, 4, 5}) {
			t.Errorf("errors %v, batches %v, told %v", errs, store.batches, told)
		}
	})
}

func TestAFullStoreRefusesOnlyTheNewWorkOfABatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		allowWhenFull := []bool{true, false, true, false, true}
		errs, told := commitInTurn(&gatedStore{gate: make(chan struct{}), full: true}, allowWhenFull)
		for i, err := range errs {
			if errors.Is(err, state.ErrFull) == allowWhenFull[i] {
				t.Errorf("change %d, allowWhenFull %t: %v", i, allowWhenFull[i], err)
			}
		}
		if !slices.Equal(told, []uint64{1, 2, 3}) {
			t.Errorf("told %v", told)
		}
	})
}

func TestAPatientChangeGoesWithTheNextOrAloneAfterAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &gatedStore{gate: make(chan struct{})}
		close(store.gate)
		j, started := (&journal{store: store.commit}), time.Now()
		commit := func(deferrable bool) {
			if err := j.commit(change{ops: make([]queue.Op, 1), deferrable: deferrable}); err != nil {
				t.Error(err)
			}
		}
		var all sync.WaitGroup
		all.Go(func() { commit(true) })
		synctest.Wait()
		commit(false)
		all.Wait()
		for range maxDeferred {
			all.Go(func() { commit(true) })
		}
		all.Wait()
		if waited := time.Since(started); waited != 0 {
			t.Errorf("changes that had company waited %s", waited)
		}
		commit(true)
		if !slices.Equal(store.batches, []int{2, maxDeferred, 1}) || time.Since(started) != maxDeferral {
			t.Errorf("batches %v after %s", store.batches, time.Since(started))
		}
	})
}

func (s *gatedStore) commit(c *change) error {
	return s.Commit(context.Background(), c.ops, c.allowWhenFull)
}
