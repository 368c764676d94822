package main

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storecheck"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
)

func wantStoreCommand(t *testing.T, code int, text string, args ...string) {
	t.Helper()
	var output bytes.Buffer
	if got := run(t.Context(), append([]string{"store"}, args...), nil, &output, &output); got != code || !strings.Contains(output.String(), text) {
		t.Errorf("store %q exited with %d, want %d and %q:\n%s", args, got, code, text, &output)
	}
}

func TestCheckAndRepairRefuseWhatIsNoStore(t *testing.T) {
	empty := t.TempDir()
	for _, verb := range []string{"check", "repair"} {
		wantStoreCommand(t, 2, "name one store", verb)
		wantStoreCommand(t, 2, "there is no store there", verb, empty)
		wantStoreCommand(t, 2, "there is no store there", verb, filepath.Join(empty, "misspelt"))
		wantStoreCommand(t, 2, "want a folder or a Redis URL", verb, "s3://bucket")
	}
	if made, err := os.ReadDir(empty); err != nil || len(made) > 0 {
		t.Errorf("the commands made %v (error %v)", made, err)
	}
}

func TestCheckAndRepairOfARecordThatCannotBeDecoded(t *testing.T) {
	server := redistest.Start(t)
	wantStoreCommand(t, 2, "no node has a store", "check", server.URL())
	for _, location := range []string{t.TempDir(), server.URL()} {
		store, err := node.OpenStore(location, "edge", slog.New(slog.DiscardHandler))
		storetest.Must(t, err)
		storetest.Check(t, store)
		value := []byte(`1{"trigger":"default/t","attributes":[{"n":"id","v":"line\nbreak"}`)
		storetest.Must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Append, In: "call:default/t", Value: value}}, false))
		wantStoreCommand(t, 1, "first", "repair", location)
		storetest.Must(t, store.Close())
		// Redis notices a closed connection a moment later.
		testenv.Eventually(t, func() error {
			_, err := examineStore(t.Context(), location, storecheck.Options{})
			return err
		})

		wantStoreCommand(t, 1, `event "line\nbreak", Trigger "default/t"`, "check", location)
		wantStoreCommand(t, 0, `1 from lane "call:default/t"`, "repair", location, "--set-aside", t.TempDir())
		wantStoreCommand(t, 0, "No damage found.", "check", location, "--node", "edge")
	}
	wantStoreCommand(t, 2, "that Redis: edge", "check", server.URL(), "--node", "egde")
}
