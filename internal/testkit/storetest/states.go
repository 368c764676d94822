package storetest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"pgregory.net/rapid"

	"databelt.dev/databelt/state"
)

const chunk = state.ChunkSize

// RunStates checks a store of states, of which fresh returns an empty one.
func RunStates(t *testing.T, fresh func(*testing.T) state.Store) {
	for name, test := range map[string]func(*testing.T, state.Store){
		"every size comes back":          testSizes,
		"any range comes back":           testRanges,
		"an unsealed state resumes":      testResume,
		"a seal needs every byte":        testSealNeedsAll,
		"a chunk can be replaced":        testReplace,
		"what is absent is not found":    testAbsent,
		"bad calls change nothing":       testBadStateCalls,
		"the reader's error is returned": testWriterError,
		"a walk may delete":              testWalk,
		"readers follow writers":         testConcurrentStates,
	} {
		t.Run(name, func(t *testing.T) { test(t, fresh(t)) })
	}
}

func testSizes(t *testing.T, store state.Store) {
	for _, size := range []int{0, 1, chunk - 1, chunk, chunk + 1, 5 * chunk} {
		id, data := fmt.Sprint("size", size), Payload(size)
		Write(t, store, id, data)
		WantState(t, store, id, data)
		WantError(t, store.Read(t.Context(), id, 0, int64(size)+1, io.Discard), state.ErrNotFound)
	}
	Must(t, store.Put(t.Context(), "nothing", 0, nil))
	wantStat(t, store, state.Info{ID: "nothing"})
	Write(t, store, "nothing", nil)
	WantState(t, store, "nothing", nil)
}

func testRanges(t *testing.T, store state.Store) {
	data := Payload(2*chunk + 100)
	Write(t, store, "ranged", data)
	bound := rapid.OneOf(rapid.IntRange(0, len(data)), rapid.SampledFrom([]int{chunk - 1, chunk, chunk + 1, 2 * chunk, len(data)}))
	rapid.Check(t, func(t *rapid.T) {
		a, b := bound.Draw(t, "a"), bound.Draw(t, "b")
		from, to := min(a, b), max(a, b)
		var got bytes.Buffer
		Must(t, store.Read(t.Context(), "ranged", int64(from), int64(to-from), &got))
		if !bytes.Equal(got.Bytes(), data[from:to]) {
			t.Fatalf("bytes %d to %d differ", from, to)
		}
	})
}

func testResume(t *testing.T, store state.Store) {
	data := Payload(2*chunk + 7)
	reused := bytes.Clone(data[:chunk])
	Must(t, store.Put(t.Context(), "a", 0, reused))
	clear(reused)
	wantStat(t, store, state.Info{ID: "a", Size: chunk})
	WantRead(t, store, "a", data, chunk, state.ErrNotFound)
	Must(t, Put(t, store, "a", data))
	wantStat(t, store, state.Info{ID: "a", Size: 2 * chunk})
	WantRead(t, store, "a", data, len(data), nil)
	WantRead(t, store, "a", append(bytes.Clone(data), 0), 2*chunk, state.ErrNotFound)
}

func testSealNeedsAll(t *testing.T, store state.Store) {
	data := Payload(2*chunk + 7)
	seal := func() error { return store.Seal(t.Context(), Describe("a", data)) }
	WantError(t, seal(), state.ErrNotFound)
	Must(t, store.Put(t.Context(), "a", 0, data[:chunk]))
	Must(t, store.Put(t.Context(), "a", 2*chunk, data[2*chunk:]))
	WantError(t, seal(), state.ErrNotFound)
	wantStat(t, store, state.Info{ID: "a", Size: chunk})
	WantRead(t, store, "a", data, chunk, state.ErrNotFound)
	Must(t, Put(t, store, "a", data[:len(data)-1]))
	WantError(t, seal(), state.ErrNotFound)
	Write(t, store, "a", data)
	Must(t, seal())
	WantState(t, store, "a", data)
}

func testReplace(t *testing.T, store state.Store) {
	data := Payload(chunk + 9)
	Must(t, Put(t, store, "a", Payload(3*chunk)))
	Must(t, Put(t, store, "a", make([]byte, len(data))))
	Must(t, store.Seal(t.Context(), Describe("a", data)))
	Must(t, Put(t, store, "a", data))
	WantState(t, store, "a", data)
}

