package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
)

// worker changes a store at random, as a busy node does.
type worker struct {
	t       *testing.T
	store   *Source
	random  *rand.Rand
	entries []queue.Op
	states  []string
}

func (w *worker) commit() {
	var ops []queue.Op
	for range 6 {
		op := queue.Op{Verb: queue.Verb(w.random.IntN(6)), Value: fmt.Append(nil, w.random.Uint64())}
		switch {
		case op.Verb >= queue.Put:
			op.In, op.Key = fmt.Sprint("table", w.random.IntN(4)), fmt.Sprint(w.random.IntN(40))
		case op.Verb <= queue.Append || len(w.entries) == 0:
			op.Verb, op.In = queue.Append, fmt.Sprint("lane", w.random.IntN(4))
		default:
			entry := w.entries[w.random.IntN(len(w.entries))]
			op.In, op.Seq = entry.In, entry.Seq
		}
		ops = append(ops, op)
	}
	must(w.t, w.store.Queue().Commit(w.t.Context(), ops, false))
	w.entries = append(w.entries, slices.DeleteFunc(ops, func(op queue.Op) bool { return op.Verb != queue.Append })...)
}

func (w *worker) addState() {
	id := fmt.Sprintf("%x", w.random.Uint64())
	storetest.Write(w.t, w.store.States(), id, storetest.Payload([]int{0, 1, 9000, state.ChunkSize + 1}[len(w.states)%4]))
	w.states = append(w.states, id)
}

func (w *worker) deleteState() {
	id := w.states[w.random.IntN(len(w.states))]
	must(w.t, w.store.States().Delete(w.t.Context(), id))
	_, err := w.store.States().Stat(w.t.Context(), id)
	storetest.WantError(w.t, err, state.ErrNotFound)
}

func TestABackupShowsOneMomentOfABusyStore(t *testing.T) {
	eachKind(t, func(t *testing.T, open func() Target) {
		for seed := range uint64(2) {
			raw := open()
			w := &worker{t: t, store: NewSource(raw, 0), random: rand.New(rand.NewPCG(seed, 0))}
			for range 60 {
				w.commit()
			}
			for range 12 {
				w.addState()
			}
			must(t, storetest.Put(t, w.store.States(), "arriving", []byte("unsealed")))
			var (
				want    map[string]string
				delayed int
			)
			f := file{beforeWrite: func() error {
				scanning, _ := w.store.stage()
				if !scanning && want == nil {
					want = contents(t, w.store)
				}
				if w.commit(); !scanning {
					w.deleteState()
					delayed = max(delayed, len(w.store.delayed))
				}
				return nil
			}}
			must(t, w.store.Backup(t.Context(), "a", &f))
			restored := open()
			must(t, f.restore(t, restored))
			if wantContents(t, restored, want); delayed == 0 {
				t.Error("no deletion was delayed")
			}
			// What the node deleted meanwhile is now gone for good.
			wantContents(t, raw, contents(t, w.store))
		}
	})
}

func TestAStateThatIsWrittenAgainOutlivesItsDelayedDeletion(t *testing.T) {
	source, data := NewSource(stores(t)(), 0), storetest.Payload(100)
	storetest.Write(t, source.States(), "s", data)
	var done bool
	f := file{beforeWrite: func() error {
		if _, copying := source.stage(); copying && !done {
			done = true
			must(t, source.States().Delete(t.Context(), "s"))
			storetest.Write(t, source.States(), "s", data)
		}
		return nil
	}}
	must(t, source.Backup(t.Context(), "a", &f))
	storetest.WantState(t, source.States(), "s", data)
	if summary, err := f.verify(); summary.States != 1 || err != nil || !done {
		t.Errorf("got %+v, %v", summary, err)
	}
}

// faulty is a store whose answers a test can change.
type faulty struct {
	Target
	commitErr func() error
	health    func(*queue.Health)
}

type faultyQueue struct {
	queue.Store
	of *faulty
}

