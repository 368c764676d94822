package disk

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"go.etcd.io/bbolt"
	"go.uber.org/goleak"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

var (
	must  = storetest.Must
	quiet = slog.New(slog.DiscardHandler)
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func opener(folder string) func() (queue.Backend, error) {
	return func() (queue.Backend, error) { return Open(folder, quiet) }
}

func openIn(tb testing.TB, folder string) queue.Backend {
	tb.Helper()
	return storetest.Open(tb, opener(folder))
}

func TestContract(t *testing.T) {
	storetest.Run(t, func(t *testing.T) func() (queue.Backend, error) { return opener(t.TempDir()) })
}

// Each archive holds a folder in which that version ran storetest.WriteSample.
func TestReadsEachFormat(t *testing.T) {
	for _, format := range []queue.Format{queue.Format1, queue.Format2} {
		archive, err := zip.OpenReader("testdata/version" + string(format) + ".zip")
		must(t, err)
		folder := t.TempDir()
		must(t, os.CopyFS(folder, archive))
		must(t, archive.Close())
		store := checksum.Wrap(storetest.Maintainable(t, opener(folder)), quiet)
		storetest.WantFormat(t, store, format)
		storetest.CheckSample(t, store)
		storetest.Check(t, store)
		must(t, store.Close())
		openIn(t, folder)
	}
}

func TestRefusesNewerFormat(t *testing.T) {
	folder := t.TempDir()
	db, err := bbolt.Open(filepath.Join(folder, databaseName), fileMode, &bbolt.Options{PageSize: 16 << 10})
	must(t, err)
	must(t, db.Update(func(tx *bbolt.Tx) error {
		meta, err := tx.CreateBucket([]byte("meta"))
		must(t, err)
		return meta.Put([]byte("format"), []byte("3"))
	}))
	must(t, db.Close())
	_, err = Open(folder, quiet)
	storetest.WantMessage(t, err, `format version "3"`)
	_, err = OpenStopped(folder)
	storetest.WantMessage(t, err, `format version "3"`)
}

func TestRefusesWhatIsNoStore(t *testing.T) {
	folder := t.TempDir()
	file := filepath.Join(folder, databaseName)
	must(t, os.WriteFile(file, storetest.Payload(100_000), fileMode))
	for path, message := range map[string]string{"": "empty", file: "not a folder", folder: "queue.db is damaged: its first two pages"} {
		_, err := Open(path, quiet)
		storetest.WantMessage(t, err, message)
	}
}

func TestFilesArePlainAndPrivate(t *testing.T) {
	folder, data := filepath.Join(t.TempDir(), "new", "store"), storetest.Payload(state.ChunkSize+5)
	states := openIn(t, folder).States()
	must(t, storetest.Put(t, states, "a", storetest.Payload(3*state.ChunkSize)))
	storetest.Write(t, states, "a", data)
	if got, err := os.ReadFile(filepath.Join(folder, "states", "a")); !bytes.Equal(got, data) {
		t.Errorf("the file has %d bytes that are not the payload (error %v)", len(got), err)
	}
	must(t, filepath.Walk(folder, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().Perm()&0o077 != 0 && runtime.GOOS != "windows" {
			t.Errorf("%s has mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestDamageFromOutside(t *testing.T) {
	const chunk = state.ChunkSize
	flip := func(offset int) func(string) error {
		return func(path string) error {
			data, err := os.ReadFile(path)
			must(t, err)
			data[offset] ^= 1
			return os.WriteFile(path, data, fileMode)
		}
	}
	cut := func(size int64) func(string) error {
		return func(path string) error { return os.Truncate(path, size) }
	}
	for name, c := range map[string]struct {
		file   string
		damage func(path string) error
		good   int
		want   error
	}{
		"payload deleted":   {"a", os.Remove, 0, state.ErrNotFound},
		"payload truncated": {"a", cut(chunk + 1), chunk, state.ErrCorrupt},
		"payload emptied":   {"a", cut(0), 0, state.ErrCorrupt},
		"payload changed":   {"a", flip(2*chunk - 1), chunk, state.ErrCorrupt},
		"sums deleted":      {"a.sums", os.Remove, 0, state.ErrNotFound},
		"sums truncated":    {"a.sums", cut(sealSize + sumSize + 1), chunk, state.ErrNotFound},
		"length changed":    {"a.sums", flip(sealSize), 0, state.ErrCorrupt},
		"seal changed":      {"a.sums", flip(20), 0, state.ErrCorrupt},
	} {
		t.Run(name, func(t *testing.T) {
			folder, data := t.TempDir(), storetest.Payload(2*chunk+9)
			states := openIn(t, folder).States()
			storetest.Write(t, states, "a", data)
			must(t, c.damage(filepath.Join(folder, statesName, c.file)))
			storetest.WantRead(t, states, "a", data, c.good, c.want)
			if all := storetest.All(t, states); len(all) != 1 {
				t.Errorf("a sweep would find %v", all)
			}
			storetest.Write(t, states, "a", data)
			storetest.WantState(t, states, "a", data)
			must(t, states.Delete(t.Context(), "a"))
			if left, err := os.ReadDir(filepath.Join(folder, statesName)); err != nil || len(left) > 0 {
				t.Errorf("left %v (error %v)", left, err)
			}
		})
	}
}

func TestTruncatedUploadResumesAtTheDamage(t *testing.T) {
	folder, data := t.TempDir(), storetest.Payload(3*state.ChunkSize)
	states := openIn(t, folder).States()
	must(t, storetest.Put(t, states, "a", data))
	must(t, os.Truncate(filepath.Join(folder, statesName, "a"), state.ChunkSize+1))
	storetest.WantError(t, states.Seal(t.Context(), storetest.Describe("a", data)), state.ErrNotFound)
	if info, err := states.Stat(t.Context(), "a"); err != nil || info.Size != state.ChunkSize {
		t.Errorf("Stat gave %+v, %v", info, err)
	}
}

func TestCheckSetsUpARemovedFolder(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot remove an open file")
	}
	folder := filepath.Join(t.TempDir(), "store")
	store := openIn(t, folder)
	lost, kept := storetest.Appends("lost", 1, nil), storetest.Appends("kept", 1, nil)
	must(t, store.Queue().Commit(t.Context(), lost, false))
	before := storetest.Check(t, store)
	must(t, os.RemoveAll(folder))
	after := storetest.Check(t, store)
	must(t, store.Queue().Commit(t.Context(), kept, false))
	if after.Identity == before.Identity || after.Run == before.Run || after.Total == 0 || kept[0].Seq <= lost[0].Seq {
		t.Errorf("went from %+v and Seq %d to %+v and Seq %d", before, lost[0].Seq, after, kept[0].Seq)
	}
	storetest.Write(t, store.States(), "a", []byte("x"))
	must(t, store.Close())
	storetest.WantLanes(t, openIn(t, folder).Queue(), map[string]int{"kept": 1})
}

// A node that took the table for empty would free every payload.
func TestATableWhoseNameIsDamagedDoesNotSeemEmpty(t *testing.T) {
	folder := t.TempDir()
	store, path := openIn(t, folder), filepath.Join(folder, databaseName)
	must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: "holds", Key: "a"}}, false))
	file, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, bytes.ReplaceAll(file, []byte("/holds"), []byte("/holdr")), fileMode))
	_, err = store.Queue().Scan(t.Context(), "holds", "a", "", 1)
	storetest.WantMessage(t, err, "databelt store repair "+folder)
	must(t, store.Close())
	_, err = Open(folder, quiet)
	storetest.WantMessage(t, err, "is not what was written")
}
