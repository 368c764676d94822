package storetest

import (
	"slices"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// Maintainable opens a store that must be a queue.Maintainable.
func Maintainable(tb testing.TB, open func() (queue.Backend, error)) queue.Maintainable {
	tb.Helper()
	store, ok := Open(tb, open).(queue.Maintainable)
	if !ok {
		tb.Fatal("the store is no queue.Maintainable")
	}
	return store
}

// WantFormat wants the store to have this version.
func WantFormat(tb testing.TB, store queue.Maintainable, want queue.Format) {
	tb.Helper()
	if got, err := store.Format(tb.Context()); err != nil || got != want {
		tb.Fatalf("Format gave %q, %v; want %q", got, err, want)
	}
}

func runMaintenance(t *testing.T, place Place) {
	t.Run("only SetFormat changes the format", func(t *testing.T) {
		open := place(t)
		store := Maintainable(t, open)
		WantFormat(t, store, queue.Format2)
		for _, format := range []queue.Format{queue.Format1, queue.FormatMigrating, queue.Format2} {
			Must(t, store.SetFormat(t.Context(), format))
			Must(t, store.Queue().Commit(t.Context(), append(Appends("lane", 1, nil), queue.Op{Verb: queue.Put, In: "table", Key: string(format)}), false))
			Write(t, store.States(), "a", []byte("x"))
			Must(t, store.Close())
			store = Maintainable(t, open)
			Check(t, store)
			WantFormat(t, store, format)
		}
	})
	t.Run("tables are those with rows", func(t *testing.T) {
		store := Maintainable(t, place(t))
		ops := Appends("lane", 1, nil)
		for _, table := range []string{"timers/ask", "emptied", "a*[b]\xff"} {
			ops = append(ops, queue.Op{Verb: queue.Put, In: table, Key: "k"})
		}
		Must(t, store.Queue().Commit(t.Context(), ops, false))
		Must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Delete, In: "emptied", Key: "k"}}, false))
		tables, err := store.Tables(t.Context())
		if slices.Sort(tables); err != nil || !slices.Equal(tables, []string{"a*[b]\xff", "timers/ask"}) {
			t.Errorf("Tables gave %q, %v", tables, err)
		}
	})
	t.Run("a state that is set aside leaves the store", func(t *testing.T) {
		store, data := Maintainable(t, place(t)), Payload(state.ChunkSize+1)
		Write(t, store.States(), "a", data)
		Write(t, store.States(), "b", data)
		if where, err := store.SetAside(t.Context(), "a"); err != nil || where == "" {
			t.Fatalf("SetAside gave %q, %v", where, err)
		}
		_, err := store.SetAside(t.Context(), "absent")
		Must(t, err)
		WantRead(t, store.States(), "a", data, 0, state.ErrNotFound)
		if all := All(t, store.States()); len(all) != 1 || all["b"] != Describe("b", data) {
			t.Errorf("the states are %v", all)
		}
	})
}
