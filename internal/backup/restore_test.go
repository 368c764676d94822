package backup

import (
	"bytes"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/state"
)

// small returns a store that has one of everything.
func small(t *testing.T, store Target) Target {
	ops := append(storetest.Appends("call:default/t", 3, []byte("entry")), queue.Op{Verb: queue.Put, In: "names", Key: "k", Value: []byte("row")})
	must(t, store.Queue().Commit(t.Context(), ops, false))
	must(t, store.Queue().Commit(t.Context(), storetest.Removes(ops[:1]), false))
	storetest.Write(t, store.States(), "s", []byte("payload"))
	return store
}

func TestEveryCutAndFlippedBitIsRefused(t *testing.T) {
	whole := backUp(t, small(t, stores(t)())).data
	wantRefused := func(what string, at int, data []byte) {
		if _, err := (&file{data: data}).verify(); !errors.As(err, &FileError{}) {
			t.Errorf("%s at byte %d gave %v", what, at, err)
		}
	}
	for at := range whole {
		wantRefused("a cut", at, whole[:at])
		for bit := range 8 {
			flipped := bytes.Clone(whole)
			flipped[at] ^= 1 << bit
			wantRefused("a flip", at, flipped)
		}
	}
	for message, data := range map[string][]byte{
		"it is empty":           nil,
		"cut short after 100":   whole[:100],
		"after its end mark":    slices.Concat(whole, whole),
		"not a Databelt backup": []byte("apiVersion: eventing.knative.dev/v1\n"),
		"gzip":                  []byte("\x1f\x8b\x08"),
		"line endings":          bytes.ReplaceAll(whole, []byte("\n"), []byte("\r\n")),
		`version "2"`:           bytes.Replace(whole, []byte("backup 1"), []byte("backup 2"), 1),
	} {
		_, err := (&file{data: data}).verify()
		storetest.WantMessage(t, err, message)
	}
}

func TestABackupOfVersion1IsRestored(t *testing.T) {
	open := stores(t)
	data, err := os.ReadFile("testdata/version1.backup")
	must(t, err)
	restored := open()
	must(t, (&file{data: data}).restore(t, restored))
	wantContents(t, restored, contents(t, small(t, open())))
}

func TestARestoredStoreHasANewIdentityAndRepeatsNoSeq(t *testing.T) {
	eachKind(t, func(t *testing.T, open func() Target) {
		old := small(t, open())
		f := backUp(t, old)
		nextSeq := func(store Target) uint64 {
			ops := storetest.Appends("l", 1, nil)
			must(t, store.Queue().Commit(t.Context(), ops, false))
			return ops[0].Seq
		}
		used := nextSeq(old)
		for range 2 {
			restored := open()
			blank := storetest.Check(t, restored).Identity
			must(t, f.restore(t, restored))
			seq := nextSeq(restored)
			if identity := storetest.Check(t, restored).Identity; seq <= used || identity == blank || identity == storetest.Check(t, old).Identity {
				t.Errorf("Seq %d follows %d, and the identity is %s", seq, used, identity)
			}
			used = seq
		}
	})
}

func TestAStoreThatIsNotEmptyIsLeftAlone(t *testing.T) {
	eachKind(t, func(t *testing.T, open func() Target) {
		f := backUp(t, small(t, open()))
		for name, fill := range map[string]func(Target){
			"lane": func(s Target) { must(t, s.Queue().Commit(t.Context(), storetest.Appends("l", 1, nil), false)) },
			"table": func(s Target) {
				must(t, s.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: "t", Key: "k"}}, false))
			},
			"state": func(s Target) { storetest.Write(t, s.States(), "x", nil) },
		} {
			store := open()
			fill(store)
			before, err := contents(t, store), f.restore(t, store)
			storetest.WantError(t, err, ErrNotEmpty)
			storetest.WantMessage(t, err, name)
			wantContents(t, store, before)
		}
	})
}

func TestANodeRefusesAnUnfinishedRestoreUntilItIsRunAgain(t *testing.T) {
	eachKind(t, func(t *testing.T, open func() Target) {
		old := small(t, open())
		f := backUp(t, old)
		for allowed := 1; ; allowed++ {
			store, commits := open(), 0
			must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: record.Settings, Key: "secret"}}, false))
			err := f.restore(t, &faulty{Target: store, commitErr: func() error {
				if commits++; commits > allowed {
					return io.ErrClosedPipe
				}
				return nil
			}})
			if err == nil && allowed > 1 {
				return
			}
			storetest.WantError(t, err, io.ErrClosedPipe)
			if len(contents(t, store)) == 0 {
				continue // A folder has just been made anew.
			}
			_, err = NewSource(store, 0).Check(t.Context())
			storetest.WantError(t, err, errUnfinished)
			must(t, f.restore(t, store))
			storetest.Check(t, NewSource(store, 0))
			wantContents(t, store, contents(t, old))
		}
	})
}

func TestDamageIsReportedAndLeftOut(t *testing.T) {
	eachKind(t, func(t *testing.T, open func() Target) {
		store := small(t, open())
		want := contents(t, store)
		want["row "+queue.RepairedTable+" "+queue.RepairedKey] = ""
		bad := queue.MarkDamaged([]byte("remains"))
		must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Append, In: "l", Value: bad}, {Verb: queue.Put, In: "t", Key: "k", Value: bad}}, false))
		storetest.Write(t, store.States(), "changed", storetest.Payload(state.ChunkSize+1))
		must(t, store.States().Put(t.Context(), "changed", 0, make([]byte, state.ChunkSize)))

		f, restored := backUp(t, store), open()
		summary, err := f.verify()
		if err != nil || summary.Damaged != 3 || !slices.Equal(summary.Damage, []Damage{{Lane: "l", Seq: 4}, {Table: "t", Key: "k"}, {State: "changed"}}) {
			t.Errorf("got %+v, %v", summary, err)
		}
		must(t, f.restore(t, restored))
		if wantContents(t, restored, want); len(storetest.All(t, restored.States())) != 1 {
			t.Error("a part of the damaged state was restored")
		}
	})
}

func TestSaveReplacesABackupOnlyWithAWholeOne(t *testing.T) {
	whole, folder := backUp(t, small(t, stores(t)())).data, t.TempDir()
	path := filepath.Join(folder, "a.backup")
	_, err := Save(path, bytes.NewReader(whole), noProgress)
	must(t, err)
	must(t, CheckDestination(path))
	_, err = Save(path, bytes.NewReader(whole[:len(whole)-1]), noProgress)
	storetest.WantMessage(t, err, "cut short")
	saved, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	if files, _ := os.ReadDir(folder); len(files) != 1 || !bytes.Equal(saved, whole) || info.Mode().Perm() != 0o600 {
		t.Errorf("the folder has %v, and the backup has %d of %d bytes and mode %s", files, len(saved), len(whole), info.Mode())
	}
	must(t, os.WriteFile(path, []byte("something else"), 0o600))
	storetest.WantMessage(t, CheckDestination(path), "is not a backup")
}
