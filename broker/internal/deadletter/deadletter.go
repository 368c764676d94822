// Package deadletter keeps the deliveries that were given up, until someone
// replays or drops them or their retention ends.
package deadletter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/redact"
)

// MaxBody is how much of a failure's body is kept: 1,024 characters of base64.
const MaxBody = 768

// Fail sends a delivery that this node has taken to the dead-letter sink, or else keeps
// it. status and body are the last answer's. With no answer, status is 0 and body the reason.
func Fail(tx *ledger.Tx, r *routing.Route, d *record.Delivery, status int, body []byte) {
	address := redact.URL(cmp.Or(d.URL, r.Subscriber.URL))
	body = []byte(redact.Tokens(string(body)))
	d.Failure = &record.Failure{URL: address, Status: status, Body: body[:min(len(body), MaxBody)], Attempts: d.Attempts}
	if d.Attempts, d.Due = 0, (time.Time{}); r.Delivery.DeadLetterSink == nil {
		Keep(tx, r, d)
		return
	}
	payload.Describe(tx, d, "the dead-letter sink of")
	tx.Enqueue(record.SinkStage, d)
}

// GiveUp ends a job's attempts at its subscriber, and commits Fail.
func GiveUp(l *ledger.Ledger, r *routing.Route, job lane.Job, status int, body []byte) error {
	var tx ledger.Tx
	tx.Remove(job)
	Fail(&tx, r, job.Delivery, status, body)
	return l.Commit(&tx)
}

// Keep stores a delivery that has its Failure as a dead letter.
func Keep(tx *ledger.Tx, r *routing.Route, d *record.Delivery) {
	now := time.Now()
	id := fmt.Sprintf("%011x%s", now.UnixMilli(), record.NewID()[:9])
	if r.Options.Replicated && d.ReplicaID == "" {
		d.ReplicaID = record.NewID()
	}
	put(tx, id, record.DeadLetter{Delivery: d, At: now, Until: now.Add(r.Options.Retention)})
	tx.Tell(d, activity.Note{Kind: activity.DeadLettered, Attempt: d.Failure.Attempts, Status: d.Failure.Status, Detail: d.Failure.String()})
}

func put(tx *ledger.Tx, id string, letter record.DeadLetter) {
	payload.Describe(tx, letter.Delivery, "dead letter "+id+" of")
	tx.Put(record.DeadLetters, id, record.JSON(letter))
	tx.SetTimer(record.DeadLetterTimers, ledger.Timer{Due: letter.Until, Subject: id, Value: string(record.OwnedBy(letter.Delivery.Broker))})
	setGuards(tx, letter.Delivery, id)
}

func remove(tx *ledger.Tx, id string, letter *record.DeadLetter) {
	tx.Delete(record.DeadLetters, id)
	tx.ClearTimers(record.DeadLetterTimers, ledger.Timer{Due: letter.Until, Subject: id})
}

// setGuards has the keepers of a delivery's replicas learn which dead letter it is, if any.
func setGuards(tx *ledger.Tx, d *record.Delivery, letterID string) {
	for _, e := range d.Events() {
		if e.ReplicaID != "" {
			tx.Put(record.Replicated, e.ReplicaID, []byte(letterID))
		}
	}
}

func isID(text string) bool { return text != "" && len(text) <= record.MaxNameBytes }

// Store lists and removes dead letters.
type Store struct {
	Ledger *ledger.Ledger
	Router *routing.Router
}

// DeadLetters implements dataplane.Inventory.
func (s *Store) DeadLetters(ctx context.Context, after string, limit int) ([]dataplane.DeadLetter, error) {
	letters := []dataplane.DeadLetter{}
	err := ledger.Each(ctx, s.Ledger, record.DeadLetters, after, func(id string, letter *record.DeadLetter) error {
		if len(letters) == limit {
			return ledger.ErrStop
		}
		d, why := letter.Delivery, cmp.Or(letter.Delivery.Failure, new(record.Failure))
		letters = append(letters, dataplane.DeadLetter{
			ID: id, Broker: d.Broker, Trigger: d.Trigger, Workflow: d.Workflow(),
			Event: d.Attributes.Get("id"), Type: d.Attributes.Get("type"), Source: d.Attributes.Get("source"),
			Size: d.Size(), Attempts: why.Attempts, Status: why.Status,
			Reason: strings.ToValidUTF8(why.String(), "?"), At: letter.At, Until: letter.Until,
		})
		return nil
	})
	return letters, err
}

