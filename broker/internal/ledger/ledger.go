// Package ledger is the only writer of a node's queue. It commits transactions,
// runs the durable timers and the background tasks, and watches the store's health.
package ledger

import (
	"context"
	"errors"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Ledger is safe for concurrent use, once its fields are set and Start has been called.
type Ledger struct {
	Store  queue.Backend
	Lanes  *lane.Set
	Report *report.Reporter
	// Ready says why the node can do no work now. Timers and tasks wait while it fails.
	Ready func() error
	// InDoubt is told of each commit that failed, and may have been made all the same.
	InDoubt func()
	// Stored returns the bytes that the store has been given, for Health.
	Stored func() int64
	// Damaged, if set, is told of each row that cannot be decoded. It must not block.
	Damaged func(queue.Record)
	// Recover runs at start, and whenever the store may have lost writes, before work goes on.
	Recover []func(context.Context) error

	// Queue is for reading. It is set by Start, and gives entries and rows with all that they share.
	Queue   queue.Store
	journal journal
	writer  writer
	locks   group.KeyedMutex
	health  atomic.Pointer[Health]
	// inDoubt has the names of the lanes and timers that a commit with no answer may have added to.
	inDoubt sync.Map
	// recovered is the run of the store for which Recover last succeeded.
	recovered string
	timers    map[string]*timerLoop
	loops     []loop
	observers map[string]func(key string, deleted bool)
}

// Start checks the store, and starts the timers and tasks in the background.
func (l *Ledger) Start(background *group.Group) {
	l.writer.store, l.writer.turn, l.writer.settled = l.Store.Queue(), make(chan struct{}, 1), l.lookAgain
	l.Queue, l.journal.store = l.Lanes.Events.Whole(l.writer.store), l.writer.commit
	l.checkStore(background.Context())
	background.Go(func() {
		for group.Sleep(background.Context(), checkInterval) {
			l.checkStore(background.Context())
		}
	})
	for _, each := range l.loops {
		background.Loop(each.wake, func(ctx context.Context) time.Duration {
			if l.Ready() != nil {
				// Whatever makes the node ready calls Refresh.
				return taskInterval
			}
			return each.run(ctx)
		})
	}
}

// Refresh has the lanes, timers and tasks look again, as after a change of the routes.
func (l *Ledger) Refresh() {
	l.Lanes.Refresh()
	for _, each := range l.loops {
		each.wake.Send()
	}
}

// Tx gathers what one commit does. Each part adds the changes to its own rows.
type Tx struct {
	// AllowWhenFull is for a commit that moves accepted work on, which even a full store must take.
	AllowWhenFull bool
	// Deferrable lets a commit that queues nothing wait a moment to join another.
	Deferrable bool

	ops []queue.Op
	// appended has the delivery of each Append in ops, in order. It is nil for one that its lane is to read back.
	appended []*record.Delivery
	// removed are the deliveries that leave a lane and share an event.
	removed []*record.Delivery
	known   []prior
	events  []source
	// staging is set if entries go to rows first, and slots has those that they take.
	staging *staging
	slots   map[string]bits
	notes   []iter.Seq[activity.Note]
}

// Put sets a row.
func (tx *Tx) Put(table, key string, value []byte) {
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Put, In: table, Key: key, Value: value})
}

// Insert is Put for a row that is sure not to exist, which saves a read.
func (tx *Tx) Insert(table, key string, value []byte) {
	tx.Put(table, key, value)
	tx.known = append(tx.known, prior{place: place{in: table, key: key}})
}

// Delete removes a row.
func (tx *Tx) Delete(table, key string) {
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Delete, In: table, Key: key})
}

// Share returns a new event for deliveries like d to share. The commit stores it if any does.
func (tx *Tx) Share(d *record.Delivery) *record.Event {
	event := record.NewEvent(d)
	tx.events = append(tx.events, source{event, true})
	return event
}

// refer returns a delivery's entry, and notes the event that it refers to, in case the store has lost that.
func (tx *Tx) refer(d *record.Delivery) []byte {
	if event, _ := d.Shared(); event != nil && (len(tx.events) == 0 || tx.events[len(tx.events)-1].Event != event) {
		tx.events = append(tx.events, source{Event: event})
	}
	return d.EncodeEntry()
}

// maxOffered bounds the deliveries of one commit that stay in memory for their lanes.
const maxOffered = 4096

// Enqueue adds a delivery to a lane. After the commit it belongs to that lane's workers.
func (tx *Tx) Enqueue(s record.Stage, d *record.Delivery) {
	if tx.staging != nil {
		tx.stage(s.Lane(d.Trigger), d)
		return
	}
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Append, In: s.Lane(d.Trigger), Value: tx.refer(d)})
	if len(tx.appended) >= maxOffered {
		d = nil
	}
	tx.appended = append(tx.appended, d)
}

// Rewrite stores what has changed in a job's delivery.
func (tx *Tx) Rewrite(job lane.Job) {
	tx.AllowWhenFull = true
	// What the entry cost when it was read is about to be out of date.
	job.TakeCost()
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Rewrite, In: job.Lane, Seq: job.Seq, Value: tx.refer(job.Delivery)})
}

// Remove takes a job's entry out of its lane.
func (tx *Tx) Remove(job lane.Job) {
	tx.AllowWhenFull = true
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Remove, In: job.Lane, Seq: job.Seq})
	if cost, known := job.TakeCost(); known {
		tx.known = append(tx.known, prior{place{in: job.Lane, seq: job.Seq}, cost})
	}
	if job.Delivery == nil {
		return
	}
	if event, _ := job.Delivery.Shared(); event != nil {
		tx.removed, tx.events = append(tx.removed, job.Delivery), append(tx.events, source{Event: event})
	}
}

