package storecheck

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/storetest"
)

var seeds = flag.Uint64("seeds", 1, "how many stores the tests of every page damage")

// harm damages a file at one page, and says how many bytes from that page's start it may have reached.
type harm func(file []byte, at int, random *rand.Rand) (damaged []byte, reach int)

func flipWithin(limit func(page []byte) int) harm {
	return func(file []byte, at int, random *rand.Rand) ([]byte, int) {
		file[at+random.IntN(max(limit(file[at:at+pageSize]), 1))] ^= 1 << random.IntN(8)
		return file, pageSize
	}
}

func used(page []byte) int { return len(bytes.TrimRight(page, "\x00")) }

var harms = map[string]harm{
	"zeroed": func(file []byte, at int, _ *rand.Rand) ([]byte, int) {
		clear(file[at : at+pageSize])
		return file, pageSize
	},
	"sector zeroed": func(file []byte, at int, random *rand.Rand) ([]byte, int) {
		clear(file[at+4096*random.IntN(used(file[at:at+pageSize])/4097+1):][:4096])
		return file, pageSize
	},
	"flipped":        flipWithin(used),
	"header flipped": flipWithin(func([]byte) int { return 16 }),
	"index flipped": flipWithin(func(page []byte) int {
		return min(16+16*int(binary.NativeEndian.Uint16(page[10:])), pageSize)
	}),
	"cut": func(file []byte, at int, random *rand.Rand) ([]byte, int) {
		return file[:at+1+random.IntN(2)*random.IntN(pageSize-1)], len(file) - at
	},
}

func eachHarm(t *testing.T, format queue.Format, test func(t *testing.T, file, damaged []byte, want contents, from, to int)) {
	for seed := range *seeds {
		file, want := sample(t, seed, format)
		for name, harm := range harms {
			for at := 0; at < len(file); at += pageSize {
				t.Run(fmt.Sprintf("seed %d/%s/page %d", seed, name, at/pageSize), func(t *testing.T) {
					damaged, reach := harm(slices.Clone(file), at, rand.New(rand.NewPCG(seed, record.Hash(t.Name()))))
					test(t, file, damaged, want, at, at+reach)
				})
			}
		}
	}
}

// wantNoSilence wants each record to be right or marked as damaged, and as many as were written.
func wantNoSilence(t *testing.T, got, want contents) {
	t.Helper()
	for name, r := range got {
		if _, damaged := queue.Damaged(r.Value); !damaged && want[name].In == "" {
			t.Errorf("%s reads as %.60q, which it never was", r.Place(), r.Value)
		}
	}
	if len(got) != len(want) {
		t.Errorf("the store gives %d of its %d records, and no error", len(got), len(want))
	}
}

// liesIn reports whether a stored value has a byte between from and to, or belongs to a page that starts there.
func liesIn(file, stored []byte, from, to int) bool {
	for offset := 0; bytes.Contains(file[offset:], stored); offset++ {
		offset += bytes.Index(file[offset:], stored)
		page := offset / pageSize
		for binary.NativeEndian.Uint64(file[page*pageSize:]) != uint64(page) {
			page--
		}
		if page*pageSize < to && offset+len(stored) > from {
			return true
		}
	}
	return false
}

func TestDamageToAnyPageCostsOnlyItsRecords(t *testing.T) {
	t.Parallel()
	eachHarm(t, queue.Format2, func(t *testing.T, file, damaged []byte, want contents, from, to int) {
		folder := folderWith(t, damaged)
		checked, err := Folder(t.Context(), folder, Options{})
		must(t, err)
		if after, err := os.ReadFile(filepath.Join(folder, fileName)); err != nil || !bytes.Equal(after, damaged) {
			t.Fatalf("the check changed the file (error %v)", err)
		}

		if got, err := readFolder(t, folderWith(t, damaged)); err != nil {
			storetest.WantMessage(t, err, "databelt store repair ")
			if checked.Findings[File] == 0 {
				t.Errorf("the check misses this: %v", err)
			}
		} else {
			wantNoSilence(t, got, want)
		}

		repaired, err := Folder(t.Context(), folder, Options{Repair: true})
		must(t, err)
		got, err := readFolder(t, folder)
		must(t, err)
		asLetters, marked := map[string]bool{}, false
		for name, r := range got {
			switch deliveries, _ := record.Inspect(r); {
			case r.In == queue.RepairedTable && r.Key == queue.RepairedKey:
				marked = true
			case r.In == record.DeadLetters && repaired.Doubtful > 0:
				asLetters[string(deliveries[0].Data)] = true
			case want[name].In == "":
				t.Errorf("the repair brought in %s: %.60q", r.Place(), r.Value)
			}
		}
		lost, cut := 0, len(damaged) < len(file)
		for name, r := range want {
			if got[name].In != "" {
				continue
			}
			lost++
			// A cut may take both the tree and the free list. No row can then be told from an old one.
			if deliveries, _ := record.Inspect(r); cut && (!r.IsEntry() || asLetters[string(deliveries[0].Data)]) {
				continue
			}
			if !liesIn(file, checksum.Seal(r), from, to) {
				t.Errorf("%s is lost, and was not on a damaged page", r.Place())
			}
		}
		if !cut && repaired.Doubtful > 0 {
			t.Errorf("%d events are in doubt", repaired.Doubtful)
		}
		if lost > 0 && !marked || lost != repaired.Lost && !repaired.LostAtLeast || checked.Lost != repaired.Lost {
			t.Errorf("%d records are lost; the check said %d, the repair %d, and the mark is %v", lost, checked.Lost, repaired.Lost, marked)
		}
		if again, err := Folder(t.Context(), folder, Options{}); err != nil || again.Damaged() {
			t.Errorf("after the repair the check gives %+v, %v", again, err)
		}
		if t.Failed() {
			t.Logf("the repair said %+v", repaired)
		}
	})
}

