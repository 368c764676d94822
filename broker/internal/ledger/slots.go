package ledger

import (
	"context"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// A shared event stays until none of its slots is in use. They are bits and not a
// count, so that a commit which is repeated cannot end the event early.

type bits []byte

func (b *bits) set(i int) {
	if missing := i/8 + 1 - len(*b); missing > 0 {
		*b = append(*b, make([]byte, missing)...)
	}
	(*b)[i/8] |= 1 << (i % 8)
}

// slotChanges are the slots of one event that a commit leaves and takes. One that moves is in both.
type slotChanges struct{ left, taken bits }

func (e *effect) slotsOf(event string) *slotChanges {
	if e.slots == nil {
		e.slots = map[string]*slotChanges{}
	}
	if e.slots[event] == nil {
		e.slots[event] = new(slotChanges)
	}
	return e.slots[event]
}

// after returns the slots that are in use after the changes, with no zero byte at the end.
func (c *slotChanges) after(before bits) bits {
	now := make(bits, max(len(before), len(c.taken)))
	copy(now, before)
	for i := range min(len(now), len(c.left)) {
		now[i] &^= c.left[i]
	}
	for i, taken := range c.taken {
		now[i] |= taken
	}
	for len(now) > 0 && now[len(now)-1] == 0 {
		now = now[:len(now)-1]
	}
	return now
}

// source is an event that a commit's deliveries refer to.
type source struct {
	*record.Event
	// fresh is set if the store has yet to be given it.
	fresh bool
}

// keepEvents returns the ops that store and delete shared events to match an effect, and adds their places to it.
func (w *writer) keepEvents(e *effect, sources []source) ([]queue.Op, error) {
	if len(e.slots) == 0 {
		return nil, nil
	}
	if err := w.settle(); err != nil {
		return nil, err
	}
	byID := make(map[string]source, len(sources))
	for _, s := range sources {
		byID[s.ID] = s
	}
	ids := slices.Sorted(maps.Keys(e.slots))
	ops, known := make([][]queue.Op, len(ids)), make([][]prior, len(ids))
	err := inParallel(len(ids), func(i int) (err error) {
		ops[i], known[i], err = w.keepEvent(ids[i], e.slots[ids[i]], byID[ids[i]])
		return err
	})
	for _, p := range slices.Concat(known...) {
		e.costs[p.place] = p.cost
	}
	w.tables.Store(record.Events, nil)
	w.tables.Store(record.EventSlots, nil)
	return slices.Concat(ops...), err
}

func (w *writer) keepEvent(id string, changes *slotChanges, from source) (ops []queue.Op, known []prior, err error) {
	get := func(table string) (value []byte, found bool) {
		if !from.fresh && err == nil {
			if value, found, err = w.store.Get(context.Background(), table, id); found {
				known = append(known, prior{place{in: table, key: id}, record.CostOfRow(table, id, value)})
			}
		}
		return value, found
	}
	before, listed := get(record.EventSlots)
	_, damaged := queue.Damaged(before)
	now := changes.after(before)
	switch {
	case damaged || slices.Equal(before, now):
	case !listed:
		// If only the slots are lost, nothing says who else needs the event, so it stays.
		if _, stored := get(record.Events); !stored && from.Event != nil {
			ops = []queue.Op{{Verb: queue.Put, In: record.Events, Key: id, Value: from.Encode()}, {Verb: queue.Put, In: record.EventSlots, Key: id, Value: now}}
		}
	case len(now) > 0:
		ops = []queue.Op{{Verb: queue.Put, In: record.EventSlots, Key: id, Value: now}}
	default:
		get(record.Events)
		ops = []queue.Op{{Verb: queue.Delete, In: record.Events, Key: id}, {Verb: queue.Delete, In: record.EventSlots, Key: id}}
	}
	return ops, known, err
}

// minSharedData is the size from which a dead letter or a join refers to its event's data.
const minSharedData = 256

// shareData has the dead letters and joins that tx makes of its jobs take over their slots.
func (tx *Tx) shareData() {
	for _, d := range tx.removed {
		event, slot := d.Shared()
		if len(d.Data) < minSharedData || slices.ContainsFunc(tx.ops, func(op queue.Op) bool {
			queued, _ := record.SlotOfEntry(op.Value)
			return op.Verb == queue.Append && queued == slot
		}) {
			continue
		}
		for i, shared := 0, false; i < len(tx.ops) && !shared; i++ {
			if op := &tx.ops[i]; op.Verb == queue.Put && record.SharesData(op.In) {
				op.Value, shared = event.ShareData(op.Value, slot)
			}
		}
	}
	tx.removed = nil
}
