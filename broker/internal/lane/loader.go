package lane

import (
	"maps"
	"slices"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/internal/record"
)

// loader is the part of a Lane that brings entries from the store into memory.
type loader struct {
	// cursor is the newest entry taken into memory.
	cursor uint64
	// behind is set while the store may have entries that memory lacks.
	behind  bool
	loading bool
	rewind  bool
	// catchingUp is set while pages of a backlog are being read, and skipped if entries before the cursor were left out.
	catchingUp, skipped bool
	// missed and finished are what happened during a read, which its result may
	// not show: an entry was appended, and these were removed.
	missed   bool
	finished []uint64
}

// Rescan reads the lane again from its start. It is for when the store may hold
// entries that were never offered: at start, or after a commit that got no answer.
func (l *Lane) Rescan() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rescans.Add(1)
	l.behind, l.missed, l.rewind, l.catchingUp = true, true, true, true
	l.dispatch()
}

func (l *Lane) hasRoom() bool { return l.rules.NewestFirst || l.ready.Len() <= window/2 && !l.isFull() }

// isFull reports whether further entries are to stay unread in the store for now.
func (l *Lane) isFull() bool {
	blocked := l.parked[l.blockedOn]
	return len(l.known) >= maxKnown || blocked != nil && len(blocked.entries) >= window && !l.rules.NewestFirst
}

func (l *Lane) load() {
	l.mu.Lock()
	if l.rewind {
		l.cursor, l.rewind, l.skipped = 0, false, false
	}
	if l.rules.NewestFirst && len(l.known) >= maxKnown {
		l.skipOldest()
	}
	after := l.cursor
	l.missed, l.finished = false, nil
	l.mu.Unlock()

	const page = window / 2
	rescans := l.rescans.Load()
	entries, err := l.set.Store.Read(l.set.Workers.Context(), l.name, after, page)
	deliveries := make([]*record.Delivery, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		deliveries[i], err = l.decode(entries[i])
	}
	if err != nil {
		entries = nil
		group.Sleep(l.set.Workers.Context(), storeRetry)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for i, s := range entries {
		if deliveries[i] != nil && l.known[s.Seq] == nil && !slices.Contains(l.finished, s.Seq) {
			l.admit(s.Seq, deliveries[i], &stored{record.CostOfEntry(s.Value), rescans})
		}
		l.cursor = s.Seq
	}
	l.behind = err != nil || len(entries) == page || l.missed
	l.loading, l.catchingUp = false, l.behind && (len(entries) == page || l.rewind)
	l.dispatch()
}

// skipOldest makes room for newer entries. The lane reads the others again once it has little left.
func (l *Lane) skipOldest() {
	middle := slices.Sorted(maps.Keys(l.known))[len(l.known)/2]
	for _, e := range l.withdraw(func(e *entry) bool { return e.seq < middle && e.order == "" }) {
		delete(l.known, e.seq)
	}
	l.skipped = true
}