// remove deletes a dead letter, in one commit with whatever then adds.
func (s *Store) remove(ctx context.Context, id string, then func(*ledger.Tx, *record.Delivery)) error {
	if !isID(id) {
		return dataplane.ErrNoDeadLetter
	}
	var locked group.Cleanups
	defer locked.Run()
	letter, err := ledger.GetLocked[record.DeadLetter](ctx, s.Ledger, record.DeadLetters, id, &locked)
	if letter == nil {
		return cmp.Or(err, dataplane.ErrNoDeadLetter)
	}
	var tx ledger.Tx
	remove(&tx, id, letter)
	then(&tx, letter.Delivery)
	return s.Ledger.Commit(&tx)
}

// Replay implements dataplane.Inventory.
func (s *Store) Replay(ctx context.Context, id string) error {
	return s.remove(ctx, id, func(tx *ledger.Tx, d *record.Delivery) {
		d.Failure, d.Attempts, d.Due, d.Routes, d.Contended, d.Started = nil, 0, time.Time{}, "", "", time.Now()
		tx.Tell(d, activity.Note{Kind: activity.Replayed, Detail: id})
		setGuards(tx, d, "")
		switch r := s.Router.Table().Route(d.Trigger); {
		case r == nil:
			// The lane drops it if the Trigger is deleted, and keeps it if the routes are yet to come.
			tx.Enqueue(record.CallStage, d)
		case d.Hops <= 0:
			routeSpentReply(tx, r.Broker, d)
		default:
			payload.Describe(tx, d, "delivery to")
			tx.Enqueue(r.LocalStage(d), d)
		}
	})
}

// routeSpentReply replays a reply whose hop count was spent. It is kept under the
// Trigger that made it, and was meant for those that it matches.
func routeSpentReply(tx *ledger.Tx, b *routing.Broker, reply *record.Delivery) {
	for _, r := range b.Match(reply.Attributes.With(reply.Hidden...)) {
		d := reply.Clone()
		d.Trigger, d.Hold, d.Hops, d.Grace, d.Hidden = r.ID, record.NewID(), record.MaxHops, r.Options.Grace, nil
		d.Order, d.Lineage = r.OrderOf(d.Attributes), record.DerivedID(cmp.Or(reply.Lineage, record.NewID()), r.ID)
		if d.ReplicaID = ""; r.Options.Replicated {
			d.ReplicaID = record.NewID()
			tx.NeedReplica(d)
		}
		payload.Take(tx, d, "delivery to")
		tx.Enqueue(r.LocalStage(d), d)
	}
	payload.Release(tx, reply)
}

// Drop implements dataplane.Inventory.
func (s *Store) Drop(ctx context.Context, id string) error {
	return s.drop(ctx, id, "the dead letter was dropped")
}

func (s *Store) drop(ctx context.Context, id, why string) error {
	return s.remove(ctx, id, func(tx *ledger.Tx, d *record.Delivery) {
		tx.Tell(d, activity.Note{Kind: activity.Finished, Detail: why})
		payload.Release(tx, d)
	})
}

// Expire drops the dead letters whose retention has ended.
func (s *Store) Expire(ctx context.Context, timers []ledger.Timer) error {
	var tx ledger.Tx
	for _, t := range timers {
		if err := s.drop(ctx, t.Subject, "the dead letter's retention ended"); err != nil && !errors.Is(err, dataplane.ErrNoDeadLetter) {
			return err
		}
	}
	tx.ClearTimers(record.DeadLetterTimers, timers...)
	return s.Ledger.Commit(&tx)
}

// DropOrphans drops the dead letters of deleted Triggers.
func (s *Store) DropOrphans(ctx context.Context) error {
	return ledger.Each(ctx, s.Ledger, record.DeadLetters, "", func(id string, letter *record.DeadLetter) error {
		if s.Router.Table().Route(letter.Delivery.Trigger) != nil {
			return nil
		}
		if err := s.drop(ctx, id, "the Trigger was deleted"); !errors.Is(err, dataplane.ErrNoDeadLetter) {
			return err
		}
		return nil
	})
}