func testAbsent(t *testing.T, store state.Store) {
	Write(t, store, "sealed", Payload(10))
	Must(t, Put(t, store, "unsealed", Payload(10)))
	for _, id := range []string{"sealed", "unsealed", "never"} {
		Must(t, store.Delete(t.Context(), id))
		_, err := store.Stat(t.Context(), id)
		WantError(t, err, state.ErrNotFound)
		WantRead(t, store, id, nil, 0, state.ErrNotFound)
		WantRead(t, store, id, Payload(10), 0, state.ErrNotFound)
	}
	if all := All(t, store); len(all) != 0 {
		t.Errorf("left over: %v", all)
	}
}

func testBadStateCalls(t *testing.T, store state.Store) {
	ctx, data := t.Context(), Payload(10)
	Write(t, store, "a", data)
	for _, id := range []string{"", "A", "./a", "a.sums", "a b", "{a}", "é", strings.Repeat("a", 65)} {
		WantMessage(t, store.Put(ctx, id, 0, data), "a-z and 0-9")
		WantMessage(t, store.Seal(ctx, Describe(id, nil)), "a-z and 0-9")
		WantRead(t, store, id, data, 0, state.ErrNotFound)
		Must(t, store.Delete(ctx, id))
	}
	WantMessage(t, store.Put(ctx, "a", 1, data), "not one chunk")
	WantMessage(t, store.Put(ctx, "a", -chunk, data), "not one chunk")
	WantMessage(t, store.Put(ctx, "a", 0, make([]byte, chunk+1)), "not one chunk")
	WantMessage(t, store.Seal(ctx, state.Info{ID: "a", Size: 10}), "cannot seal")
	for _, span := range [][2]int64{{-1, 1}, {0, -1}, {11, 0}, {1, math.MaxInt64}} {
		WantError(t, store.Read(ctx, "a", span[0], span[1], io.Discard), state.ErrNotFound)
	}
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	WantError(t, store.Put(cancelled, "b", 0, data), context.Canceled)
	WantState(t, store, "a", data)
	if all := All(t, store); len(all) != 1 {
		t.Errorf("the states are %v", all)
	}
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func testWriterError(t *testing.T, store state.Store) {
	data, gone := Payload(4*chunk), errors.New("the reader has gone")
	Write(t, store, "a", data)
	err := store.Read(t.Context(), "a", 0, 4*chunk, writerFunc(func([]byte) (int, error) { return 0, gone }))
	if err != gone { //nolint:errorlint // The contract says that it is not wrapped.
		t.Fatalf("got %v", err)
	}
	WantState(t, store, "a", data)
}

func testWalk(t *testing.T, store state.Store) {
	const count = 600
	for i := range count {
		Must(t, Put(t, store, fmt.Sprint("s", i), []byte{1}))
	}
	stop, visits := errors.New("enough"), 0
	WantError(t, store.Walk(t.Context(), func(state.Info) error { visits++; return stop }), stop)
	Must(t, store.Walk(t.Context(), func(info state.Info) error { visits++; return store.Delete(t.Context(), info.ID) }))
	if left := All(t, store); visits != 1+count || len(left) != 0 {
		t.Errorf("%d visits left %v", visits, left)
	}
}

// Each state is copied within the store by a reader that calls it, while its
// chunks are being replaced with other bytes.
func testConcurrentStates(t *testing.T, store state.Store) {
	versions := [][]byte{Payload(chunk), make([]byte, chunk)}
	var group errgroup.Group
	for i := range 4 {
		id := fmt.Sprint("s", i)
		Must(t, Put(t, store, id, versions[0]))
		group.Go(func() (err error) {
			for round := 0; round < 20 && err == nil; round++ {
				err = Put(t, store, id, versions[round%2])
			}
			return err
		})
		group.Go(func() (err error) {
			for round := 0; round < 20 && err == nil; round++ {
				err = store.Read(t.Context(), id, 0, chunk, writerFunc(func(p []byte) (int, error) {
					if !bytes.Equal(p, versions[0]) && !bytes.Equal(p, versions[1]) {
						return 0, errors.New("read a mix of two chunks")
					}
					return len(p), Put(t, store, id+"copy", p)
				}))
			}
			return err
		})
	}
	Must(t, group.Wait())
}
