package space

import (
	"context"
	"errors"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Weighed counts the weight of a commit.
func (m *Manager) Weighed(bytes int64) {
	// Finishing work that was never weighed must not hide the work that comes after it.
	if queued := m.queued.Add(bytes); queued < 0 {
		m.queued.CompareAndSwap(queued, 0)
	}
}

// Doubt says that the count may be off, so that the next Reweigh runs.
func (m *Manager) Doubt() { m.unweighed.Store(true) }

// Recover counts a store that the node has just opened. With no limit that can wait for Reweigh.
func (m *Manager) Recover(ctx context.Context) error {
	if m.Doubt(); m.Limit == 0 {
		return nil
	}
	if err := m.Payloads.Recount(ctx, func(state.Info) {}); err != nil {
		return err
	}
	total, err := m.weighQueued(ctx)
	if err == nil {
		m.queued.Store(total)
	}
	return err
}

// Reweigh corrects the count for commits whose outcome was never learned, and for
// entries that were lost with the store. With no limit to keep, it runs only
// when the count is known to be off.
func (m *Manager) Reweigh(ctx context.Context) error {
	// It is cleared first, so that a doubt which arises during the count stands.
	doubted := m.unweighed.Swap(false)
	if m.Limit == 0 && !doubted {
		return nil
	}
	changed, before := m.Ledger.WatchWork(), m.queued.Load()
	total, err := m.weighQueued(ctx)
	if counted := err == nil && !changed() && m.queued.CompareAndSwap(before, total); !counted && doubted {
		// Work came or went meanwhile, so the total is out of date.
		m.Doubt()
		m.ReweighLater()
	}
	return err
}

func (m *Manager) weighQueued(ctx context.Context) (total int64, _ error) {
	lanes, err := m.Ledger.Queue.Lanes(ctx)
	if err != nil {
		return 0, err
	}
	delete(lanes, record.GlobalStage.Lane(""))
	for name := range lanes {
		for after, more := uint64(0), true; more; {
			entries, err := m.Ledger.Queue.Read(ctx, name, after, ledger.PageSize)
			if err != nil {
				return 0, err
			}
			for _, entry := range entries {
				if d, err := record.Decode(entry.Value); err == nil {
					total += d.TotalWeight()
				}
				after = entry.Seq
			}
			more = len(entries) == ledger.PageSize
		}
	}
	// A row of each of these tables has either a delivery or parts.
	type row struct {
		Delivery *record.Delivery
		Parts    []*record.Delivery
	}
	for _, table := range []string{record.Joins, record.DeadLetters, record.Replicas} {
		if err := ledger.Each(ctx, m.Ledger, table, "", func(_ string, r *row) error {
			for _, d := range append(r.Parts, r.Delivery) {
				if d != nil {
					total += d.TotalWeight()
				}
			}
			return nil
		}); err != nil {
			return 0, err
		}
	}
	return total, nil
}

// sentAhead returns the part of Used that is kept only for deliveries that are still on other nodes.
func (m *Manager) sentAhead(ctx context.Context) (total int64, _ error) {
	replicaHolds, usedHere := map[string]bool{}, map[string]bool{}
	err := ledger.Each(ctx, m.Ledger, record.Replicas, "", func(_ string, r *record.Replica) error {
		if r.Delivery.Target == r.Owner {
			return nil
		}
		for _, part := range r.Delivery.Events() {
			if total += part.Weight(); part.State != nil {
				replicaHolds[record.HoldKey(part.State.ID, part.Hold)] = true
			}
		}
		return nil
	})
	err = errors.Join(err, ledger.Each(ctx, m.Ledger, record.Holds, "", func(key string, hold *record.Hold) error {
		isTransfer := hold.Ask != "" && hold.About == ""
		usedHere[hold.Ref.ID] = usedHere[hold.Ref.ID] || !isTransfer && !replicaHolds[key] && hold.Until.IsZero()
		return nil
	}))
	for id, used := range usedHere {
		if !used && err == nil {
			var info state.Info
			info, err = m.Payloads.Stat(ctx, id)
			total += info.Size
		}
	}
	return total, err
}
