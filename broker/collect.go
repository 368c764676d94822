package broker

import (
	"context"
	"errors"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
)

// sweepInterval is the time between two searches for states that nothing holds.
// Only a crash or a failing store leaves any, and both start a sweep at once.
const sweepInterval = 10 * time.Minute

// doubts are the states that may have no hold.
type doubts struct {
	wake chan struct{}
	mu   sync.Mutex
	ids  map[string]bool
}

func (d *doubts) add(id string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.ids == nil {
		d.ids = map[string]bool{}
	}
	d.ids[id] = true
	signal(d.wake)
}

func (d *doubts) take() map[string]bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	ids := d.ids
	d.ids = nil
	return ids
}

// collect frees the states that nothing holds.
func (n *node) collect() {
	for nextSweep := time.Now().Add(sweepInterval); ; {
		var err error
		select {
		case <-n.life.Done():
			return
		case <-n.doubts.wake:
			for id := range n.doubts.take() {
				if err = n.freeIfUnheld(n.life, id, ""); err != nil {
					break
				}
			}
		case <-n.sweepNow:
			nextSweep = time.Now()
		case <-time.After(time.Until(nextSweep)):
			nextSweep = time.Now().Add(sweepInterval)
			err = n.sweep(n.life)
		}
		if err != nil {
			n.warn(err, "cannot free states")
			nextSweep = time.Now().Add(timerRetry)
		}
	}
}

// sweep brings the store in line with the routes, and frees what is left over.
func (n *node) sweep(ctx context.Context) error {
	if n.Ready() != nil {
		// Whatever makes the node ready asks for a sweep.
		return nil
	}
	t := n.table.Load()
	n.transfers.forgetOld()
	var unheld []string
	var scanErr error
	err := n.vault.Recount(ctx, func(info state.Info) {
		if scanErr == nil {
			var held bool
			if held, scanErr = n.isHeld(ctx, info.ID); !held {
				unheld = append(unheld, info.ID)
			}
		}
	})
	for _, id := range unheld {
		n.doubts.add(id)
	}
	return errors.Join(err, scanErr, n.reweigh(ctx), n.rerouteJoins(ctx, t), n.dropOrphanedDeadLetters(ctx, t), n.rehomeNames(ctx, t))
}

func (n *node) isHeld(ctx context.Context, stateID string) (bool, error) {
	rows, err := n.queue.Scan(ctx, record.Holds, stateID+"/", "", 1)
	return len(rows) > 0, err
}

// freeIfUnheld frees a state that has no hold. key is its key, where that is known.
func (n *node) freeIfUnheld(ctx context.Context, stateID, key string) error {
	freed, err := n.vault.Free(ctx, stateID, func() (bool, error) {
		held, err := n.isHeld(ctx, stateID)
		if !held && err == nil {
			err = n.unshare(ctx, stateID)
		}
		return held, err
	})
	if parsed, parseErr := state.ParseKey(key); freed && err == nil && parseErr == nil {
		n.observe(activity.Note{Kind: activity.Freed, Workflow: parsed.Workflow, Key: key})
	}
	return err
}
