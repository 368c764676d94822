package storetest

import (
	"bytes"
	"context"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/internal/queue"
)

// RunQueue checks lanes and tables against their contract.
func RunQueue(t *testing.T, fresh func(*testing.T) queue.Store) {
	for name, test := range map[string]func(*testing.T, queue.Store){
		"it agrees with a model":         testAgainstModel,
		"a bad op spoils its commit":     testBadOps,
		"large commits and values":       testLarge,
		"readers see only whole commits": testIsolation,
	} {
		t.Run(name, func(t *testing.T) { test(t, fresh(t)) })
	}
}

func testBadOps(t *testing.T, store queue.Store) {
	for _, bad := range []queue.Op{
		{},
		{Verb: queue.Delete + 1},
		{Verb: queue.Put, In: "t"},
		{Verb: queue.Put, In: "t", Key: strings.Repeat("k", 4097)},
		{Verb: queue.Append, In: strings.Repeat("n", 1025)},
	} {
		WantMessage(t, store.Commit(t.Context(), append(Appends("a", 1, nil), bad), false), "op 1")
	}
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	WantError(t, store.Commit(cancelled, Appends("a", 1, nil), false), context.Canceled)
	WantLanes(t, store, nil)
}

func testLarge(t *testing.T, store queue.Store) {
	const count = 10_000
	large := Payload(4 << 20)
	appends := slices.Concat(Appends("many", count, []byte("v")), Appends("large", 1, large))
	Must(t, store.Commit(t.Context(), appends, false))
	WantLanes(t, store, map[string]int{"many": count, "large": 1})
	many, err := store.Read(t.Context(), "many", 0, math.MaxInt)
	Must(t, err)
	one, err := store.Read(t.Context(), "large", 0, 1)
	Must(t, err)
	Must(t, store.Commit(t.Context(), Removes(appends[:count-1]), true))
	WantLanes(t, store, map[string]int{"many": 1, "large": 1})
	Must(t, store.Commit(t.Context(), Removes(appends), true))
	WantLanes(t, store, nil)
	// What was read belongs to the caller, even when the store reuses its room.
	Must(t, store.Commit(t.Context(), Appends("large", 1, make([]byte, len(large))), false))
	if len(many) != count || many[count-1].Seq != appends[count-1].Seq || !bytes.Equal(one[0].Value, large) {
		t.Errorf("read %d entries, and a large one of %d bytes, that differ from those written", len(many), len(one[0].Value))
	}
}

func testIsolation(t *testing.T, store queue.Store) {
	const width = 8
	held := Appends("a", width, nil)
	Must(t, store.Commit(t.Context(), held, false))
	writing, done := context.WithCancel(t.Context())
	var group errgroup.Group
	group.Go(func() error {
		defer done()
		for range 50 {
			ops := append(Removes(held), Appends("a", width, nil)...)
			if err := store.Commit(t.Context(), ops, false); err != nil {
				return err
			}
			held = ops[width:]
		}
		return nil
	})
	group.Go(func() error {
		for writing.Err() == nil {
			if entries, err := store.Read(t.Context(), "a", 0, 100); err != nil || len(entries) != width {
				return fmt.Errorf("read %d entries (error %w)", len(entries), err)
			}
		}
		return nil
	})
	Must(t, group.Wait())
}
