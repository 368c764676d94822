package disk

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/testkit/storetest"
)

func TestPlanShrink(t *testing.T) {
	for name, c := range map[string]struct {
		live, length, taken, free int64
		holes                     bool
		want                      shrinkPlan
	}{
		"a small file":                    {1, 4, 4, 1000, true, shrinkPlan{}},
		"a backlog that stays":            {900, 1000, 1000, 5000, true, shrinkPlan{}},
		"drained":                         {1, 34, 34, 1000, true, shrinkPlan{punch: true, compact: true}},
		"drained, on a full disk":         {1, 34, 34, 0, true, shrinkPlan{punch: true, compact: true, urgent: true}},
		"too much to copy":                {100, 1000, 1000, 5000, true, shrinkPlan{punch: true}},
		"punched already":                 {100, 1000, 100, 1, true, shrinkPlan{}},
		"a little spare, on a full disk":  {30, 32, 32, 0, true, shrinkPlan{punch: true, urgent: true}},
		"no holes, and room for the copy": {100, 1000, 1000, 200, false, shrinkPlan{compact: true, urgent: true}},
		"no holes, and none for the copy": {100, 1000, 1000, 50, false, shrinkPlan{urgent: true}},
	} {
		use := queuefile.Usage{Live: c.live << 20, Length: c.length << 20, Taken: c.taken << 20}
		if got := planShrink(use, c.free<<20, c.holes); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestReadersSeeWholeCommitsWhileTheFileChangesAndShrinks(t *testing.T) {
	store, value := openIn(t, t.TempDir()), storetest.Payload(storetest.EntrySize)
	waiting := storetest.Appends("work", 100, value)
	must(t, store.Queue().Commit(t.Context(), waiting, false))
	var (
		readers sync.WaitGroup
		done    atomic.Bool
	)
	defer readers.Wait()
	defer done.Store(true)
	for range 2 {
		readers.Go(func() {
			for !done.Load() {
				entries, err := store.Queue().Read(t.Context(), "work", 0, 1000)
				if err != nil || len(entries) != 100 || !bytes.Equal(entries[99].Value, value) {
					t.Errorf("read %d entries, and the error %v", len(entries), err)
					return
				}
			}
		})
	}
	for round := range 30 {
		ops := append(storetest.Appends("work", 100, value), storetest.Removes(waiting)...)
		must(t, store.Queue().Commit(t.Context(), ops, false))
		waiting = ops[:100]
		if shrink := map[int]func() error{3: store.(*backend).file.PunchHoles, 7: store.(*backend).file.Compact}[round%10]; shrink != nil {
			if err := shrink(); !errors.Is(err, errors.ErrUnsupported) {
				must(t, err)
			}
		}
	}
}
