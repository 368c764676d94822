package lane

import (
	"cmp"
	"container/heap"
	"slices"

	"databelt.dev/databelt/internal/record"
)

// readyEntries is a heap of the entries that only lack a worker, in the order in which they get one.
type readyEntries struct {
	entries     []*entry
	newestFirst bool
}

func (r *readyEntries) Len() int      { return len(r.entries) }
func (r *readyEntries) Swap(i, j int) { r.entries[i], r.entries[j] = r.entries[j], r.entries[i] }
func (r *readyEntries) Push(e any)    { r.entries = append(r.entries, e.(*entry)) }
func (r *readyEntries) Pop() any      { return (*delayedEntries)(&r.entries).Pop() }

// Less goes by the events' age for the newest, since a link that sends those first reverses their arrival.
func (r *readyEntries) Less(i, j int) bool {
	a, b := r.entries[i], r.entries[j]
	if r.newestFirst {
		return cmp.Or(cmp.Compare(a.started, b.started), cmp.Compare(a.seq, b.seq)) > 0
	}
	return a.seq < b.seq
}

// delayedEntries is a heap by due time, then by arrival.
type delayedEntries []*entry

func (d delayedEntries) Len() int      { return len(d) }
func (d delayedEntries) Swap(i, j int) { d[i], d[j] = d[j], d[i] }
func (d *delayedEntries) Push(e any)   { *d = append(*d, e.(*entry)) }

func (d delayedEntries) Less(i, j int) bool {
	if d[i].due.Equal(d[j].due) {
		return d[i].seq < d[j].seq
	}
	return d[i].due.Before(d[j].due)
}

func (d *delayedEntries) Pop() any {
	last := len(*d) - 1
	e := (*d)[last]
	(*d)[last] = nil
	*d = (*d)[:last]
	return e
}

// withdraw takes the waiting entries that match out of wherever they wait, oldest first.
func (l *Lane) withdraw(matches func(*entry) bool) (withdrawn []*entry) {
	for _, e := range l.known {
		if !e.taken && matches(e) {
			e.taken, withdrawn = true, append(withdrawn, e)
		}
	}
	if len(withdrawn) == 0 {
		return nil
	}
	taken := func(e *entry) bool { return e.taken }
	l.ready.entries, l.delayed = slices.DeleteFunc(l.ready.entries, taken), slices.DeleteFunc(l.delayed, taken)
	heap.Init(&l.ready)
	heap.Init(&l.delayed)
	for condition, w := range l.parked {
		w.entries = slices.DeleteFunc(w.entries, taken)
		l.dropIfEmpty(condition)
	}
	slices.SortFunc(withdrawn, func(a, b *entry) int { return cmp.Compare(a.seq, b.seq) })
	return withdrawn
}

// Followers gives a job the next entries with its ordering key, for as long as wanted
// says so. Call release before the job ends, with how many of them it has removed from the store.
func (j Job) Followers(wanted func(*record.Delivery) bool) (jobs []Job, release func(removed int)) {
	var entries []*entry
	l := j.lane
	for l != nil && j.Delivery.Order != "" && len(jobs) < window {
		l.mu.Lock()
		turn, next := l.turns[j.Delivery.Order], len(entries)+1
		if next >= len(turn) || turn[0].seq != j.Seq || turn[next].taken {
			l.mu.Unlock()
			break
		}
		entries = append(entries, turn[next])
		job := l.take(turn[next])
		l.mu.Unlock()
		if l.read(&job) != nil || job.Delivery == nil || !wanted(job.Delivery) {
			break
		}
		jobs = append(jobs, job)
	}
	return jobs, func(removed int) {
		if len(entries) == 0 {
			return
		}
		l.mu.Lock()
		defer l.mu.Unlock()
		for i, e := range entries {
			if e.taken = false; i < removed {
				l.forget(e)
			} else {
				l.watchDeadline(e)
			}
		}
	}
}
