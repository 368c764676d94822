package memstore_test

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

func TestContract(t *testing.T) {
	storetest.Run(t, func(*testing.T) func() (queue.Backend, error) {
		store := memstore.New()
		return func() (queue.Backend, error) { return store.Open(), nil }
	})
}

func TestCrashEndsACommitThatIsNotApplied(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := memstore.New()
		old := store.Open()
		store.SetCommitHook(func(_ []queue.Op, apply func() error) error {
			time.Sleep(time.Second)
			return apply()
		})
		time.AfterFunc(1500*time.Millisecond, store.Crash)
		results := make(chan error)
		for range 2 {
			go func() { results <- old.Queue().Commit(t.Context(), storetest.Appends("a", 1, nil), false) }()
		}
		storetest.Must(t, <-results)
		storetest.WantError(t, <-results, memstore.ErrClosed)
		successor := store.Open()
		storetest.Must(t, old.Close())
		storetest.WantLanes(t, successor.Queue(), map[string]int{"a": 1})
	})
}

func TestCommitCanBeAppliedAndFail(t *testing.T) {
	store, lost := memstore.New(), errors.New("the answer was lost")
	store.SetCommitHook(func(_ []queue.Op, apply func() error) error { return errors.Join(apply(), lost) })
	q := store.Open().Queue()
	storetest.WantError(t, q.Commit(t.Context(), storetest.Appends("a", 1, nil), false), lost)
	storetest.WantLanes(t, q, map[string]int{"a": 1})
}

func TestOutageKeepsWhatAWipeLoses(t *testing.T) {
	store := memstore.New()
	backend := store.Open()
	storetest.WriteSample(t, backend)
	before := storetest.Check(t, backend)
	store.SetDown(true)
	_, err := backend.Check(t.Context())
	storetest.WantError(t, err, memstore.ErrDown)
	if c := store.Contents(); len(c.States) != 3 || len(c.Lanes["default/resize"]) != 2 || len(c.Tables["names"]) != 2 {
		t.Errorf("the store holds %v", c)
	}
	store.SetDown(false)
	storetest.CheckSample(t, backend)
	sealed, err := backend.States().Stat(t.Context(), "sealed")
	storetest.Must(t, err)
	if lost := store.Wipe(); storetest.Describe("sealed", lost.Payloads["sealed"]) != sealed {
		t.Error("Wipe does not return the bytes that were lost")
	}
	if after := storetest.Check(t, backend); after.Identity == before.Identity || after.Run == before.Run {
		t.Errorf("health went from %+v to %+v", before, after)
	}
	if c := store.Contents(); len(c.States)+len(c.Lanes)+len(c.Tables) > 0 || store.Used() != 0 {
		t.Errorf("the store holds %v in %d bytes", c, store.Used())
	}
	appends := storetest.Appends("default/resize", 1, nil)
	if storetest.Must(t, backend.Queue().Commit(t.Context(), appends, false)); appends[0].Seq <= 4 {
		t.Errorf("Seq %d is used again", appends[0].Seq)
	}
}

func TestFullStoreTakesOnlyFreeingCommits(t *testing.T) {
	store := memstore.New()
	store.SetCapacity(100)
	backend := store.Open()
	storetest.Write(t, backend.States(), "a", storetest.Payload(90))
	if health := storetest.Check(t, backend); health.Free != 10 || health.Total != 100 {
		t.Errorf("health is %+v", health)
	}
	ops := storetest.Appends("a", 1, storetest.Payload(11))
	storetest.WantError(t, storetest.Put(t, backend.States(), "b", storetest.Payload(11)), state.ErrFull)
	storetest.WantError(t, backend.Queue().Commit(t.Context(), ops, false), state.ErrFull)
	storetest.Must(t, backend.Queue().Commit(t.Context(), ops, true))
	storetest.Must(t, backend.Queue().Commit(t.Context(), storetest.Removes(ops), false))
	storetest.Must(t, backend.States().Delete(t.Context(), "a"))
	if used := store.Used(); used != 0 {
		t.Errorf("an empty store uses %d bytes", used)
	}
}

func TestDamageLastsUntilTheChunkIsWrittenAgain(t *testing.T) {
	store, data := memstore.New(), storetest.Payload(state.ChunkSize+1)
	states := store.Open().States()
	storetest.Write(t, states, "a", data)
	if store.Damage("b", 0) || !store.Damage("a", state.ChunkSize) {
		t.Fatal("Damage is wrong about which chunks exist")
	}
	storetest.WantRead(t, states, "a", data, state.ChunkSize, state.ErrCorrupt)
	storetest.Must(t, storetest.Put(t, states, "a", data))
	storetest.WantState(t, states, "a", data)
}
