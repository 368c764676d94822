package lane

import (
	"slices"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/record"
)

// loader is the part of a Lane that brings entries from the store into memory.
type loader struct {
	// cursor is the newest entry taken into memory.
	cursor uint64
	// behind is set while the store may have entries that memory lacks.
	behind  bool
	loading bool
	rewind  bool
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
	l.behind, l.missed, l.rewind = true, true, true
	l.dispatch()
}

func (l *Lane) hasRoom() bool { return l.ready.Len() <= window/2 && !l.isFull() }

// isFull reports whether further entries are to stay unread in the store for now.
func (l *Lane) isFull() bool {
	blocked := l.parked[l.blockedOn]
	return len(l.known) >= maxKnown || blocked != nil && len(blocked.entries) >= window
}

func (l *Lane) load() {
	l.mu.Lock()
	if l.rewind {
		l.cursor, l.rewind = 0, false
	}
	after := l.cursor
	l.missed, l.finished = false, nil
	l.mu.Unlock()

	const page = window / 2
	stored, err := l.set.Store.Read(l.set.Workers.Context(), l.name, after, page)
	if err != nil {
		group.Sleep(l.set.Workers.Context(), storeRetry)
	}
	deliveries := make([]*record.Delivery, len(stored))
	for i, s := range stored {
		var damage error
		if deliveries[i], damage = record.Decode(s.Value); damage != nil {
			l.set.Damaged(l.name, s.Seq, damage)
		}
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	for i, s := range stored {
		if deliveries[i] != nil && l.known[s.Seq] == nil && !slices.Contains(l.finished, s.Seq) {
			l.admit(s.Seq, deliveries[i])
		}
		l.cursor = s.Seq
	}
	l.behind = err != nil || len(stored) == page || l.missed
	l.loading = false
	l.dispatch()
}
