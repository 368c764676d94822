package lane

import (
	"cmp"
	"container/heap"
	"slices"
	"strings"
	"time"
)

// A parked job holds no worker. It runs again when the lane is woken for its
// condition. Not every condition can announce itself (room on another node, for
// one), so the lane also tries a few jobs of each condition every second.
const (
	maxProbesPerSecond = 32
	// followers is how many jobs are tried after each that gets past a condition. So
	// a backlog soon runs at full speed, and few jobs run in vain if it is blocked again.
	followers = 2
)

// LinkPrefix starts each condition that may change when a peer comes or goes.
const LinkPrefix = "link "

// Wait is the error of a job that has to wait although nothing has failed.
type Wait struct {
	// For names the condition. Jobs that wait for the same thing must give the same name.
	For string
	// Reason is for people. A wait with none is not reported.
	Reason string
}

func (w Wait) Error() string { return cmp.Or(w.Reason, "waiting for "+w.For) }

// parking is the part of a Lane that keeps the parked entries.
type parking struct {
	parked map[string]*waitlist
	// blockedOn is the last condition that was said to block all entries.
	blockedOn string
	// wakesOf has, for each running job, the conditions that were woken since it began.
	wakesOf map[*entry][]string
}

type waitlist struct {
	// entries are sorted from the oldest.
	entries []*entry
	// probed is the entry that was tried last. Probes go round, so that an entry
	// which can never run does not hide those behind it.
	probed uint64
	timer  *time.Timer
}

func (w *waitlist) find(seq uint64) int {
	i, _ := slices.BinarySearchFunc(w.entries, seq, func(e *entry, seq uint64) int { return cmp.Compare(e.seq, seq) })
	return i
}

func (l *Lane) park(e *entry, blocksAll bool) {
	condition := e.parkedOn
	if blocksAll {
		l.blockedOn = condition
	} else if l.blockedOn == condition {
		l.blockedOn = ""
	}
	w := l.parked[condition]
	if w == nil {
		w = new(waitlist)
		l.parked[condition] = w
		w.timer = time.AfterFunc(time.Second, func() { l.probe(condition, w) })
	}
	w.entries = slices.Insert(w.entries, w.find(e.seq), e)
}

func (l *Lane) probe(condition string, w *waitlist) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.parked[condition] != w || l.set.Workers.Context().Err() != nil {
		return
	}
	w.timer.Reset(time.Second / time.Duration(min(len(w.entries), max(l.set.Limit(l.stage, l.trigger), 1), maxProbesPerSecond)))
	i := w.find(w.probed+1) % len(w.entries)
	w.probed = w.entries[i].seq
	l.unparkAt(condition, i)
	l.dispatch()
}

// unpark makes the entries of a condition ready whose turn comes first.
func (l *Lane) unpark(condition string, count int) {
	for ; count > 0 && l.parked[condition] != nil; count-- {
		if l.rules.NewestFirst {
			l.unparkAt(condition, len(l.parked[condition].entries)-1)
		} else {
			l.unparkAt(condition, 0)
		}
	}
}

func (l *Lane) unparkAt(condition string, i int) {
	w := l.parked[condition]
	if heap.Push(&l.ready, w.entries[i]); i == 0 {
		w.entries[0], w.entries = nil, w.entries[1:]
	} else {
		w.entries = slices.Delete(w.entries, i, i+1)
	}
	l.dropIfEmpty(condition)
}

func (l *Lane) dropIfEmpty(condition string) {
	if w := l.parked[condition]; len(w.entries) == 0 {
		w.timer.Stop()
		delete(l.parked, condition)
	}
}

func (l *Lane) wake(prefix string, count int) {
	l.noteWake(prefix)
	for condition := range l.parked {
		if strings.HasPrefix(condition, prefix) {
			l.unpark(condition, count)
		}
	}
	l.dispatch()
}

func (l *Lane) noteWake(prefix string) {
	for e, woken := range l.wakesOf {
		if !slices.Contains(woken, prefix) {
			l.wakesOf[e] = append(woken, prefix)
		}
	}
}

// Wake runs the first job that is parked on a condition.
func (l *Lane) Wake(condition string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteWake(condition)
	l.unpark(condition, 1)
	l.dispatch()
}

// Wake runs the job again, if it is parked or about to be. It reports false if the job will not run.
func (j Job) Wake() bool {
	l := j.lane
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.known[j.Seq]
	if e == nil || l.set.Limit(l.stage, l.trigger) == 0 {
		return false
	}
	if woken, running := l.wakesOf[e]; running {
		l.wakesOf[e] = append(woken, "")
	} else if w := l.parked[e.parkedOn]; w != nil {
		if i := w.find(e.seq); i < len(w.entries) && w.entries[i] == e {
			l.unparkAt(e.parkedOn, i)
			l.dispatch()
		}
	}
	return true
}

// HasParked reports whether a job waits for a condition.
func (l *Lane) HasParked(condition string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.parked[condition] != nil
}
