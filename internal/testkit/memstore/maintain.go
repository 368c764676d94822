package memstore

import (
	"bytes"
	"context"
	"slices"

	"databelt.dev/databelt/internal/queue"
)

func (h *handle) Format(ctx context.Context) (format queue.Format, err error) {
	err = h.use(ctx, func(s *Store) error { format = s.format; return nil })
	return format, err
}

func (h *handle) SetFormat(ctx context.Context, format queue.Format) error {
	return h.use(ctx, func(s *Store) error { s.format = format; return nil })
}

func (h *handle) Tables(ctx context.Context) (names []string, err error) {
	err = h.use(ctx, func(s *Store) error {
		for name, table := range s.tables {
			if table.size > 0 {
				names = append(names, name)
			}
		}
		return nil
	})
	slices.Sort(names)
	return names, err
}

func (h *handle) SetAside(ctx context.Context, id string) (where string, err error) {
	err = h.use(ctx, func(s *Store) error {
		if st := s.states[id]; st != nil {
			for _, c := range st.chunks {
				s.used -= int64(len(c.data))
			}
			s.aside[id], where = st, "set-aside/"+id
			delete(s.states, id)
		}
		return nil
	})
	return where, err
}

// DamageRecords flips a bit in the last byte of text, in each entry and row that has it. It says how many those are.
func (s *Store) DamageRecords(text string) (count int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	flip := func(value []byte) {
		if at := bytes.Index(value, []byte(text)); at >= 0 {
			value[at+len(text)-1] ^= 8
			count++
		}
	}
	for _, lane := range s.lanes {
		for _, value := range lane.from(0) {
			flip(value)
		}
	}
	for _, table := range s.tables {
		for _, value := range table.from("") {
			flip(value)
		}
	}
	return count
}
