// Package events reads the deliveries whose event is stored once for several Triggers.
package events

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// cacheBytes bounds each of a Reader's two generations of events.
const cacheBytes = 8 << 20

// ErrUnreadable is wrapped by the error for an entry that no later try will read either.
var ErrUnreadable = errors.New("unreadable")

type unreadable struct{ error }

func (u unreadable) Is(target error) bool { return target == ErrUnreadable }

// Reader keeps the events that it has lately read, so that their deliveries share
// their memory too. It is safe for concurrent use, and the zero value is ready.
type Reader struct {
	mu           sync.Mutex
	newer, older map[string]*record.Event
	size         int
}

func (r *Reader) event(ctx context.Context, store queue.Store, id string) (*record.Event, error) {
	if e := r.cached(id); e != nil {
		return e, nil
	}
	encoded, found, err := store.Get(ctx, record.Events, id)
	if err != nil {
		return nil, err
	} else if !found {
		return nil, unreadable{fmt.Errorf("the store has lost its event, row %q of %s", id, record.Events)}
	}
	e, err := record.DecodeEvent(id, encoded)
	if err != nil {
		return nil, unreadable{fmt.Errorf("its event, row %q of %s: %w", id, record.Events, err)}
	}
	return r.keep(e, len(encoded)), nil
}

func (r *Reader) cached(id string) *record.Event {
	r.mu.Lock()
	defer r.mu.Unlock()
	if e := r.newer[id]; e != nil {
		return e
	}
	return r.older[id]
}

// keep returns e, or the same event if another caller has read it meanwhile.
func (r *Reader) keep(e *record.Event, size int) *record.Event {
	const decodedOverhead = 1 << 10
	r.mu.Lock()
	defer r.mu.Unlock()
	if first := r.newer[e.ID]; first != nil {
		return first
	}
	if r.newer == nil || r.size > cacheBytes {
		r.newer, r.older, r.size = map[string]*record.Event{}, r.newer, 0
	}
	r.newer[e.ID], r.size = e, r.size+size+decodedOverhead
	return e
}

// Delivery decodes an entry of a lane, as the store has it. It returns nil and no
// error if the entry has been removed since it was read.
func (r *Reader) Delivery(ctx context.Context, store queue.Store, lane string, entry queue.Entry) (d *record.Delivery, err error) {
	slot, shared := record.SlotOfEntry(entry.Value)
	if !shared {
		d, err = record.Decode(entry.Value)
	} else if e, readErr := r.event(ctx, store, slot.Event); readErr == nil {
		_, trigger := record.SplitLane(lane)
		d, err = e.DecodeEntry(trigger, entry.Value)
	} else if now, err := store.Read(ctx, lane, entry.Seq-1, 1); err != nil || len(now) == 0 || now[0].Seq != entry.Seq {
		return nil, err
	} else {
		return nil, readErr
	}
	if err != nil {
		return nil, unreadable{err}
	}
	return d, nil
}

// Whole returns a store whose entries and rows have all that they share with others.
// One whose event is lost comes as damaged.
func (r *Reader) Whole(store queue.Store) queue.Store { return whole{store, r} }

type whole struct {
	queue.Store
	reader *Reader
}

func (w whole) Read(ctx context.Context, lane string, after uint64, limit int) ([]queue.Entry, error) {
	entries, err := w.Store.Read(ctx, lane, after, limit)
	for i, entry := range entries {
		if _, shared := record.SlotOfEntry(entry.Value); !shared {
			continue
		}
		switch d, err := w.reader.Delivery(ctx, w.Store, lane, entry); {
		case errors.Is(err, ErrUnreadable):
			entries[i].Value = queue.MarkDamaged(entry.Value)
		case err != nil:
			return nil, err
		case d == nil:
			// A shorter page would pass for the end of the lane.
			rest, err := w.Read(ctx, lane, entry.Seq, limit-i)
			return append(entries[:i], rest...), err
		default:
			entries[i].Value = d.Encode()
		}
	}
	return entries, err
}

func (w whole) Get(ctx context.Context, table, key string) ([]byte, bool, error) {
	value, found, err := w.Store.Get(ctx, table, key)
	if err != nil || !found {
		return nil, false, err
	}
	return w.restore(ctx, table, key, value)
}

func (w whole) Scan(ctx context.Context, table, prefix, after string, limit int) ([]queue.Row, error) {
	rows, err := w.Store.Scan(ctx, table, prefix, after, limit)
	for i := 0; i < len(rows) && err == nil; i++ {
		var found bool
		if rows[i].Value, found, err = w.restore(ctx, table, rows[i].Key, rows[i].Value); !found && err == nil {
			rest, err := w.Scan(ctx, table, prefix, rows[i].Key, limit-i)
			return append(rows[:i], rest...), err
		}
	}
	if err != nil {
		return nil, err
	}
	return rows, nil
}

// restore returns a row with its data. It reports false if the row has been deleted since it was read.
func (w whole) restore(ctx context.Context, table, key string, value []byte) ([]byte, bool, error) {
	slot, shared := record.SlotOfRow(table, value)
	if _, damaged := queue.Damaged(value); !shared || damaged {
		return value, true, nil
	}
	e, err := w.reader.event(ctx, w.Store, slot.Event)
	if err == nil {
		return e.RestoreData(value, slot), true, nil
	} else if !errors.Is(err, ErrUnreadable) {
		return nil, false, err
	}
	now, found, err := w.Store.Get(ctx, table, key)
	if slotNow, _ := record.SlotOfRow(table, now); found && slotNow != slot {
		return w.restore(ctx, table, key, now)
	}
	return queue.MarkDamaged(value), found, err
}
