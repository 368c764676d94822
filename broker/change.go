package broker

import (
	"errors"
	"time"

	"databelt.dev/databelt/broker/internal/journal"
	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// pageSize is how many entries or rows are read at a time.
const pageSize = 256

// change gathers what one commit does.
type change struct {
	ops []queue.Op
	// appended has the delivery of each Append in ops, in order. Once committed
	// they belong to their lanes.
	appended []*record.Delivery
	weight   int64
	// freeing is set on a change that moves accepted work on, which even a full
	// store must take.
	freeing bool
	// patient is set when nothing waits for the change, unless it queues something.
	patient bool
}

func (c *change) put(table, key string, value []byte) {
	c.ops = append(c.ops, queue.Op{Verb: queue.Put, In: table, Key: key, Value: value})
}

func (c *change) delete(table, key string) {
	c.ops = append(c.ops, queue.Op{Verb: queue.Delete, In: table, Key: key})
}

func (c *change) enqueue(s stage, d *record.Delivery) {
	c.ops = append(c.ops, queue.Op{Verb: queue.Append, In: string(s) + d.Trigger, Value: d.Encode()})
	c.appended = append(c.appended, d)
}

func (c *change) rewrite(job lane.Job) {
	c.ops = append(c.ops, queue.Op{Verb: queue.Rewrite, In: job.Lane, Seq: job.Seq, Value: job.Delivery.Encode()})
}

func (c *change) remove(job lane.Job) {
	c.ops = append(c.ops, queue.Op{Verb: queue.Remove, In: job.Lane, Seq: job.Seq})
}

// take makes this node answerable for a delivery, which must have its Hold names.
func (c *change) take(d *record.Delivery, purpose string) {
	for _, e := range d.Events() {
		c.weight += e.Weight()
	}
	c.describeHolds(d, purpose)
}

func (c *change) describeHolds(d *record.Delivery, purpose string) {
	for _, e := range d.Events() {
		if e.State != nil {
			c.hold(e.Hold, record.Hold{Ref: *e.State, For: purpose + " " + d.Trigger})
		}
	}
}

// release reverses take, and starts the grace time of the delivery's states.
func (c *change) release(d *record.Delivery) {
	for _, e := range d.Events() {
		c.weight -= e.Weight()
		if e.State != nil {
			c.startGrace(e.Hold, *e.State, e.Grace)
		}
	}
	c.unguard(d)
}

// finish ends a job's delivery on this node.
func (c *change) finish(job lane.Job) {
	c.freeing = true
	c.remove(job)
	c.release(job.Delivery)
}

// unguard lets the node that keeps a replica of the delivery drop it.
func (c *change) unguard(d *record.Delivery) {
	if d.ReplicaID != "" {
		c.delete(record.Replicated, d.ReplicaID)
	}
	for _, part := range d.Parts {
		c.unguard(part)
	}
}

func (n *node) commit(c *change) error {
	if len(c.ops) == 0 {
		return nil
	}
	return n.journal.Commit(journal.Change{Ops: c.ops, Freeing: c.freeing, Patient: c.patient && len(c.appended) == 0, Done: func(err error) {
		if err == nil {
			// Finishing work that was never weighed must not hide the work that comes after it.
			if queued := n.queued.Add(c.weight); queued < 0 {
				n.queued.CompareAndSwap(queued, 0)
			}
		} else if errors.Is(err, state.ErrFull) {
			return
		}
		appended := c.appended
		for _, op := range c.ops {
			switch {
			case op.Verb == queue.Put && n.alarms[op.In] != nil:
				n.alarms[op.In].set(op.Key)
			case op.Verb != queue.Append:
			case err == nil:
				n.lane(op.In).Offer(op.Seq, appended[0])
				appended = appended[1:]
			default:
				// The store may have made the commit and failed only to say so.
				n.lane(op.In).Rescan()
			}
		}
	}})
}

// insist commits a change that does no harm if made twice, waiting for the store
// as long as it takes. Giving up would mean calling the subscriber again. A change
// that queues something gets one try, since a second could queue it twice.
func (n *node) insist(c *change) error {
	for {
		err := n.commit(c)
		if err == nil || len(c.appended) > 0 || !pause(n.working, 250*time.Millisecond) {
			return err
		}
	}
}
