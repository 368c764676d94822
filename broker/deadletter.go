package broker

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/state"
)

// giveUp ends a job's attempts at its subscriber.
func (n *node) giveUp(r *route, job lane.Job, why *record.Failure) error {
	c := change{freeing: true}
	c.remove(job)
	return n.commitFailures(&c, c.fail(r, job.Delivery, why))
}

// fail sends a delivery, which this node has taken, to the sink, or else keeps it.
func (c *change) fail(r *route, d *record.Delivery, why *record.Failure) []activity.Note {
	d.Failure, d.Attempts, d.Due = why, 0, time.Time{}
	if r.Delivery.DeadLetterSink == nil {
		return c.keepDeadLetter(r, d)
	}
	c.describeHolds(d, "the dead-letter sink of")
	c.enqueue(sinkStage, d)
	return nil
}

func (c *change) keepDeadLetter(r *route, d *record.Delivery) []activity.Note {
	now := time.Now()
	id := fmt.Sprintf("%011x%s", now.UnixMilli(), newID()[:9])
	c.unguard(d)
	d.ReplicaID = ""
	c.describeHolds(d, "dead letter "+id+" of")
	letter := record.DeadLetter{Delivery: d, At: now, Until: now.Add(r.Options.Retention)}
	c.put(record.DeadLetters, id, record.JSON(letter))
	c.setTimer(deadTimers, timer{due: letter.Until, subject: id})
	return []activity.Note{about(d, activity.Note{
		Kind: activity.DeadLettered, Attempt: d.Failure.Attempts, Status: d.Failure.Status, Detail: d.Failure.String(),
	})}
}

func (n *node) commitFailures(c *change, notes []activity.Note) error {
	if err := n.commit(c); err != nil {
		return err
	}
	for _, what := range notes {
		n.logDeadLetter(what)
		n.observe(what)
	}
	return nil
}

func (n *node) logDeadLetter(what activity.Note) {
	n.Log.Warn("keeping a dead letter", "trigger", what.Trigger, "workflow", what.Workflow, "event", what.Event, "reason", loggable(what.Status, what.Detail))
}

// loggable keeps the words of a subscriber's answer out of the log: they may quote a signed URL.
func loggable(status int, reason string) string {
	if status != 0 {
		return "status " + strconv.Itoa(status)
	}
	return reason
}

// postToSink makes one attempt at the dead-letter sink, under the Trigger's delivery settings.
func (n *node) postToSink(ctx context.Context, r *route, job lane.Job) (time.Time, error) {
	d, c := job.Delivery, change{freeing: true}
	var (
		failed *failure
		err    error
	)
	if r.Delivery.DeadLetterSink != nil {
		for _, part := range d.Events() {
			if failed, err = n.postFailed(ctx, r, part, d.Failure); failed != nil || err != nil {
				break
			}
		}
		if err != nil || failed != nil && ctx.Err() != nil {
			return time.Time{}, cmp.Or(err, ctx.Err())
		}
		if failed == nil {
			c.finish(job)
			n.tell(d, activity.Note{Kind: activity.Finished, Status: d.Failure.Status, Detail: "sent to the dead-letter sink: " + d.Failure.String()})
			return time.Time{}, n.insist(&c)
		}
		d.Attempts++
		if wait, again := retry.Next(r.Delivery, d.Attempts, failed.Answer, time.Now()); again {
			d.Due = time.Now().Add(wait)
			return d.Due, n.save(job)
		}
	}
	c.remove(job)
	return time.Time{}, n.commitFailures(&c, c.keepDeadLetter(r, d))
}

func (n *node) postFailed(ctx context.Context, r *route, d *record.Delivery, why *record.Failure) (*failure, error) {
	m := newMessage(r, d, *r.Delivery.DeadLetterSink)
	reason := why.Body
	if d.State != nil {
		if err := n.fetchWhole(n.working, *d.State); errors.Is(err, errGone) {
			// The sink is told that there was data, and why it does not get it.
			m.state, reason = nil, []byte(err.Error())
			m.attributes = m.attributes.With(event.Text(state.AttrKey, d.State.Key()))
		} else if err != nil {
			return nil, err
		}
	}
	code := strconv.Itoa(cmp.Or(why.Status, http.StatusInternalServerError))
	for _, attribute := range []event.Attribute{
		event.Text("knativeerrordest", why.URL),
		{Name: "knativeerrorcode", Value: code, Kind: event.Integer},
		event.Text("knativeerrordata", base64.StdEncoding.EncodeToString(reason[:min(len(reason), maxErrorBody)])),
	} {
		if _, present := m.attributes.Lookup(attribute.Name); !present {
			m.attributes = m.attributes.With(attribute)
		}
	}

	ctx, cancel := within(ctx, r.Delivery.Timeout)
	defer cancel()
	response, done, err := n.post(ctx, r, m) //nolint:bodyclose // done closes it.
	defer done()
	switch {
	case errors.As(err, &storeError{}):
		return nil, err
	case err != nil:
		return noAnswer(err, r.Delivery.Timeout), nil
	case !retry.Succeeded(response.StatusCode):
		return failureOf(response), nil
	}
	return nil, nil
}

