package payload

import (
	"context"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/record"
)

// Take makes this node answerable for a delivery: it holds its states under their Hold names.
func Take(tx *ledger.Tx, d *record.Delivery, purpose string) { Describe(tx, d, purpose) }

// Describe says what the states of a delivery that was taken are now waiting for.
func Describe(tx *ledger.Tx, d *record.Delivery, purpose string) {
	for _, e := range d.Events() {
		if e.State != nil {
			Hold(tx, e.Hold, record.Hold{Ref: *e.State, For: purpose + " " + d.Trigger})
		}
	}
}

// Release reverses Take, and starts the grace time of the delivery's states.
func Release(tx *ledger.Tx, d *record.Delivery) {
	tx.ReleaseReplicas(d)
	for _, e := range d.Events() {
		if e.State != nil {
			StartGrace(tx, e.Hold, *e.State, e.Grace)
		}
	}
}

// Finish ends a job's delivery on this node.
func Finish(tx *ledger.Tx, job lane.Job) {
	tx.Remove(job)
	Release(tx, job.Delivery)
}

// Hold adds or replaces a hold.
func Hold(tx *ledger.Tx, name string, hold record.Hold) {
	tx.Put(record.Holds, record.HoldKey(hold.Ref.ID, name), record.JSON(hold))
}

// Unhold ends a hold, on a state that keeps another.
func Unhold(tx *ledger.Tx, name string, ref record.Ref) {
	tx.Delete(record.Holds, record.HoldKey(ref.ID, name))
}

// StartGrace ends a hold, and keeps its state for the grace time.
func StartGrace(tx *ledger.Tx, name string, ref record.Ref, grace time.Duration) {
	Unhold(tx, name, ref)
	// A name of its own keeps the timer from ending a later hold of the old name.
	name, until := record.NewID(), time.Now().Add(grace)
	tx.Insert(record.Holds, record.HoldKey(ref.ID, name), record.JSON(record.Hold{Ref: ref, Until: until}))
	tx.InsertTimer(record.GraceTimers, ledger.Timer{Due: until, Subject: record.HoldKey(ref.ID, name), Value: ref.Key()})
}

// List returns a page of the states that have holds.
func (s *Store) List(ctx context.Context, after string, limit int) ([]dataplane.State, error) {
	if after != "" {
		// The digit 0 follows the slash, so this sorts after all holds of that state.
		after += "0"
	}
	states := []dataplane.State{}
	err := ledger.Each(ctx, s.Ledger, record.Holds, after, func(_ string, kept *small) error {
		hold := &kept.Hold
		if len(states) == 0 || states[len(states)-1].ID != hold.Ref.ID {
			if len(states) == limit {
				return ledger.ErrStop
			}
			info, err := s.Stat(ctx, hold.Ref.ID)
			if err != nil {
				return err
			}
			if kept.Data != nil {
				info.Size, info.Digest = int64(len(kept.Data)), hold.Ref.Digest
			}
			states = append(states, dataplane.State{ID: hold.Ref.ID, Key: hold.Ref.Key(), Size: max(hold.Ref.Size, info.Size), Stored: info.Digest != ""})
		}
		if last, reason := &states[len(states)-1], waitingFor(hold); !slices.Contains(last.WaitingFor, reason) {
			last.WaitingFor = append(last.WaitingFor, reason)
		}
		return nil
	})
	return states, err
}

func waitingFor(hold *record.Hold) string {
	switch {
	case !hold.Until.IsZero():
		return "grace time, until " + hold.Until.UTC().Format(time.RFC3339)
	case hold.Ask != "":
		return hold.For + " (node " + hold.Ask + ")"
	}
	return hold.For
}
