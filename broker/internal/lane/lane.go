// Package lane works off one durable lane of deliveries with a bounded number
// of workers. An entry stays in the store until its work removes it. Memory
// holds a window of the lane, so a backlog of any length costs the same.
package lane

import (
	"container/heap"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/events"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

const (
	// window is how many deliveries are kept whole in memory, ready for a worker.
	window = 256
	// maxKnown bounds the entries tracked at all, at about 150 bytes each. Once
	// so many wait for a retry or their turn, later ones stay unread in the store.
	maxKnown = 50_000
	// storeRetry is the pause after a failed read of a page.
	storeRetry = 250 * time.Millisecond
)

// Job is an entry that a worker has taken.
type Job struct {
	Stage    record.Stage
	Lane     string
	Seq      uint64
	Delivery *record.Delivery
	// Overdue is set if the lane runs the job only because its event is past its time.
	Overdue bool
	// Clearing is set if its worker has no place in the Budget, since the lane was Abandoned. It must make no call.
	Clearing bool

	lane   *Lane
	stored *stored
}

// stored is what an entry cost when the lane had been read from its start so many times.
type stored struct {
	cost    record.Cost
	rescans uint64
}

// TakeCost returns what the job's entry takes of the store, if that is known. After that it no longer is.
func (j Job) TakeCost() (cost record.Cost, known bool) {
	if j.stored != nil && j.stored.rescans == j.lane.rescans.Load() {
		cost, j.stored.cost = j.stored.cost, cost
	}
	return cost, cost.Bytes > 0
}

// Outcome says how a job ended. It is zero if the job removed its entry from the
// store. Otherwise the job runs again, with the entry as the store then has it.
type Outcome struct {
	// Due is the time at which it runs again.
	Due time.Time
	// Park names the condition that it waits for instead.
	Park string
	// BlocksAll says that every entry of the lane would wait for it, so there is no use in reading more.
	BlocksAll bool
	// Wasted slows the lane down, for a job that did costly work in vain.
	Wasted bool
}

// Lane schedules one lane. While it has nothing to do it has no goroutine.
type Lane struct {
	set     *Set
	name    string
	stage   record.Stage
	trigger string
	// rescans counts the times that the store may have changed unseen.
	rescans atomic.Uint64
	// account is the lane's part of the Budget, whose lock guards it.
	account account

	mu      sync.Mutex
	known   map[uint64]*entry
	rules   Rules
	ready   readyEntries
	delayed delayedEntries
	// turns holds, for each ordering key, its entries from the oldest. Only the
	// oldest is worked on, also while it waits.
	turns   map[string][]*entry
	running int
	// starting counts workers that have yet to take their first entry.
	starting int
	// suspended counts the jobs that are under way without a worker.
	suspended int
	// wasted counts the jobs of the last second whose work was wasted.
	wasted int
	timer  *time.Timer
	loader
	parking
	expiry
}

type entry struct {
	seq   uint64
	order string
	due   time.Time
	// started and expires are the event's, in Unix nanoseconds. expires is 0 if it has no expirytime.
	started, expires int64
	// taken is set while a job has the entry, so that it is in no list of those that wait.
	taken bool
	// parkedOn is the condition that it last waited for, if any.
	parkedOn string
	// delivery and stored are nil when the entry has to be read from the store again.
	delivery *record.Delivery
	stored   *stored
}

// Offer tells of an entry that was just appended, which saves reading it back unless
// delivery is nil. Offers must come in the store's order.
func (l *Lane) Offer(seq uint64, delivery *record.Delivery, value []byte) {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case delivery == nil || l.behind || l.ready.Len() >= window && !l.rules.NewestFirst || l.isFull():
		l.behind, l.missed = true, true
	case seq > l.cursor:
		l.admit(seq, delivery, &stored{record.CostOfEntry(value), l.rescans.Load()})
	}
	l.dispatch()
}

// poke starts whatever can start.
func (l *Lane) poke() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.release(time.Now())
	l.dispatch()
}

// limit returns how many jobs may run now. Suspended jobs take memory and room
// in the store, so no more start once there is a window of them.
func (l *Lane) limit() int {
	// Until a lane has read its backlog, it does not know which entry is the newest.
	if l.suspended >= window || l.rules.NewestFirst && l.catchingUp {
		return 0
	}
	return l.set.Limit(l.stage, l.trigger) - l.wasted
}