// The first release wrote no checksums, so a changed value cannot be noticed. A page that is gone can.
func TestAZeroedPageInFormat1IsReportedAndTheOtherEventsAreKept(t *testing.T) {
	t.Parallel()
	file, want := sample(t, 0, queue.Format1)
	inDoubt := 0
	for at := 0; at < len(file); at += pageSize {
		damaged, _ := harms["zeroed"](slices.Clone(file), at, nil)
		folder := folderWith(t, damaged)
		if _, err := readFolder(t, folder); err == nil {
			continue
		}
		report, err := Folder(t.Context(), folder, Options{Repair: true})
		must(t, err)
		got, err := readFolder(t, folder)
		must(t, err)
		kept := map[string]bool{}
		for name, r := range got {
			deliveries, err := record.Inspect(r)
			// With no pointer to the latest commit, the one before it is all there is.
			if want[name].In == "" && r.In != record.DeadLetters && r.In != queue.RepairedTable && at >= 2*pageSize {
				t.Errorf("page %d: the repair brought in %s", at/pageSize, r.Place())
			}
			if err == nil && len(deliveries) > 0 {
				kept[string(deliveries[0].Data)] = true
			}
		}
		for _, r := range want {
			if deliveries, _ := record.Inspect(r); r.IsEntry() && !kept[string(deliveries[0].Data)] && at >= 2*pageSize && !liesIn(file, r.Value, at, at+pageSize) {
				t.Errorf("page %d: %s is lost; the repair said %+v", at/pageSize, r.Place(), report)
			}
		}
		inDoubt += report.Doubtful
	}
	if inDoubt == 0 {
		t.Error("no case cut a lane off from its pages")
	}
}

func TestDamageWhileTheStoreIsOpenIsNeverSilent(t *testing.T) {
	t.Parallel()
	eachHarm(t, queue.Format2, func(t *testing.T, file, damaged []byte, want contents, _, _ int) {
		folder := folderWith(t, file)
		store, err := open(folder)
		must(t, err)
		must(t, os.WriteFile(filepath.Join(folder, fileName), damaged, 0o600))
		// The node does some work: it takes an event, and finishes every second one that it reads.
		left, ops := maps.Clone(want), []queue.Op{enqueue(delivery("ns/busy", 10_000, 100))}
		got, err := readAll(t, store)
		for name, r := range got {
			if _, marked := queue.Damaged(r.Value); !marked && want[name].In == "" {
				t.Errorf("%s reads as %.60q, which it never was", r.Place(), r.Value)
			} else if !marked && record.Hash(name[:]...)%2 == 0 {
				ops = append(ops, r.Remove())
				delete(left, name)
			}
		}
		if err == nil {
			err = store.Queue().Commit(t.Context(), ops, true)
		}
		if err != nil {
			storetest.WantMessage(t, err, "databelt store repair ")
			_, err = store.Check(t.Context())
			storetest.WantMessage(t, err, "databelt store repair ")
		}
		must(t, store.Close())
		if err != nil {
			return
		}
		left[[3]string{ops[0].In, "", string(ops[0].Value)}] = queue.Record{In: ops[0].In}
		if got, err = readFolder(t, folder); err == nil {
			wantNoSilence(t, got, left)
		} else {
			storetest.WantMessage(t, err, "databelt store repair ")
		}
	})
}
