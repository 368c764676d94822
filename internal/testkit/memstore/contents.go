package memstore

import (
	"math"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// Contents is what a store held at one moment. Empty lanes and tables are left out.
type Contents struct {
	Lanes  map[string][]queue.Entry
	Tables map[string][]queue.Row
	States []state.Info
	// Payloads has the bytes of the sealed states, by id. Only Wipe fills it in.
	Payloads map[string][]byte
}

// Contents returns a copy of what the store holds, also while it is down.
func (s *Store) Contents() Contents {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.contents()
}

func (s *Store) payloads() map[string][]byte {
	payloads := map[string][]byte{}
	for id, st := range s.states {
		for index := range storerules.Chunks(st.seal.Size) {
			payloads[id] = append(payloads[id], st.chunks[index].data...)
		}
	}
	return payloads
}

func (s *Store) contents() Contents {
	c := Contents{Lanes: map[string][]queue.Entry{}, Tables: map[string][]queue.Row{}, States: s.infos()}
	for name := range s.lanes {
		if entries := s.read(name, 0, math.MaxInt); len(entries) > 0 {
			c.Lanes[name] = entries
		}
	}
	for name := range s.tables {
		if rows := s.scan(name, "", "", math.MaxInt); len(rows) > 0 {
			c.Tables[name] = rows
		}
	}
	return c
}