// settleDeadLetter removes a dead letter, in one commit with whatever then adds.
func (n *node) settleDeadLetter(ctx context.Context, id string, then func(*change, *record.Delivery)) error {
	unlock, err := n.rowLocks.Lock(ctx, record.DeadLetters+id)
	if err != nil {
		return err
	}
	defer unlock()
	var letter record.DeadLetter
	if id == "" || len(id) > maxNameBytes {
		return dataplane.ErrNoDeadLetter
	}
	if found, err := getRow(ctx, n.queue, record.DeadLetters, id, &letter); !found || err != nil {
		return cmp.Or(err, dataplane.ErrNoDeadLetter)
	}
	c := change{freeing: true}
	c.delete(record.DeadLetters, id)
	c.clearTimer(deadTimers, timer{due: letter.Until, subject: id})
	then(&c, letter.Delivery)
	return n.commit(&c)
}

func (n *node) Replay(ctx context.Context, id string) error {
	return n.settleDeadLetter(ctx, id, func(c *change, d *record.Delivery) {
		d.Failure, d.Attempts, d.Due, d.Routes, d.Contended = nil, 0, time.Time{}, "", ""
		d.Started = time.Now()
		n.tell(d, activity.Note{Kind: activity.Replayed, Detail: id})
		switch r := n.routeOf(d.Trigger); {
		case r == nil:
			// The lane drops it if the Trigger is deleted, and keeps it if the routes are yet to come.
			c.enqueue(callStage, d)
		case d.Hops <= 0:
			c.routeSpentReply(r.broker, d)
		default:
			c.describeHolds(d, "delivery to")
			c.enqueue(r.localStage(d), d)
		}
	})
}

// routeSpentReply replays a reply whose hop count was spent. It is kept under the
// Trigger that made it, and was meant for those that it matches.
func (c *change) routeSpentReply(b *brokerRoutes, reply *record.Delivery) {
	for _, r := range b.match(reply.Attributes.With(reply.Hidden...)) {
		d := reply.Clone()
		d.Trigger, d.Hold, d.Hops, d.Grace, d.Hidden = r.id, newID(), maxHops, r.Options.Grace, nil
		d.Order, d.Lineage = r.orderOf(d.Attributes), derivedID(cmp.Or(reply.Lineage, newID()), r.id)
		c.take(d, "delivery to")
		c.enqueue(r.localStage(d), d)
	}
	c.release(reply)
}

func (n *node) Drop(ctx context.Context, id string) error {
	return n.dropDeadLetter(ctx, id, "the dead letter was dropped")
}

func (n *node) dropDeadLetter(ctx context.Context, id, why string) error {
	return n.settleDeadLetter(ctx, id, func(c *change, d *record.Delivery) {
		n.tell(d, activity.Note{Kind: activity.Finished, Detail: why})
		c.release(d)
	})
}

func (n *node) expireDeadLetters(ctx context.Context, timers []timer) error {
	c := change{freeing: true}
	for _, t := range timers {
		if err := n.dropDeadLetter(ctx, t.subject, "the dead letter's retention ended"); errors.Is(err, dataplane.ErrNoDeadLetter) {
			c.clearTimer(deadTimers, t)
		} else if err != nil {
			return err
		}
	}
	return n.commit(&c)
}

// dropOrphanedDeadLetters releases what deleted Triggers held.
func (n *node) dropOrphanedDeadLetters(ctx context.Context, t *table) error {
	return eachRow(ctx, n, record.DeadLetters, func(id string, letter record.DeadLetter) error {
		if t.triggers[letter.Delivery.Trigger] != nil || n.routeOf(letter.Delivery.Trigger) != nil {
			return nil
		}
		if err := n.dropDeadLetter(ctx, id, "the Trigger was deleted"); !errors.Is(err, dataplane.ErrNoDeadLetter) {
			return err
		}
		return nil
	})
}
