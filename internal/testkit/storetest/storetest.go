// Package storetest is the one contract suite that every store passes, with the
// benchmarks and the sample data that they share.
package storetest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// Place returns a way to open one new, empty store, again and again.
type Place func(t *testing.T) (open func() (queue.Backend, error))

// Run checks a back end against the whole contract.
func Run(t *testing.T, place Place) {
	fresh := func(t *testing.T) queue.Backend { return Open(t, place(t)) }
	t.Run("states", func(t *testing.T) {
		RunStates(t, func(t *testing.T) state.Store { return fresh(t).States() })
	})
	t.Run("queue", func(t *testing.T) {
		RunQueue(t, func(t *testing.T) queue.Store { return fresh(t).Queue() })
	})
	t.Run("maintenance", func(t *testing.T) { runMaintenance(t, place) })
	t.Run("reopening keeps everything", func(t *testing.T) {
		open := place(t)
		first := Open(t, open)
		WriteSample(t, first)
		before := Check(t, first)
		Must(t, first.Close())
		if _, err := first.Check(t.Context()); err == nil {
			t.Error("a closed store passes its check")
		}
		second := Open(t, open)
		if after := Check(t, second); after.Identity != before.Identity || after.Identity == "" || after.Run == "" {
			t.Errorf("health went from %+v to %+v", before, after)
		}
		CheckSample(t, second)
	})
}

// Open opens a store that is closed when the test ends.
func Open(tb testing.TB, open func() (queue.Backend, error)) queue.Backend {
	tb.Helper()
	backend, err := open()
	Must(tb, err)
	tb.Cleanup(func() { _ = backend.Close() }) // The test may have closed it.
	return backend
}

// Check returns the health of a store that must be well.
func Check(tb testing.TB, backend queue.Backend) queue.Health {
	tb.Helper()
	health, err := backend.Check(tb.Context())
	Must(tb, err)
	return health
}

// failer is what tests and property tests have in common.
type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// Must ends the test on an error.
func Must(t failer, err error) {
	t.Helper()
	WantError(t, err, nil)
}

// WantError ends the test unless err is want.
func WantError(t failer, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// WantMessage ends the test unless err has the text.
func WantMessage(t failer, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got error %v, want one that says %q", err, text)
	}
}

// Payload returns incompressible bytes, always the same for one size.
func Payload(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, size))).Read(data) // It cannot fail.
	return data
}

// Describe returns the Info of a sealed state.
func Describe(id string, data []byte) state.Info {
	return state.Info{ID: id, Size: int64(len(data)), Digest: fmt.Sprintf("sha256:%x", sha256.Sum256(data))}
}

// Put writes all chunks of a state, and does not seal it.
func Put(tb testing.TB, store state.Store, id string, data []byte) error {
	for offset := 0; offset < len(data); offset += state.ChunkSize {
		if err := store.Put(tb.Context(), id, int64(offset), data[offset:min(offset+state.ChunkSize, len(data))]); err != nil {
			return err
		}
	}
	return nil
}

// Write writes and seals a state.
func Write(tb testing.TB, store state.Store, id string, data []byte) {
	tb.Helper()
	Must(tb, Put(tb, store, id, data))
	Must(tb, store.Seal(tb.Context(), Describe(id, data)))
}

// WantRead reads as many bytes from the start of a state as data has. It wants
// the given error, after no bytes but the first good ones of data.
func WantRead(tb testing.TB, store state.Store, id string, data []byte, good int, want error) {
	tb.Helper()
	var got bytes.Buffer
	WantError(tb, store.Read(tb.Context(), id, 0, int64(len(data)), &got), want)
	if !bytes.Equal(got.Bytes(), data[:good]) {
		tb.Fatalf("%s: read %d bytes that are not the %d expected", id, got.Len(), good)
	}
}

// WantState wants a sealed state with these bytes.
func WantState(tb testing.TB, store state.Store, id string, data []byte) {
	tb.Helper()
	wantStat(tb, store, Describe(id, data))
	WantRead(tb, store, id, data, len(data), nil)
}

func wantStat(tb testing.TB, store state.Store, want state.Info) {
	tb.Helper()
	if got, err := store.Stat(tb.Context(), want.ID); err != nil || got != want {
		tb.Fatalf("Stat gave %+v, %v; want %+v", got, err, want)
	}
}

// All returns what Walk visits, by id.
func All(tb testing.TB, store state.Store) map[string]state.Info {
	tb.Helper()
	all := map[string]state.Info{}
	Must(tb, store.Walk(tb.Context(), func(info state.Info) error {
		if _, twice := all[info.ID]; twice {
			return fmt.Errorf("%s is visited twice", info.ID)
		}
		all[info.ID] = info
		return nil
	}))
	return all
}

// Appends returns count ops that add value to a lane.
func Appends(lane string, count int, value []byte) []queue.Op {
	ops := make([]queue.Op, count)
	for i := range ops {
		ops[i] = queue.Op{Verb: queue.Append, In: lane, Value: value}
	}
	return ops
}

// Removes returns the ops that take committed appends out again.
func Removes(appends []queue.Op) []queue.Op {
	ops := make([]queue.Op, len(appends))
	for i, op := range appends {
		ops[i] = queue.Op{Verb: queue.Remove, In: op.In, Seq: op.Seq}
	}
	return ops
}

// WantLanes wants exactly these lanes, with these numbers of entries.
func WantLanes(tb testing.TB, store queue.Store, want map[string]int) {
	tb.Helper()
	if got, err := store.Lanes(tb.Context()); err != nil || !maps.Equal(got, want) {
		tb.Fatalf("Lanes gave %v, %v; want %v", got, err, want)
	}
}
