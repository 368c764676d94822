package ledger

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/testkit/memstore"
)

func startWithLanes(t *testing.T) (*Ledger, *memstore.Store) {
	return start(t, func(l *Ledger) {
		l.Lanes.Store, l.Lanes.Limit, l.Lanes.Abandoned = l.Store.Queue(), func(record.Stage, string) int { return 0 }, func(string) bool { return false }
		l.Lanes.Damaged = func(string, uint64, error) {}
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// costOf adds up a store without the Ledger.
func costOf(disk *memstore.Store) (sum int64) {
	contents := disk.Contents()
	for table, rows := range contents.Tables {
		for _, row := range rows {
			sum += record.CostOfRow(table, row.Key, row.Value).Bytes
		}
	}
	for _, entries := range contents.Lanes {
		for _, entry := range entries {
			sum += record.CostOfEntry(entry.Value).Bytes
		}
	}
	return sum
}

// slowScans lets commits in between the pages of a count.
type slowScans struct{ queue.Store }

func (s slowScans) Scan(ctx context.Context, table, prefix, after string, limit int) ([]queue.Row, error) {
	time.Sleep(time.Millisecond)
	return s.Store.Scan(ctx, table, prefix, after, limit)
}

func TestTheCountIsExactAfterCommitsInDoubtAndARecountUnderLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, disk := startWithLanes(t)
		l.writer.store = slowScans{l.writer.store}
		change := func(random *rand.Rand) {
			var tx Tx
			for range 8 {
				table, key := fmt.Sprint("table ", random.IntN(2)), fmt.Sprint(random.IntN(4*PageSize))
				if random.IntN(4) == 0 {
					tx.Delete(table, key)
				} else {
					tx.Put(table, key, make([]byte, random.IntN(100)))
				}
			}
			tx.Enqueue(record.CallStage, &record.Delivery{Trigger: fmt.Sprint(random.IntN(3))})
			tx.Remove(lane.Job{Lane: record.CallStage.Lane("0"), Seq: 1 + random.Uint64N(500)})
			_ = l.Commit(&tx)
		}
		disk.SetCommitHook(func(_ []queue.Op, apply func() error) error { return errors.Join(apply(), errors.New("no answer")) })
		for seed := range uint64(500) {
			change(rand.New(rand.NewPCG(seed, 0)))
		}
		disk.SetCommitHook(nil)
		var load sync.WaitGroup
		for seed := range uint64(4) {
			load.Go(func() {
				random := rand.New(rand.NewPCG(seed, 1))
				for range 40 {
					change(random)
					time.Sleep(time.Millisecond / 2)
				}
			})
		}
		must(t, l.Recount(t.Context()))
		if load.Wait(); l.Used() != costOf(disk) {
			t.Errorf("%d bytes are counted, and %d stored", l.Used(), costOf(disk))
		}
	})
}

func TestASharedEventStaysUntilItsLastDeliveryEnds(t *testing.T) {
	for name, lost := range map[string]string{"whole": "", "with its slots lost": record.EventSlots} {
		synctest.Test(t, func(t *testing.T) {
			l, disk := startWithLanes(t)
			var (
				tx    Tx
				event = tx.Share(&record.Delivery{Broker: "ns/b", Data: []byte("data")})
				jobs  []lane.Job
			)
			for i := range 3 {
				d := &record.Delivery{Trigger: "ns/t"}
				d.Share(event, 7*i)
				tx.Enqueue(record.CallStage, d)
				jobs = append(jobs, lane.Job{Lane: record.CallStage.Lane("ns/t"), Seq: uint64(i + 1), Delivery: d})
			}
			must(t, l.Commit(&tx))
			if lost != "" {
				must(t, l.Store.Queue().Commit(t.Context(), []queue.Op{{Verb: queue.Delete, In: lost, Key: event.ID}}, true))
			}
			remove := func(job lane.Job) {
				var tx Tx
				tx.Remove(job)
				must(t, l.Commit(&tx))
			}
			must(t, l.Move(jobs[1], record.SinkStage))
			remove(lane.Job{Lane: record.SinkStage.Lane("ns/t"), Seq: 4})
			remove(jobs[0])
			remove(jobs[0])
			entries, err := l.Queue.Read(t.Context(), jobs[2].Lane, 0, 10)
			must(t, err)
			if d, err := record.Decode(entries[0].Value); err != nil || string(d.Data) != "data" || d.Trigger != "ns/t" || len(disk.Contents().Tables[record.Events]) != 1 {
				t.Fatalf("%s: the last delivery is %+v: %v", name, d, err)
			}
			if remove(jobs[2]); lost == "" && (l.Used() != 0 || disk.Used() != 0) {
				t.Errorf("%d bytes are counted, and %d stored", l.Used(), disk.Used())
			}
		})
	}
}
