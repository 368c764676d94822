package redis

import (
	"os"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func wantFormat(t *testing.T, store queue.Maintainable, want queue.Format) {
	t.Helper()
	if got, err := store.Format(t.Context()); got != want || err != nil {
		t.Errorf("the format is %q (error %v), want %q", got, err, want)
	}
}

func TestOnlySetFormatChangesTheFormat(t *testing.T) {
	server := redistest.Start(t)
	wantFormat(t, openNode(t, server.URL(), "new"), queue.Format2)
	for _, format := range []queue.Format{queue.Format1, queue.FormatMigrating, queue.Format2} {
		must(t, openNode(t, server.URL(), string(format)).SetFormat(t.Context(), format))
		store := openNode(t, server.URL(), string(format))
		storetest.Check(t, store)
		storetest.WriteSample(t, store)
		wantFormat(t, store, format)
	}
	storetest.WriteSampleStates(t, openGlobal(t, server.URL()))
	for _, key := range server.Do("keys", "databelt:{global:*}:meta").([]any) {
		if format := server.Do("hget", key, "format"); format != "1" {
			t.Errorf("%s has format %v", key, format)
		}
	}
}

func TestTablesOfFormat1(t *testing.T) {
	folder := t.TempDir()
	must(t, os.CopyFS(folder, os.DirFS("testdata")))
	server := redistest.Start(t, "--appendonly", "no", "--dir", folder, "--dbfilename", "version1.rdb")
	store := openNode(t, server.URL(), "edge {1}")
	wantFormat(t, store, queue.Format1)
	if tables, err := store.Tables(t.Context()); !slices.Equal(tables, []string{"names"}) {
		t.Errorf("the tables are %q (error %v)", tables, err)
	}
	if tables, err := openNode(t, server.URL(), "*").Tables(t.Context()); len(tables) > 0 || err != nil {
		t.Errorf("a new node has the tables %q (error %v)", tables, err)
	}
}

func TestSetAsideKeepsEveryCopy(t *testing.T) {
	server := redistest.Start(t)
	store, places := openNode(t, server.URL(), "a"), map[string]string{}
	for _, data := range []string{"first", "second"} {
		storetest.Write(t, store.States(), "s", []byte(data))
		where, err := store.SetAside(t.Context(), "s")
		must(t, err)
		places[data] = strings.TrimPrefix(where, "the Redis key ")
	}
	for data, key := range places {
		if chunk := server.Do("hget", key, 0).(string); !strings.HasPrefix(chunk, data) {
			t.Errorf("%s has %q, want %q", key, chunk, data)
		}
	}
	if where, err := store.SetAside(t.Context(), "s"); where != "" || err != nil || len(storetest.All(t, store.States())) > 0 {
		t.Errorf("a missing state went to %q (error %v)", where, err)
	}
}
