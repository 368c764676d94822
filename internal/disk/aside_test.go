package disk

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func TestALostFileIsReportedAndThePayloadsAreSetAside(t *testing.T) {
	for name, lose := range map[string]func(string) error{"deleted": os.Remove, "emptied": func(path string) error { return os.Truncate(path, 0) }} {
		for when, running := range map[string]bool{"while stopped": false, "while running": true} {
			t.Run(name+" "+when, func(t *testing.T) {
				if running && runtime.GOOS == "windows" {
					t.Skip("Windows cannot do that to an open file")
				}
				var log bytes.Buffer
				folder, data := t.TempDir(), storetest.Payload(1000)
				open := func() (queue.Backend, error) { return Open(folder, slog.New(slog.NewTextHandler(&log, nil))) }
				store := storetest.Open(t, open)
				storetest.Write(t, store.States(), "a", data)
				before := storetest.Check(t, store)
				if log.Len() > 0 {
					t.Errorf("a new store logs %s", &log)
				}
				if !running {
					must(t, store.Close())
				}
				must(t, lose(filepath.Join(folder, databaseName)))
				if !running {
					store = storetest.Open(t, open)
				} else if store.Queue().Commit(t.Context(), storetest.Appends("work", 1, nil), false) == nil {
					t.Error("a commit to the lost file succeeded")
				}

				after := storetest.Check(t, store)
				aside, _ := filepath.Glob(filepath.Join(folder, asideName, "*", statesName, "a"))
				if len(aside) != 1 || after.Identity == before.Identity || len(storetest.All(t, store.States())) > 0 {
					t.Fatalf("set aside are %q, and health went from %+v to %+v", aside, before, after)
				}
				if kept, err := os.ReadFile(aside[0]); err != nil || !bytes.Equal(kept, data) {
					t.Errorf("the payload has changed (error %v)", err)
				}
				if text := log.String(); strings.Count(text, "level=ERROR") != 1 || !strings.Contains(text, filepath.Dir(aside[0])) {
					t.Errorf("the log is %s", text)
				}
				must(t, store.Queue().Commit(t.Context(), storetest.Appends("work", 1, nil), false))
			})
		}
	}
}

func TestSetAsideReplacesNothing(t *testing.T) {
	store, places := storetest.Maintainable(t, opener(t.TempDir())), map[string]string{}
	for _, data := range []string{"first", "second"} {
		storetest.Write(t, store.States(), "a", []byte(data))
		where, err := store.SetAside(t.Context(), "a")
		must(t, err)
		places[data] = where
	}
	for data, where := range places {
		if kept, err := os.ReadFile(where); string(kept) != data {
			t.Errorf("%s has %q, want %q (error %v)", where, kept, data, err)
		}
	}
}
