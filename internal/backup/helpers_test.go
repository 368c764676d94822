package backup

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"log/slog"
	"testing"

	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

var must = storetest.Must

var discard = slog.New(slog.DiscardHandler)

// stores returns a function that opens a new store on one real server.
func stores(t *testing.T) func() Target {
	server := redistest.Start(t, "--appendonly", "no")
	return func() Target {
		return RedisTarget(storetest.Open(t, func() (queue.Backend, error) {
			return redis.Open(server.URL()+"?timeout=30s", rand.Text(), nil)
		}), discard)
	}
}

// eachKind runs a test on Redis, and on folders.
func eachKind(t *testing.T, test func(t *testing.T, open func() Target)) {
	t.Run("redis", func(t *testing.T) { test(t, stores(t)) })
	t.Run("folder", func(t *testing.T) {
		test(t, func() Target {
			return storetest.Open(t, func() (queue.Backend, error) { return OpenFolderTarget(t.TempDir(), discard) }).(Target)
		})
	})
}

// contents returns every entry, row and sealed state, by where it is.
func contents(t *testing.T, store queue.Maintainable) map[string]string {
	t.Helper()
	found := map[string]string{}
	lanes, err := store.Queue().Lanes(t.Context())
	must(t, err)
	for lane, count := range lanes {
		entries, err := store.Queue().Read(t.Context(), lane, 0, count)
		must(t, err)
		for _, entry := range entries {
			found[fmt.Sprint("entry ", lane, " ", entry.Seq)] = string(entry.Value)
		}
	}
	tables, err := store.Tables(t.Context())
	must(t, err)
	for _, table := range tables {
		rows, err := store.Queue().Scan(t.Context(), table, "", "", 1<<20)
		must(t, err)
		for _, row := range rows {
			found["row "+table+" "+row.Key] = string(row.Value)
		}
	}
	for id, info := range storetest.All(t, store.States()) {
		if info.Digest != "" {
			var data bytes.Buffer
			must(t, store.States().Read(t.Context(), id, 0, info.Size, &data))
			found["state "+id] = storetest.Describe(id, data.Bytes()).Digest
		}
	}
	return found
}

func wantContents(t *testing.T, store queue.Maintainable, want map[string]string) {
	t.Helper()
	got := contents(t, store)
	for place, value := range want {
		if found, ok := got[place]; !ok || found != value {
			t.Errorf("%s is %.40q (found: %t), want %.40q", place, found, ok, value)
		}
		delete(got, place)
	}
	for place := range got {
		t.Errorf("%s should not be there", place)
	}
}

// file is a backup whose reader lets the test act before each write.
type file struct {
	data        []byte
	beforeWrite func() error
}

func (f *file) Write(data []byte) (int, error) {
	if f.beforeWrite != nil {
		if err := f.beforeWrite(); err != nil {
			return 0, err
		}
	}
	f.data = append(f.data, data...)
	return len(data), nil
}

func noProgress(int64, int64) {}

func (f *file) verify() (Summary, error) { return Verify(bytes.NewReader(f.data), noProgress) }

func (f *file) restore(t *testing.T, into Target) error {
	t.Helper()
	summary, err := f.verify()
	must(t, err)
	return Restore(t.Context(), bytes.NewReader(f.data), summary, into, noProgress)
}

func backUp(t *testing.T, store queue.Maintainable) *file {
	t.Helper()
	var f file
	must(t, NewSource(store, 0).Backup(t.Context(), "a", &f))
	return &f
}

// stage says whether a backup is scanning, and whether it is copying the states.
func (s *Source) stage() (scanning, copying bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.running != nil && s.running.recording, s.running != nil && s.running.uncopied != nil
}
