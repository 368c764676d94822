package disk

import (
	"errors"
	"os"
	"testing"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

func TestAStateWhoseFlushFailedIsNeitherSealedNorResumed(t *testing.T) {
	store := openIn(t, t.TempDir()).(*backend).states
	lost, failures := errors.New("the disk lost a write"), make(chan error, 1)
	failures <- lost
	// Like the system, this reports the failure once.
	store.flusher.sync = func(file *os.File) error {
		select {
		case err := <-failures:
			return err
		default:
			return system.SyncData(file)
		}
	}
	data := storetest.Payload(3 * flushEvery)
	must(t, storetest.Put(t, store, "a", data))

	storetest.WantError(t, store.Seal(t.Context(), storetest.Describe("a", data)), lost)
	storetest.WantError(t, store.Seal(t.Context(), storetest.Describe("a", data)), state.ErrNotFound)
	if info, err := store.Stat(t.Context(), "a"); err != nil || info != (state.Info{ID: "a"}) {
		t.Errorf("a writer would resume from %+v, %v", info, err)
	}
	storetest.Write(t, store, "a", data)
	storetest.WantState(t, store, "a", data)
}

func TestDeletingAStateForgetsItsFailedFlush(t *testing.T) {
	store := openIn(t, t.TempDir()).(*backend).states
	store.flusher.sync = func(*os.File) error { return errors.New("the disk lost a write") }
	must(t, storetest.Put(t, store, "a", storetest.Payload(flushEvery)))
	must(t, store.Delete(t.Context(), "a"))

	store.flusher.sync = system.SyncData
	storetest.Write(t, store, "a", storetest.Payload(flushEvery))
}