// NeedReplica has the node that keeps a replica of the delivery go on keeping it.
func (tx *Tx) NeedReplica(d *record.Delivery) { tx.Put(record.Replicated, d.ReplicaID, nil) }

// ReleaseReplicas reverses NeedReplica, for the delivery and the parts of its join.
func (tx *Tx) ReleaseReplicas(d *record.Delivery) {
	if d.ReplicaID != "" {
		tx.Delete(record.Replicated, d.ReplicaID)
	}
	for _, part := range d.Parts {
		tx.ReleaseReplicas(part)
	}
}

// Note adds a note that is reported if the commit succeeds.
func (tx *Tx) Note(what activity.Note) {
	tx.Notes(func(yield func(activity.Note) bool) { yield(what) })
}

// Notes is Note for many, which are made only as they are reported.
func (tx *Tx) Notes(all iter.Seq[activity.Note]) { tx.notes = append(tx.notes, all) }

// Tell is Note for a note about a delivery.
func (tx *Tx) Tell(d *record.Delivery, what activity.Note) { tx.Note(report.About(d, what)) }

// Commit applies all of a transaction or none. After an error, either may have
// happened, except that state.ErrFull means none for one that stages no entries.
func (l *Ledger) Commit(tx *Tx) error {
	// The notes are dated before the commit, after which workers make their own.
	at := time.Now()
	tx.packStaged()
	if tx.shareData(); len(tx.ops) > 0 {
		if err := l.journal.commit(change{
			ops: tx.ops, known: tx.known, events: tx.events, slots: tx.slots,
			allowWhenFull: tx.AllowWhenFull, deferrable: tx.Deferrable && !tx.queues(),
			done: func(err error) { l.announce(tx, err) },
		}); err != nil {
			// Another try has to look at what this one has left.
			tx.known = nil
			return err
		}
	}
	tell := func(what activity.Note) bool {
		what.At = at
		l.Report.Note(what)
		return true
	}
	// The notes have one date, so only their order says which step came first.
	for _, all := range tx.notes {
		all(tell)
	}
	if tx.staging == nil {
		return nil
	}
	// All that it has gathered is in the store now, and would only take memory beside the commits that follow.
	*tx = Tx{staging: new(staging)}
	err := l.Unstage(context.Background())
	if err != nil {
		l.InDoubt()
	}
	return err
}

func (tx *Tx) queues() bool { return len(tx.appended) > 0 || tx.staging != nil }

// OnChange has changed told of each row of a table that a commit may have set or deleted.
// It must not block. Call OnChange before Start.
func (l *Ledger) OnChange(table string, changed func(key string, deleted bool)) {
	if l.observers == nil {
		l.observers = map[string]func(string, bool){}
	}
	l.observers[table] = changed
}

// announce tells the lanes and timers what a commit has added.
func (l *Ledger) announce(tx *Tx, err error) {
	switch {
	case err == nil:
	case errors.Is(err, state.ErrFull):
		return
	default:
		l.InDoubt()
	}
	appended := tx.appended
	for _, op := range tx.ops {
		switch {
		case (op.Verb == queue.Put || op.Verb == queue.Delete) && l.observers[op.In] != nil:
			l.observers[op.In](op.Key, op.Verb == queue.Delete)
		case op.Verb == queue.Put && l.timers[op.In] != nil:
			if l.timers[op.In].added(op.Key); err != nil {
				l.inDoubt.Store(op.In, nil)
			}
		case op.Verb != queue.Append:
		case err == nil:
			l.Lanes.Get(op.In).Offer(op.Seq, appended[0], op.Value)
			appended = appended[1:]
		default:
			// The store may have made the commit and failed only to say so.
			l.Lanes.Get(op.In).Rescan()
			l.inDoubt.Store(op.In, nil)
		}
	}
}

// lookAgain is for when the commits that got no answer can no longer take effect. One may have done so since the last look.
func (l *Ledger) lookAgain() {
	for name := range l.inDoubt.Range {
		if l.inDoubt.Delete(name); l.timers[name.(string)] != nil {
			l.timers[name.(string)].wake.Send()
		} else {
			l.Lanes.Get(name.(string)).Rescan()
		}
	}
}

// CommitWithRetry waits for the store as long as it takes, for when giving up would
// mean calling a subscriber again. A transaction that queues something gets one
// try, since a second could queue it twice.
func (l *Ledger) CommitWithRetry(tx *Tx) error {
	for {
		err := l.Commit(tx)
		if err == nil || tx.queues() || !group.Sleep(l.Lanes.Workers.Context(), checkInterval) {
			return err
		}
	}
}

// Save stores what has changed in a job's delivery.
func (l *Ledger) Save(job lane.Job) error {
	var tx Tx
	tx.Rewrite(job)
	return l.CommitWithRetry(&tx)
}

// Move takes a job to another stage on this node.
func (l *Ledger) Move(job lane.Job, to record.Stage) error {
	var tx Tx
	tx.Remove(job)
	tx.Enqueue(to, job.Delivery)
	return l.Commit(&tx)
}

// Backlog counts the entries that wait on this node, by Trigger.
func (l *Ledger) Backlog(ctx context.Context) (map[string]int, error) {
	lanes, err := l.Queue.Lanes(ctx)
	backlog := map[string]int{}
	for name, count := range lanes {
		if s, trigger := record.SplitLane(name); s != record.GlobalStage {
			backlog[trigger] += count
		}
	}
	return backlog, err
}
