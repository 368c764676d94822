package payload

import (
	"context"
	"encoding/binary"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// A store takes only whole chunks of a state. So that a short contact is not in vain,
// what a cut transfer had of its next chunk is kept as a row.

// Recover finds the tails that the store has.
func (s *Store) Recover(ctx context.Context) error {
	const page = 8
	for after := ""; ; {
		rows, err := s.Ledger.Queue.Scan(ctx, record.Tails, "", after, page)
		for _, row := range rows {
			after = row.Key
			s.noteTail(row.Key, true)
			// A sweep sees only states that have a chunk.
			s.freeLater(row.Key)
		}
		if err != nil || len(rows) < page {
			return err
		}
	}
}

func (s *Store) noteTail(id string, kept bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tails == nil {
		s.tails = map[string]bool{}
	}
	if s.tails[id] = true; !kept {
		delete(s.tails, id)
	}
}

func (s *Store) hasTail(id string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tails[id]
}

// keepTail drops its error, which only means that the bytes are sent again.
func (s *Store) keepTail(id string, offset int64, tail []byte) {
	var tx ledger.Tx
	tx.Put(record.Tails, id, append(binary.BigEndian.AppendUint64(make([]byte, 0, 8+len(tail)), uint64(offset)), tail...))
	s.noteTail(id, true)
	_ = s.Ledger.Commit(&tx)
}

// tailOf returns the bytes that follow the stored part of a state. If they are damaged, its digest will show that.
func (s *Store) tailOf(ctx context.Context, id string, stored state.Info) []byte {
	if stored.Digest != "" || !s.hasTail(id) {
		return nil
	}
	row, _, _ := s.Ledger.Queue.Get(ctx, record.Tails, id)
	if len(row) < 8 || binary.BigEndian.Uint64(row) != uint64(stored.Size) {
		return nil
	}
	return row[8:]
}

func (s *Store) dropTail(id string) error {
	if !s.hasTail(id) {
		return nil
	}
	tx := ledger.Tx{AllowWhenFull: true}
	tx.Delete(record.Tails, id)
	err := s.Ledger.Commit(&tx)
	s.noteTail(id, err != nil)
	return err
}
