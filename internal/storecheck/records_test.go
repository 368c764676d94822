package storecheck

import (
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/internal/testkit/storetest"
)

// share returns the ops that store one event for two Triggers.
func share(number, size int) []queue.Op {
	d := delivery("", number, size)
	e := record.NewEvent(d)
	ops := []queue.Op{{Verb: queue.Put, In: record.Events, Key: e.ID, Value: e.Encode()}}
	for slot, trigger := range []string{"ns/one", "ns/two"} {
		d.Share(e, slot)
		ops = append(ops, queue.Op{Verb: queue.Append, In: record.CallStage.Lane(trigger), Value: d.EncodeEntry()})
	}
	return ops
}

func withPayload(number int, ref record.Ref) queue.Op {
	d := delivery("ns/t", number, 0)
	d.State = &ref
	return enqueue(d)
}

func summary(r *Report) (lines []string) {
	for _, f := range r.Damage {
		lines = append(lines, strings.TrimSpace(string(f.Kind)+" "+f.Event+" "+f.Trigger))
	}
	slices.Sort(lines)
	return lines
}

func TestEachKindOfDamageIsListedAndOnlyRecordsAreRemoved(t *testing.T) {
	disk := memstore.New()
	store := checksum.Wrap(disk.Open().(queue.Maintainable), quiet)
	for _, id := range []string{"whole", "flipped", "unnamed"} {
		storetest.Write(t, store.States(), id, []byte(id))
	}
	must(t, storetest.Put(t, store.States(), "upload", []byte("cut short")))
	must(t, store.Queue().Commit(t.Context(), slices.Concat(share(1, 10), share(2, 10), []queue.Op{
		enqueue(delivery("ns/t", 3, 10)), enqueue(delivery("ns/t", 4, 10)),
		withPayload(5, record.Ref{ID: "whole"}), withPayload(6, record.Ref{ID: "flipped"}), withPayload(7, record.Ref{ID: "missing"}),
		withPayload(8, record.Ref{ID: "remote", Node: "b", Copies: []string{"c"}}),
		{Verb: queue.Put, In: record.DeadLetters, Key: "undecodable", Value: []byte(`{"eelivery":{}}`)},
		{Verb: queue.Put, In: "a-later-table", Key: "k", Value: []byte("anything")},
	}), false))
	disk.DamageRecords("end of 2")
	disk.DamageRecords("end of 4")
	disk.Damage("flipped", 0)
	disk.Damage("unnamed", 0)
	payloads := []string{"payload", "payload 6 ns/t", "payload 7 ns/t"}
	all := append(slices.Clone(payloads), "record", "record 2", "record 2 ns/one", "record 2 ns/two", "record 4 ns/t")

	var report *Report
	for i, want := range [][]string{all, all, payloads} {
		got, err := Store(t.Context(), store, Options{Repair: i == 1, Node: "a", Aside: t.TempDir()})
		if must(t, err); !slices.Equal(summary(got), want) || got.Records != 9 || got.Payloads != 1 {
			t.Fatalf("run %d found %q, with %d records and %d payloads whole", i, summary(got), got.Records, got.Payloads)
		}
		if _, marked, _ := store.Queue().Get(t.Context(), queue.RepairedTable, queue.RepairedKey); marked != (i == 1) {
			t.Errorf("after run %d the mark is %v", i, marked)
		} else if marked {
			report = got
			must(t, store.Queue().Commit(t.Context(), []queue.Op{repairedRow().Remove()}, false))
		}
	}
	aside, err := os.ReadFile(report.SetAside)
	must(t, err)
	var line struct {
		Event string
		Value []byte
	}
	lines := slices.Collect(bytes.Lines(aside))
	if must(t, json.Unmarshal(lines[1], &line)); len(lines) != 5 || report.Lost != 5 || line.Event != "4" || !bytes.HasSuffix(line.Value, []byte("end of <")) {
		t.Errorf("set aside is %s", aside)
	}
}

func TestSharedEventsSurviveTheLossOfAnyPageThatHasNone(t *testing.T) {
	t.Parallel()
	folder := fastFolder(t)
	store, err := open(folder)
	must(t, err)
	for number := range 100 {
		must(t, store.Queue().Commit(t.Context(), share(number, 500), false))
	}
	must(t, store.Close())
	file, err := os.ReadFile(filepath.Join(folder, fileName))
	must(t, err)
	rebuilt := 0
	for at := 0; at < len(file); at += pageSize {
		if page := file[at : at+pageSize]; isZero(page) || bytes.Contains(page, []byte("1{")) {
			continue
		}
		damaged, _ := harms["zeroed"](slices.Clone(file), at, nil)
		report, err := Folder(t.Context(), folderWith(t, damaged), Options{Repair: true})
		if must(t, err); report.Records != 300 {
			t.Errorf("without page %d, %d records are left, and %q", at/pageSize, report.Records, summary(report))
		}
		rebuilt += report.Findings[File]
	}
	if rebuilt < 5 {
		t.Errorf("only %d of the pages mattered", rebuilt)
	}
}

func TestARepairThatIsCutShortCanBeRunAgain(t *testing.T) {
	file, want := sample(t, 0, queue.Format2)
	// With no root, everything has to be searched for.
	for at := 0; at < len(file); at += pageSize {
		if bytes.Contains(file[at:at+pageSize], []byte("identity")) {
			clear(file[at : at+pageSize])
		}
	}
	folder := folderWith(t, file)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Folder(ctx, folder, Options{Repair: true, Progress: func(records int, _ int64) {
		if records == len(want)/2 {
			cancel()
		}
	}})
	storetest.WantError(t, err, context.Canceled)
	// A kill would have left this.
	must(t, os.WriteFile(filepath.Join(folder, fileName+".new"), file[:5*pageSize], 0o600))
	_, err = readFolder(t, folder)
	storetest.WantMessage(t, err, "is damaged")

	report, err := Folder(t.Context(), folder, Options{Repair: true})
	must(t, err)
	got, err := readFolder(t, folder)
	must(t, err)
	maps.DeleteFunc(got, func(_ [3]string, r queue.Record) bool { return r.In == queue.RepairedTable })
	wantNoSilence(t, got, want)
	if kept, err := os.ReadFile(filepath.Join(report.SetAside, fileName)); err != nil || !bytes.Equal(kept, file) {
		t.Errorf("the damaged file is not kept (error %v)", err)
	}
}
