package checksum_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"testing"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/memstore"
	"databelt.dev/databelt/internal/testkit/storetest"
)

var must = storetest.Must

func wrap(raw queue.Backend) queue.Maintainable {
	return checksum.Wrap(raw.(queue.Maintainable), slog.New(slog.DiscardHandler))
}

func TestContract(t *testing.T) {
	storetest.RunQueue(t, func(*testing.T) queue.Store { return wrap(memstore.New().Open()).Queue() })
}

// Stored data must open in every later release.
func TestTheStoredForm(t *testing.T) {
	if got := checksum.Seal(queue.Record{In: "names", Key: "a", Value: []byte("one")}); string(got) != "\xf5jY\xdaAone" {
		t.Errorf("got %q", got)
	}
}

func TestAnyChangeToARecordShows(t *testing.T) {
	for _, r := range []queue.Record{{In: "lane", Value: []byte("amount=100")}, {In: "ab", Key: "cd", Value: []byte("x")}, {In: "guards", Key: "empty"}} {
		stored := r
		if stored.Value = checksum.Seal(r); !bytes.Equal(checksum.Value(queue.Format2, stored), r.Value) {
			t.Errorf("%s does not read back", r.Place())
		}
		changed := []queue.Record{
			{In: r.In + "x", Key: r.Key, Value: stored.Value}, {In: r.In, Key: r.Key + "x", Value: stored.Value},
			{In: r.In[:1], Key: r.In[1:] + r.Key, Value: stored.Value}, {In: r.In, Key: r.Key, Value: make([]byte, len(stored.Value))},
		}
		for bit := range 8 * len(stored.Value) {
			flipped := bytes.Clone(stored.Value)
			flipped[bit/8] ^= 1 << (bit % 8)
			changed = append(changed, queue.Record{In: r.In, Key: r.Key, Value: flipped}, queue.Record{In: r.In, Key: r.Key, Value: stored.Value[:bit/8]})
		}
		for _, c := range changed {
			if remains, damaged := queue.Damaged(checksum.Value(queue.Format2, c)); !damaged || !bytes.Equal(remains, c.Value) {
				t.Errorf("%s with %q passes", c.Place(), c.Value)
			}
		}
	}
}

// oldStore makes a store one of format 1, with more than a batch in a lane and in a table.
func oldStore(t *testing.T, raw queue.Maintainable) []queue.Record {
	must(t, raw.SetFormat(t.Context(), queue.Format1))
	ops := storetest.Appends("large", 3, bytes.Repeat([]byte("x"), 600_000))
	for i := range 300 {
		ops = append(ops, queue.Op{Verb: queue.Append, In: "small", Value: fmt.Append(nil, i)}, queue.Op{Verb: queue.Put, In: "guards", Key: fmt.Sprint(i)})
	}
	must(t, raw.Queue().Commit(t.Context(), ops, false))
	return readAll(t, raw)
}

func readAll(t *testing.T, store queue.Maintainable) (all []queue.Record) {
	cursor, err := queue.NewCursor(t.Context(), store)
	for err == nil && !cursor.Done() {
		err = cursor.Next(t.Context(), 100, func(records []queue.Record) error {
			for _, r := range records {
				r.Value = append([]byte{}, r.Value...)
				all = append(all, r)
			}
			return nil
		})
	}
	must(t, err)
	return all
}

func wantRecords(t *testing.T, store queue.Maintainable, want []queue.Record) {
	t.Helper()
	if got := readAll(t, store); !reflect.DeepEqual(got, want) {
		t.Fatalf("the %d records are not the %d that were written", len(got), len(want))
	}
}

func migrate(t *testing.T, store queue.Maintainable) {
	t.Helper()
	for range 100 {
		storetest.Check(t, store)
	}
	storetest.WantFormat(t, store, queue.Format2)
}

// watched calls after when a write has been made.
type watched struct {
	queue.Maintainable
	queue.Store
	after func() error
}

func watch(raw queue.Backend, after func() error) watched {
	return watched{raw.(queue.Maintainable), raw.Queue(), after}
}

func (w watched) Queue() queue.Store { return w }

