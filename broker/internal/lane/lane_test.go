package lane

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// bed is a lane over a store in memory, on the fake clock. A delivery's Hops is
// how many of its attempts fail.
type bed struct {
	queue.Store
	*Lane
	lanes     *Set
	workers   *group.Group
	allowed   atomic.Int64
	abandoned atomic.Bool
	// before, if set, can end an attempt in its own way.
	before func(Job) (Outcome, bool)

	mu            sync.Mutex
	entries       []queue.Entry
	seq           uint64
	failReads     int
	settles       int
	attempts      map[uint64]int
	running, peak int
	finished      map[string][]uint64
	damaged       []uint64
}

func newBed(limit int) *bed {
	b := &bed{attempts: map[uint64]int{}, finished: map[string][]uint64{}}
	b.allowed.Store(int64(limit))
	b.workers = group.New(context.Background())
	b.lanes = &Set{
		Store: b, Workers: b.workers, Work: b.attempt,
		Limit:     func(record.Stage, string) int { return int(b.allowed.Load()) },
		Abandoned: func(string) bool { return b.abandoned.Load() },
		Damaged:   func(_ string, seq uint64, _ error) { b.damaged = append(b.damaged, seq) },
	}
	b.Lane = b.lanes.Get("call:t")
	return b
}

func (b *bed) Read(_ context.Context, _ string, after uint64, limit int) ([]queue.Entry, error) {
	b.mu.Lock()
	first := b.place(after + 1)
	page, failed := slices.Clone(b.entries[first:min(first+limit, len(b.entries))]), b.failReads > 0
	b.failReads--
	b.mu.Unlock()
	// The answer is on its way while the store changes.
	time.Sleep(time.Millisecond)
	if failed {
		return nil, errors.New("the store is down")
	}
	return page, nil
}

func (b *bed) place(seq uint64) int {
	i, _ := slices.BinarySearchFunc(b.entries, seq, func(e queue.Entry, seq uint64) int { return int(e.Seq) - int(seq) })
	return i
}

func (b *bed) store(value []byte) uint64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.seq += 3
	b.entries = append(b.entries, queue.Entry{Seq: b.seq, Value: value})
	return b.seq
}

func (b *bed) add(d *record.Delivery) { b.Offer(b.store(d.Encode()), d, d.Encode()) }

func (b *bed) attempt(job Job) Outcome {
	if b.before != nil {
		if outcome, ended := b.before(job); ended {
			return outcome
		}
	}
	b.mu.Lock()
	b.running++
	b.peak = max(b.peak, b.running)
	b.mu.Unlock()
	time.Sleep(time.Millisecond)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.running--
	if b.attempts[job.Seq]++; b.attempts[job.Seq] <= job.Delivery.Hops {
		return Outcome{Due: time.Now().Add(time.Minute)}
	}
	b.finished[job.Delivery.Order] = append(b.finished[job.Delivery.Order], job.Seq)
	if i := b.place(job.Seq); i < len(b.entries) && b.entries[i].Seq == job.Seq {
		b.entries = slices.Delete(b.entries, i, i+1)
	}
	return Outcome{}
}

// settle lets fake time pass. Taking the lock first orders what the test has read
// before what the workers write next.
func (b *bed) settle(wait time.Duration) {
	b.mu.Lock()
	b.settles++
	b.mu.Unlock()
	time.Sleep(wait)
	synctest.Wait()
}

func TestEveryEntryFinishesOnceInOrderWithinTheLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rapid.SyncTest(t, func(t *rapid.T) {
			limit := rapid.IntRange(1, 8).Draw(t, "limit")
			b, added := newBed(limit), 0
			for range rapid.IntRange(1, 12).Draw(t, "steps") {
				order, failures := rapid.SampledFrom([]string{"", "a", "b"}).Draw(t, "order"), rapid.IntRange(0, 2).Draw(t, "failures")
				for range rapid.SampledFrom([]int{1, 5, window + 10}).Draw(t, "burst") {
					b.add(&record.Delivery{Order: order, Hops: failures})
					added++
				}
				if rapid.Bool().Draw(t, "rescan") {
					b.Rescan()
				}
				b.mu.Lock()
				b.failReads = rapid.IntRange(0, 2).Draw(t, "failed reads")
				b.mu.Unlock()
				time.Sleep(rapid.SampledFrom([]time.Duration{0, time.Millisecond, time.Second, time.Hour}).Draw(t, "gap"))
			}
			b.settle(1000 * time.Hour)
			b.workers.Close()

			finished := len(b.finished[""])
			for _, order := range []string{"a", "b"} {
				if finished += len(b.finished[order]); !slices.IsSorted(b.finished[order]) {
					t.Fatalf("key %s finished out of order", order)
				}
			}
			if finished != added || len(b.entries)+len(b.known)+len(b.turns)+len(b.parked) > 0 || b.peak > limit {
				t.Fatalf("%d of %d finished, %d are stored and %d known; %d ran at once", finished, added, len(b.entries), len(b.known), b.peak)
			}
		})
	})
}

func TestAWaitingRetryHoldsNoWorkerAndOnlyItsOwnKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBed(1)
		for _, d := range []*record.Delivery{{Order: "a", Hops: 1}, {Order: "a"}, {Order: "b"}, {}} {
			b.add(d)
		}
		b.settle(time.Second)
		if len(b.finished["a"]) != 0 || len(b.finished["b"])+len(b.finished[""]) != 2 {
			t.Errorf("during the wait: %v", b.finished)
		}
		b.abandoned.Store(true)
		b.lanes.Refresh()
		b.settle(time.Second)
		if len(b.finished["a"]) != 2 {
			t.Errorf("once abandoned: %v", b.finished)
		}
	})
}

func TestABacklogStaysInTheStore(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const backlog = 10 * window
		b := newBed(0)
		for range backlog {
			b.add(&record.Delivery{})
		}
		b.settle(time.Second)
		if len(b.known) > window || len(b.attempts) > 0 {
			t.Errorf("a paused lane keeps %d entries in memory and has run %d", len(b.known), len(b.attempts))
		}
		b.allowed.Store(64)
		b.lanes.Refresh()
		b.settle(time.Minute)
		if len(b.finished[""]) != backlog || b.peak != 64 {
			t.Errorf("%d finished, %d at once", len(b.finished[""]), b.peak)
		}
	})
}

func TestARescanKeepsDueTimesAndLeavesDamagedEntries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBed(4)
		damaged := b.store([]byte("not a delivery"))
		b.store((&record.Delivery{Due: time.Now().Add(time.Hour)}).Encode())
		b.Rescan()
		if b.settle(time.Hour - time.Second); len(b.attempts) > 0 {
			t.Error("an entry ran before it was due")
		}
		b.settle(2 * time.Second)
		if len(b.finished[""]) != 1 || !slices.Equal(b.damaged, []uint64{damaged}) || len(b.entries) != 1 {
			t.Errorf("finished %v, damaged %v, %d stored", b.finished, b.damaged, len(b.entries))
		}
	})
}
