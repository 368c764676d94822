package lane

import (
	"cmp"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/record"
)

func (b *bed) follow(rules Rules) {
	b.lanes.Rules = func(record.Stage, string) Rules { return rules }
	b.lanes.Refresh()
}

func TestNewestFirstHoldsForABacklogThatDoesNotFitInMemory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = maxKnown + 1000
		b := newBed(1)
		defer b.workers.Close()
		var order []uint64
		b.before = func(job Job) (Outcome, bool) {
			b.mu.Lock()
			defer b.mu.Unlock()
			order = append(order, job.Seq)
			i := b.place(job.Seq)
			b.entries = slices.Delete(b.entries, i, i+1)
			return Outcome{}, true
		}
		b.follow(Rules{NewestFirst: true})
		for range count {
			b.store((&record.Delivery{}).Encode())
		}
		b.Rescan()
		b.settle(time.Hour)
		if len(order) != count || !slices.IsSortedFunc(order, func(a, b uint64) int { return cmp.Compare(b, a) }) {
			t.Errorf("%d of %d entries ran, or not from the newest", len(order), count)
		}
	})
}

func TestAnOverdueEntryWaitsForNoWorkerTurnOrCondition(t *testing.T) {
	for name, stuck := range map[string]Outcome{"parked": {Park: "link"}, "delayed": {Due: time.Unix(1<<33, 0)}} {
		synctest.Test(t, func(t *testing.T) {
			b := newBed(1)
			defer b.workers.Close()
			var ages sync.Map
			b.before = func(job Job) (Outcome, bool) {
				if job.Overdue {
					ages.Store(job.Seq, time.Since(job.Delivery.Started))
				}
				return stuck, !job.Overdue
			}
			b.follow(Rules{Expire: true, MaxAge: time.Minute})
			for _, order := range []string{"", "", "key", "key", "key"} {
				b.add(&record.Delivery{Started: time.Now(), Order: order})
				b.settle(700 * time.Millisecond)
			}
			b.allowed.Store(0)
			b.settle(2 * time.Minute)
			for seq, age := range ages.Range {
				if age := age.(time.Duration); age < time.Minute || age > time.Minute+sweepGap+10*time.Millisecond {
					t.Errorf("%s: entry %d ran at the age of %v", name, seq, age)
				}
			}
			if len(b.entries)+len(b.known)+len(b.turns) > 0 {
				t.Errorf("%s: %d entries are left, and %d in memory", name, len(b.entries), len(b.known))
			}
		})
	}
}