// slowDown lowers the limit by one for a second. Without that, a node that can store
// no reply would run its whole backlog through the function, and then all of it again.
func (l *Lane) slowDown() {
	l.wasted++
	time.AfterFunc(time.Second, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.wasted--
		l.dispatch()
	})
}

// Suspend gives the job's worker to the next entry until resume is called. It is
// for a wait in mid-job, where parking would lose the work done so far.
func (j Job) Suspend() (resume func()) {
	shift := func(jobs int) {
		j.lane.mu.Lock()
		defer j.lane.mu.Unlock()
		j.lane.suspended += jobs
		j.lane.running -= jobs
		j.lane.budget().add(&j.lane.account, -jobs)
		j.lane.dispatch()
	}
	shift(+1)
	return func() { shift(-1) }
}

// Borrow takes a free worker's place, for work that is done elsewhere.
func (l *Lane) Borrow() (giveBack func(), free bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.running >= l.limit() {
		return nil, false
	}
	l.running++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.running--
		l.dispatch()
	}, true
}

// MayHold reports whether the lane may have an entry with an ordering key.
func (l *Lane) MayHold(order string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.behind || len(l.turns[order]) > 0
}

func (l *Lane) admit(seq uint64, delivery *record.Delivery, as *stored) {
	l.cursor = seq
	e := &entry{seq: seq, due: delivery.Due, delivery: delivery, stored: as, started: delivery.Started.UnixNano()}
	if l.stage != record.SinkStage {
		e.order = delivery.Order
	}
	if at := delivery.Expiry(); !at.IsZero() {
		// Nanoseconds reach only from 1678 to 2262.
		e.expires = max(min(at.Unix(), 9e9), 1)*1e9 + int64(at.Nanosecond())
	}
	if l.known[seq] = e; e.order != "" {
		l.turns[e.order] = append(l.turns[e.order], e)
	}
	if l.ready.Len() >= window || len(l.known) > window && !l.hasTurn(e) {
		e.delivery, e.stored = nil, nil
	}
	l.watchDeadline(e)
	l.schedule(e)
}

func (l *Lane) hasTurn(e *entry) bool { return e.order == "" || l.turns[e.order][0] == e }

func (l *Lane) schedule(e *entry) {
	if e.taken || !l.hasTurn(e) {
		return
	}
	if e.due.IsZero() || !e.due.After(time.Now()) || l.set.Abandoned(l.trigger) {
		heap.Push(&l.ready, e)
		return
	}
	e.delivery, e.stored = nil, nil
	heap.Push(&l.delayed, e)
	if l.delayed[0] == e {
		l.wakeAt(e.due)
	}
}

// release makes the entries that are due ready.
func (l *Lane) release(now time.Time) {
	for l.delayed.Len() > 0 && !l.delayed[0].due.After(now) {
		heap.Push(&l.ready, heap.Pop(&l.delayed))
	}
	if l.delayed.Len() > 0 {
		l.wakeAt(l.delayed[0].due)
	}
}

func (l *Lane) wakeAt(due time.Time) {
	if l.timer == nil {
		l.timer = time.AfterFunc(time.Until(due), l.poke)
	} else {
		l.timer.Reset(time.Until(due))
	}
}

// dispatch starts a worker for each ready entry within the limit, and the loader
// if the window is running low.
func (l *Lane) dispatch() {
	for limit := l.limit(); l.running < limit && l.starting < l.ready.Len() && l.startWorker(); {
		l.running++
		l.starting++
	}
	if l.skipped && !l.behind && len(l.known) < window {
		l.behind, l.rewind, l.catchingUp = true, true, true
	}
	if l.behind && !l.loading && l.hasRoom() {
		l.loading = l.set.Workers.Go(l.load)
	}
}

func (l *Lane) startWorker() bool {
	if l.budget() != nil && l.set.Abandoned(l.trigger) {
		return l.set.Workers.Go(l.clear)
	}
	if !l.budget().take(&l.account) {
		return false
	}
	started := l.set.Workers.Go(l.work)
	if !started {
		l.budget().add(&l.account, -1)
	}
	return started
}

// budget returns the Budget that the lane's workers count against, or nil if they make no calls.
func (l *Lane) budget() *Budget {
	if l.stage == record.CallStage || l.stage == record.SinkStage {
		return &l.set.Budget
	}
	return nil
}