func (w watched) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	return errors.Join(w.Store.Commit(ctx, ops, freeing), w.after())
}

func (w watched) SetFormat(ctx context.Context, format queue.Format) error {
	return errors.Join(w.Maintainable.SetFormat(ctx, format), w.after())
}

func TestTheMigrationSurvivesAKillAfterEachWrite(t *testing.T) {
	for killAt, killed := 1, true; killed; killAt++ {
		disk, writes := memstore.New(), 0
		want := oldStore(t, disk.Open().(queue.Maintainable))
		store := wrap(watch(disk.Open(), func() error {
			if writes++; writes == killAt {
				disk.Crash()
			}
			return nil
		}))
		for range 100 {
			_, _ = store.Check(t.Context()) // It fails once it is killed.
		}
		if killed = writes >= killAt; !killed && killAt < 8 {
			t.Fatalf("the migration made only %d writes", writes)
		}
		store = wrap(disk.Open())
		if format, _ := store.Format(t.Context()); format == queue.Format1 {
			t.Fatalf("after write %d the first release would still open the store", killAt)
		}
		wantRecords(t, store, want)
		migrate(t, store)
		wantRecords(t, store, want)
	}
}

func TestReadingMigratesNothing(t *testing.T) {
	raw := memstore.New().Open().(queue.Maintainable)
	want := oldStore(t, raw)
	wantRecords(t, wrap(raw), want)
	storetest.WantFormat(t, raw, queue.Format1)
	must(t, wrap(raw).Queue().Commit(t.Context(), storetest.Appends("small", 1, nil), false))
	storetest.WantFormat(t, raw, queue.FormatMigrating)
}

func TestTheMigrationGivesADamagedRecordNoFreshChecksum(t *testing.T) {
	disk := memstore.New()
	oldStore(t, disk.Open().(queue.Maintainable))
	store := wrap(disk.Open())
	must(t, store.Queue().Commit(t.Context(), storetest.Appends("new", 1, []byte("amount=100")), false))
	disk.DamageRecords("amount=1")
	migrate(t, store)
	entries, err := store.Queue().Read(t.Context(), "new", 0, 1)
	must(t, err)
	if _, damaged := queue.Damaged(entries[0].Value); !damaged {
		t.Errorf("the entry reads as %q", entries[0].Value)
	}
}

func TestAStoreThatIsDownAtFirstAndComesBackWithOlderData(t *testing.T) {
	disk := memstore.New()
	raw := disk.Open().(queue.Maintainable)
	want, store := oldStore(t, raw), wrap(raw)
	disk.SetDown(true)
	_, err := store.Check(t.Context())
	storetest.WantError(t, err, memstore.ErrDown)
	disk.SetDown(false)
	migrate(t, store)
	wantRecords(t, store, want)

	disk.Wipe()
	oldStore(t, raw)
	// The node reads and writes before its next check shows what has happened.
	must(t, store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: "names", Key: "a", Value: []byte("new")}}, false))
	want = readAll(t, raw)
	want[len(want)-1].Value = []byte("new")
	wantRecords(t, store, want)
	migrate(t, store)
	wantRecords(t, store, want)
}

func TestOlderDataDuringTheMigrationStartsItAgain(t *testing.T) {
	disk, writes := memstore.New(), 0
	raw := disk.Open().(queue.Maintainable)
	want := oldStore(t, raw)
	store := wrap(watch(raw, func() error {
		if writes++; writes == 5 {
			disk.Wipe()
			want = oldStore(t, raw)
		}
		return nil
	}))
	migrate(t, store)
	wantRecords(t, store, want)
}

func TestTheMigrationLeavesAQuarterOfTheStoreToEvents(t *testing.T) {
	disk := memstore.New()
	raw := disk.Open().(queue.Maintainable)
	want := oldStore(t, raw)
	store := wrap(raw)
	disk.SetCapacity(disk.Used() * 5 / 4)
	for range 100 {
		storetest.Check(t, store)
	}
	wantRecords(t, raw, want)
	disk.SetCapacity(disk.Used() * 2)
	migrate(t, store)
	wantRecords(t, store, want)
}
