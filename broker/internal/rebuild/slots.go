package rebuild

import (
	"context"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// restoreSlots has each shared event stay for the records that refer to it, and for no others.
func (s *Service) restoreSlots(ctx context.Context, w *writer) error {
	// The ledger's own reads hide the slots.
	store, used := s.Ledger.Store.Queue(), map[string][]byte{}
	note := func(r queue.Record) {
		if slot, shared := record.SlotOf(r); shared {
			bits := used[slot.Event]
			bits = append(bits, make([]byte, max(slot.Index/8+1-len(bits), 0))...)
			bits[slot.Index/8] |= 1 << (slot.Index % 8)
			used[slot.Event] = bits
		}
	}
	err := ledger.EachEntry(ctx, store, func(lane string, entry queue.Entry) error {
		note(queue.Record{In: lane, Seq: entry.Seq, Value: entry.Value})
		return nil
	})
	for _, table := range []string{record.Joins, record.DeadLetters} {
		for after, more := "", true; more && err == nil; {
			var rows []queue.Row
			rows, err = store.Scan(ctx, table, "", after, ledger.PageSize)
			for _, row := range rows {
				note(queue.Record{In: table, Key: row.Key, Value: row.Value})
				after = row.Key
			}
			more = len(rows) == ledger.PageSize
		}
	}
	if err != nil {
		return err
	}
	if err := s.Ledger.Scan(ctx, record.EventSlots, "", "", func(row queue.Row) error {
		return w.change(func(tx *ledger.Tx) { tx.Delete(record.EventSlots, row.Key) })
	}); err != nil {
		return err
	}
	return s.Ledger.Scan(ctx, record.Events, "", "", func(row queue.Row) error {
		if bits := used[row.Key]; bits != nil {
			return w.change(func(tx *ledger.Tx) { tx.Put(record.EventSlots, row.Key, bits) })
		}
		s.Report.Log.Error("an event has lost its last deliveries", "about", record.Describe(row.Value))
		return w.change(func(tx *ledger.Tx) { tx.Delete(record.Events, row.Key) })
	})
}