// useGrants starts the workers that the Budget has made room for, and gives back the room that none needs.
func (l *Lane) useGrants() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.dispatch()
	l.budget().returnGrants(&l.account)
}

// clear is work for a lane that makes no more calls. Calls that hang may have all its places in the Budget.
func (l *Lane) clear() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.starting--
	for l.ready.Len() > 0 && l.running <= l.limit() && l.set.Abandoned(l.trigger) {
		e := heap.Pop(&l.ready).(*entry)
		l.dispatch()
		l.runEntry(e, Job{Clearing: true})
	}
	l.running--
	l.dispatch()
}

func (l *Lane) work() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.starting--
	for l.ready.Len() > 0 && l.running <= l.limit() {
		e := heap.Pop(&l.ready).(*entry)
		l.dispatch()
		if l.runEntry(e, Job{}); l.budget().isWanted() {
			break
		}
	}
	l.running--
	// The lane first says whether it wants the place again, so that it has its turn among the others.
	l.dispatch()
	l.budget().add(&l.account, -1)
}

// runEntry releases the lock while the job runs. why has the job's Overdue and Clearing.
func (l *Lane) runEntry(e *entry, why Job) {
	job, overdue := l.take(e), why.Overdue
	job.Overdue, job.Clearing, l.wakesOf[e] = overdue, why.Clearing, nil
	l.mu.Unlock()
	var outcome Outcome
	if err := l.read(&job); err != nil {
		outcome.Park = "store"
	} else if job.Delivery != nil {
		outcome = l.set.Work(job)
	}
	l.mu.Lock()
	missedWake := slices.ContainsFunc(l.wakesOf[e], func(prefix string) bool { return strings.HasPrefix(outcome.Park, prefix) })
	if delete(l.wakesOf, e); e.parkedOn != "" && outcome.Park == "" && !overdue {
		l.unpark(e.parkedOn, followers)
	}
	if outcome.Wasted {
		l.slowDown()
	}
	if e.taken, e.due, e.parkedOn = false, outcome.Due, outcome.Park; outcome == (Outcome{}) {
		l.forget(e)
		return
	}
	if l.watchDeadline(e); outcome.Park != "" && !missedWake && l.hasTurn(e) {
		l.park(e, outcome.BlocksAll)
	} else {
		// This includes a job whose condition may have come true while it ran.
		l.schedule(e)
	}
}

func (l *Lane) take(e *entry) Job {
	job := Job{Stage: l.stage, Lane: l.name, Seq: e.seq, Delivery: e.delivery, lane: l, stored: e.stored}
	e.taken, e.delivery, e.stored = true, nil, nil
	return job
}

// read gives a job its delivery, unless the store no longer has that.
func (l *Lane) read(job *Job) error {
	if job.Delivery != nil {
		return nil
	}
	rescans := l.rescans.Load()
	entries, err := l.set.Store.Read(l.set.Workers.Context(), l.name, job.Seq-1, 1)
	if err != nil || len(entries) == 0 || entries[0].Seq != job.Seq {
		return err
	}
	job.stored = &stored{record.CostOfEntry(entries[0].Value), rescans}
	job.Delivery, err = l.decode(entries[0])
	return err
}

// decode returns nil and no error for an entry that is damaged or gone.
func (l *Lane) decode(entry queue.Entry) (*record.Delivery, error) {
	d, err := l.set.Events.Delivery(l.set.Workers.Context(), l.set.Store, l.name, entry)
	if errors.Is(err, events.ErrUnreadable) {
		l.set.Damaged(l.name, entry.Seq, err)
		return nil, nil
	}
	return d, err
}

func (l *Lane) forget(e *entry) {
	delete(l.known, e.seq)
	if l.loading {
		l.finished = append(l.finished, e.seq)
	}
	if e.order == "" {
		return
	}
	turn := l.turns[e.order]
	if len(turn) == 1 {
		delete(l.turns, e.order)
		return
	}
	// The entry is near the front of what may be a long list, so those before it move up.
	i := slices.Index(turn, e)
	copy(turn[1:], turn[:i])
	if turn[0], l.turns[e.order] = nil, turn[1:]; i == 0 {
		l.schedule(turn[1])
	}
}
