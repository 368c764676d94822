package ledger

import (
	"context"
	"fmt"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// A store needs many times the size of a commit in memory. So a commit with very many
// entries stores them packed in a few rows, and small commits then move those to the
// lanes. The first commit alone decides whether they are accepted.

const (
	// minStaged is the count of entries from which that is worth it.
	minStaged = 4096
	// stackBytes is how many bytes of entries go in one row.
	stackBytes = 128 << 10
)

type staging struct {
	id    string
	rows  int
	stack record.Stack
}

// Expect says that about so many of an owner's entries are coming, of which none
// has a state or a replica. Those need rows that must not be seen without their entry.
func (tx *Tx) Expect(owner record.Owner, entries int) {
	if entries >= minStaged {
		tx.staging = &staging{id: owner.NewID()}
	}
}

func (tx *Tx) stage(lane string, d *record.Delivery) {
	if event, slot := d.Shared(); event != nil {
		if tx.slots == nil {
			tx.slots = map[string]bits{}
		}
		taken := tx.slots[event.ID]
		taken.set(slot.Index)
		tx.slots[event.ID] = taken
	}
	if tx.staging.stack.Add(lane, tx.refer(d)); tx.staging.stack.Size() >= stackBytes {
		tx.packStaged()
	}
}

func (tx *Tx) packStaged() {
	if s := tx.staging; s != nil && s.stack.Size() > 0 {
		tx.Insert(record.Staged, fmt.Sprintf("%s/%06d", s.id, s.rows), s.stack.Pack())
		s.rows++
	}
}

// Unstage adds all staged entries to their lanes. Commit does so too, so this finds some only after a failure.
func (l *Ledger) Unstage(ctx context.Context) error {
	unlock, err := l.Lock(ctx, record.Staged, "")
	if err != nil {
		return err
	}
	defer unlock()
	// A row must not be added twice because its first commit got no answer.
	if err := l.Settle(); err != nil {
		return err
	}
	for after := ""; ; {
		rows, err := l.Queue.Scan(ctx, record.Staged, "", after, 1)
		if err != nil || len(rows) == 0 {
			return err
		}
		after = rows[0].Key
		tx := Tx{AllowWhenFull: true}
		tx.Delete(record.Staged, after)
		if damage := record.Unpack(rows[0].Value, func(lane string, value []byte) {
			tx.ops, tx.appended = append(tx.ops, queue.Op{Verb: queue.Append, In: lane, Value: value}), append(tx.appended, nil)
		}); damage != nil {
			l.reportDamage(record.Staged, rows[0], damage)
		} else if err := l.Commit(&tx); err != nil {
			return err
		}
	}
}
