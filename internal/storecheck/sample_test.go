package storecheck

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"go.etcd.io/bbolt"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/disk"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/storetest"
)

const pageSize = 16 << 10

var (
	must  = storetest.Must
	quiet = slog.New(slog.DiscardHandler)
)

// fastFolder is in memory if it can be, as these tests sync thousands of times.
func fastFolder(t *testing.T) string {
	folder, err := os.MkdirTemp("/dev/shm", "storecheck")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { must(t, os.RemoveAll(folder)) })
	return folder
}

func open(folder string) (queue.Maintainable, error) {
	raw, err := disk.Open(folder, quiet)
	if err != nil {
		return nil, err
	}
	return checksum.Wrap(raw, quiet), nil
}

func delivery(trigger string, number, size int) *record.Delivery {
	id := strconv.Itoa(number)
	return &record.Delivery{
		Trigger: trigger, Attributes: event.Attributes{{Name: "id", Value: id}},
		Data: append(storetest.Payload(size), "end of "+id...),
	}
}

func enqueue(d *record.Delivery) queue.Op {
	return queue.Op{Verb: queue.Append, In: record.CallStage.Lane(d.Trigger), Value: d.Encode()}
}

// fill leaves a store with a history: its free pages have finished entries, and old versions of entries and rows.
func fill(t *testing.T, store queue.Store, seed uint64) {
	random := rand.New(rand.NewPCG(seed, 0))
	var waiting []queue.Op
	for round := range 12 {
		var ops []queue.Op
		for i := range 12 {
			size := 300 + random.IntN(1500)
			if i == 0 && round%5 == 4 {
				size = 20_000
			}
			ops = append(ops, enqueue(delivery([]string{"ns/busy", "ns/busy", "ns/other"}[random.IntN(3)], round*100+i, size)))
		}
		must(t, store.Commit(t.Context(), ops, false))
		waiting, ops = append(waiting, ops...), nil
		for range 4 {
			i := random.IntN(len(waiting))
			ops = append(ops, queue.Op{Verb: queue.Remove, In: waiting[i].In, Seq: waiting[i].Seq})
			waiting = append(waiting[:i], waiting[i+1:]...)
		}
		retried := waiting[random.IntN(len(waiting))]
		d, err := record.Decode(retried.Value)
		must(t, err)
		d.Attempts = round + 1
		ops = append(ops, queue.Op{Verb: queue.Rewrite, In: retried.In, Seq: retried.Seq, Value: d.Encode()})
		for range 30 {
			key := fmt.Sprintf("%024d/hold", random.IntN(200))
			ops = append(ops, queue.Op{Verb: queue.Put, In: record.Holds, Key: key, Value: record.JSON(record.Hold{For: fmt.Sprintf("%s in round %-90d", key, round)})})
		}
		ops = append(ops,
			queue.Op{Verb: queue.Delete, In: record.Holds, Key: fmt.Sprintf("%024d/hold", random.IntN(200))},
			queue.Op{Verb: queue.Put, In: "a-later-table", Key: fmt.Sprint("empty-value-", round)})
		if round == 11 {
			ops = append(ops, enqueue(delivery("ns/quiet", 9999, 10)))
		}
		must(t, store.Commit(t.Context(), ops, false))
	}
}

// contents has each record, by all that makes it what it is. A repair may renumber an entry.
type contents map[[3]string]queue.Record

func readAll(t *testing.T, store queue.Maintainable) (contents, error) {
	all := contents{}
	cursor, err := queue.NewCursor(t.Context(), store)
	for err == nil && !cursor.Done() {
		err = cursor.Next(t.Context(), 50, func(records []queue.Record) error {
			for _, r := range records {
				name := [3]string{r.In, r.Key, string(r.Value)}
				if _, twice := all[name]; twice && r.Value[0] != 0 {
					t.Errorf("%s is there twice", r.Place())
				}
				all[name] = r
			}
			return nil
		})
	}
	return all, err
}

func readFolder(t *testing.T, folder string) (contents, error) {
	store, err := open(folder)
	if err != nil {
		return nil, err
	}
	defer func() { must(t, store.Close()) }()
	return readAll(t, store)
}

// numberAsAfterARestore has a new store go on from a Seq that is a time in microseconds.
// It returns what removes the entry with that Seq.
func numberAsAfterARestore(t *testing.T, folder string) queue.Op {
	raw, err := disk.Open(folder, quiet)
	must(t, err)
	must(t, raw.Close())
	stopped, err := disk.OpenStopped(folder)
	must(t, err)
	defer stopped.Close()
	last := queue.Record{In: "restored", Seq: 1_800_000_000_000_000}
	last.Value = checksum.Seal(last)
	must(t, stopped.Rebuild(fastFolder(t), func(put func(queue.Record) error) error { return put(last) }))
	return last.Remove()
}

// sample returns the bytes of a small store's file, and its records.
func sample(t *testing.T, seed uint64, format queue.Format) ([]byte, contents) {
	folder := fastFolder(t)
	var first []queue.Op
	if format == queue.Format2 && seed%2 == 0 {
		first = append(first, numberAsAfterARestore(t, folder))
	}
	raw, err := disk.Open(folder, quiet)
	must(t, err)
	must(t, errors.Join(raw.SetFormat(t.Context(), format), raw.Queue().Commit(t.Context(), first, false)))
	if format == queue.Format1 {
		fill(t, raw.Queue(), seed)
	} else {
		fill(t, checksum.Wrap(raw, quiet).Queue(), seed)
	}
	must(t, raw.Close())
	if format == queue.Format1 {
		// Like the first release, this commit writes no free list.
		db, err := bbolt.Open(filepath.Join(folder, fileName), 0o600, &bbolt.Options{NoFreelistSync: true})
		must(t, err)
		must(t, errors.Join(db.Update(func(*bbolt.Tx) error { return nil }), db.Close()))
	}
	want, err := readFolder(t, folder)
	must(t, err)
	file, err := os.ReadFile(filepath.Join(folder, fileName))
	must(t, err)
	for isZero(file[len(file)-pageSize:]) {
		file = file[:len(file)-pageSize]
	}
	return file, want
}

func isZero(data []byte) bool { return len(bytes.Trim(data, "\x00")) == 0 }

// folderWith returns a store that has this file.
func folderWith(t *testing.T, file []byte) string {
	folder := fastFolder(t)
	must(t, os.Mkdir(filepath.Join(folder, "states"), 0o700))
	must(t, os.WriteFile(filepath.Join(folder, fileName), file, 0o600))
	// A reserve with nothing in it saves each case from filling one.
	must(t, os.WriteFile(filepath.Join(folder, "reserve"), nil, 0o600))
	must(t, os.Truncate(filepath.Join(folder, "reserve"), 8<<20))
	return folder
}