func (f *faulty) Queue() queue.Store { return faultyQueue{f.Target.Queue(), f} }

func (q faultyQueue) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	if q.of.commitErr != nil {
		if err := q.of.commitErr(); err != nil {
			return err
		}
	}
	return q.Store.Commit(ctx, ops, freeing)
}

func (f *faulty) Check(ctx context.Context) (queue.Health, error) {
	health, err := f.Target.Check(ctx)
	if f.health != nil {
		f.health(&health)
	}
	return health, err
}

func TestABackupGivesWayToTheNode(t *testing.T) {
	open := stores(t)
	commit := func(source *Source, size int) error {
		return source.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: "t", Key: "k", Value: make([]byte, size)}}, false)
	}
	for name, c := range map[string]struct {
		// act runs once, while the reader stalls: during the scan, or else after the state "first" was deleted.
		duringScan bool
		act        func(*Source, *faulty)
		want       string
	}{
		"commits pile up": {true, func(source *Source, _ *faulty) {
			for range maxChanges>>22 + 1 {
				must(t, commit(source, 1<<22))
			}
		}, "behind the node's commits"},
		"a commit is in doubt": {true, func(source *Source, store *faulty) {
			store.commitErr = func() error { return io.ErrClosedPipe }
			storetest.WantError(t, commit(source, 1), io.ErrClosedPipe)
		}, "may or may not have been made"},
		"the store restarts": {true, func(_ *Source, store *faulty) {
			store.health = func(h *queue.Health) { h.Run = "later" }
		}, "the store restarted"},
		"the limit is near": {false, func(source *Source, _ *faulty) {
			must(t, source.States().Delete(t.Context(), "second"))
		}, "needed the room"},
		"the room runs short": {false, func(source *Source, store *faulty) {
			store.health = func(h *queue.Health) { h.Free, h.Total = 999, 1<<30 }
			storetest.Check(t, source)
		}, "needed the room"},
		"the store is full": {false, func(source *Source, store *faulty) {
			store.commitErr = func() error {
				if _, err := store.States().Stat(t.Context(), "first"); err == nil {
					return state.ErrFull
				}
				return nil
			}
			must(t, commit(source, 1))
		}, "needed the room"},
	} {
		t.Run(name, func(t *testing.T) {
			store := &faulty{Target: open()}
			source, acted := NewSource(store, 3000), false
			storetest.Write(t, source.States(), "first", storetest.Payload(1000))
			storetest.Write(t, source.States(), "second", storetest.Payload(1000))
			f := file{beforeWrite: func() error {
				if _, copying := source.stage(); acted || !c.duringScan && !copying {
					return nil
				}
				acted = true
				must(t, source.States().Delete(t.Context(), "first"))
				storetest.WantError(t, source.Backup(t.Context(), "a", io.Discard), ErrBusy)
				c.act(source, store)
				testenv.Eventually(t, func() error {
					if _, err := store.States().Stat(t.Context(), "first"); err == nil {
						return errors.New("the deleted state still takes room")
					}
					return nil
				})
				return nil
			}}
			storetest.WantMessage(t, source.Backup(t.Context(), "a", &f), c.want)
			_, err := f.verify()
			storetest.WantMessage(t, err, c.want)
			must(t, source.Backup(t.Context(), "a", io.Discard))
		})
	}
}

func TestAReaderThatDiesLeavesNoStateBehind(t *testing.T) {
	store := stores(t)()
	source := NewSource(store, 0)
	storetest.Write(t, source.States(), "s", []byte("data"))
	f := file{beforeWrite: func() error {
		if _, copying := source.stage(); copying {
			return errors.Join(io.ErrClosedPipe, source.States().Delete(t.Context(), "s"))
		}
		return nil
	}}
	storetest.WantError(t, source.Backup(t.Context(), "a", &f), io.ErrClosedPipe)
	wantContents(t, store, nil)
}
