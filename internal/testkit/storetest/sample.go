package storetest

import (
	"bytes"
	"reflect"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// The sample is what the fixtures of each format version hold, so it must never
// change. Its payload compresses well to keep them small.
var samplePayload = bytes.Repeat([]byte("belt\x00\xff\n"), 80_000)

// WriteSampleStates stores a sealed, an empty and an unsealed state.
func WriteSampleStates(t *testing.T, store state.Store) {
	t.Helper()
	Write(t, store, "sealed", samplePayload)
	Write(t, store, "empty", nil)
	Must(t, Put(t, store, "partial", samplePayload[:state.ChunkSize]))
}

// CheckSampleStates wants what WriteSampleStates wrote, and finishes the unsealed state.
func CheckSampleStates(t *testing.T, store state.Store) {
	t.Helper()
	WantState(t, store, "sealed", samplePayload)
	WantState(t, store, "empty", nil)
	if all := All(t, store); len(all) != 3 || all["partial"] != (state.Info{ID: "partial", Size: state.ChunkSize}) {
		t.Fatalf("the states are %v", all)
	}
	Must(t, store.Put(t.Context(), "partial", state.ChunkSize, samplePayload[state.ChunkSize:]))
	Must(t, store.Seal(t.Context(), Describe("partial", samplePayload)))
	WantState(t, store, "partial", samplePayload)
}

// WriteSample stores something of every kind in an empty store.
func WriteSample(t *testing.T, backend queue.Backend) {
	t.Helper()
	WriteSampleStates(t, backend.States())
	appends := Appends("default/resize", 3, []byte("first try"))
	Must(t, backend.Queue().Commit(t.Context(), appends, false))
	Must(t, backend.Queue().Commit(t.Context(), []queue.Op{
		{Verb: queue.Rewrite, In: "default/resize", Seq: appends[1].Seq, Value: []byte("second try")},
		{Verb: queue.Remove, In: "default/resize", Seq: appends[2].Seq},
		{Verb: queue.Put, In: "names", Key: "b\xff", Value: []byte("two")},
		{Verb: queue.Put, In: "names", Key: "a", Value: []byte("one")},
	}, false))
}

// CheckSample wants what WriteSample wrote, and that work can go on from there.
func CheckSample(t *testing.T, backend queue.Backend) {
	t.Helper()
	CheckSampleStates(t, backend.States())
	store := backend.Queue()
	WantLanes(t, store, map[string]int{"default/resize": 2})
	Must(t, store.Commit(t.Context(), Appends("default/resize", 1, []byte("new")), false))
	entries, err := store.Read(t.Context(), "default/resize", 0, 10)
	Must(t, err)
	wantEntries := []queue.Entry{{Seq: 1, Value: []byte("first try")}, {Seq: 2, Value: []byte("second try")}, {Seq: 4, Value: []byte("new")}}
	rows, err := store.Scan(t.Context(), "names", "", "", 10)
	Must(t, err)
	wantRows := []queue.Row{{Key: "a", Value: []byte("one")}, {Key: "b\xff", Value: []byte("two")}}
	if !reflect.DeepEqual(entries, wantEntries) || !reflect.DeepEqual(rows, wantRows) {
		t.Fatalf("got %v and %q, want %v and %q", entries, rows, wantEntries, wantRows)
	}
}
