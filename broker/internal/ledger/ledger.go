// Package ledger is the only writer of a node's queue. It commits transactions,
// runs the durable timers and the background tasks, and watches the store's health.
package ledger

import (
	"context"
	"errors"
	"slices"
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
	// Weighed is told the Weight of each commit.
	Weighed func(bytes int64)
	// InDoubt is told of each commit that failed, and may have been made all the same.
	InDoubt func()
	// Stored returns the bytes that the store has been given, for Health.
	Stored func() int64
	// Recover runs at start, and whenever the store may have lost writes, before work goes on.
	Recover []func(context.Context) error

	// Queue is for reading. It is set by Start.
	Queue   queue.Store
	journal journal
	locks   group.KeyedMutex
	health  atomic.Pointer[Health]
	// movesBegun and movesEnded count the commits that add, remove or move work.
	movesBegun, movesEnded atomic.Uint64
	// recovered is the run of the store for which Recover last succeeded.
	recovered string
	timers    map[string]*timerLoop
	loops     []loop
	observers map[string]func(key string, deleted bool)
}

// Start checks the store, and starts the timers and tasks in the background.
func (l *Ledger) Start(background *group.Group) {
	l.Queue = l.Store.Queue()
	l.journal.store = l.Queue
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
	// Weight is how many bytes of deliveries the commit adds to the store.
	Weight int64

	ops []queue.Op
	// appended has the delivery of each Append in ops, in order.
	appended []*record.Delivery
	notes    []activity.Note
}

// Put sets a row.
func (tx *Tx) Put(table, key string, value []byte) {
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Put, In: table, Key: key, Value: value})
}

// Delete removes a row.
func (tx *Tx) Delete(table, key string) {
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Delete, In: table, Key: key})
}

// Enqueue adds a delivery to a lane. After the commit it belongs to that lane's workers.
func (tx *Tx) Enqueue(s record.Stage, d *record.Delivery) {
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Append, In: s.Lane(d.Trigger), Value: d.Encode()})
	tx.appended = append(tx.appended, d)
}

// Rewrite stores what has changed in a job's delivery.
func (tx *Tx) Rewrite(job lane.Job) {
	tx.AllowWhenFull = true
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Rewrite, In: job.Lane, Seq: job.Seq, Value: job.Delivery.Encode()})
}

// Remove takes a job's entry out of its lane.
func (tx *Tx) Remove(job lane.Job) {
	tx.AllowWhenFull = true
	tx.ops = append(tx.ops, queue.Op{Verb: queue.Remove, In: job.Lane, Seq: job.Seq})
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
func (tx *Tx) Note(what activity.Note) { tx.notes = append(tx.notes, what) }

// Tell is Note for a note about a delivery.
func (tx *Tx) Tell(d *record.Delivery, what activity.Note) { tx.Note(report.About(d, what)) }

// Commit applies all of a transaction or none. After an error other than
// state.ErrFull, either may have happened.
func (l *Ledger) Commit(tx *Tx) error {
	// The notes are dated before the commit, after which workers make their own.
	at := time.Now()
	if tx.Weight != 0 || slices.ContainsFunc(tx.ops, func(op queue.Op) bool { return op.Verb == queue.Append || op.Verb == queue.Remove }) {
		l.movesBegun.Add(1)
		defer l.movesEnded.Add(1)
	}
	if len(tx.ops) > 0 {
		if err := l.journal.commit(change{
			ops: tx.ops, allowWhenFull: tx.AllowWhenFull, deferrable: tx.Deferrable && len(tx.appended) == 0,
			done: func(err error) { l.announce(tx, err) },
		}); err != nil {
			return err
		}
	}
	for _, what := range tx.notes {
		what.At = at
		l.Report.Note(what)
	}
	return nil
}

// WatchWork returns a function that reports whether work may have come, gone or moved
// since this call. A commit that is under way counts, as the store may show it already.
func (l *Ledger) WatchWork() (changed func() bool) {
	ended := l.movesEnded.Load()
	return func() bool { return l.movesBegun.Load() != ended }
}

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
		l.Weighed(tx.Weight)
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
			l.timers[op.In].added(op.Key)
		case op.Verb != queue.Append:
		case err == nil:
			l.Lanes.Get(op.In).Offer(op.Seq, appended[0])
			appended = appended[1:]
		default:
			// The store may have made the commit and failed only to say so.
			l.Lanes.Get(op.In).Rescan()
		}
	}
}

// CommitWithRetry waits for the store as long as it takes, for when giving up would
// mean calling a subscriber again. A transaction that queues something gets one
// try, since a second could queue it twice.
func (l *Ledger) CommitWithRetry(tx *Tx) error {
	for {
		err := l.Commit(tx)
		if err == nil || len(tx.appended) > 0 || !group.Sleep(l.Lanes.Workers.Context(), checkInterval) {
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
