package memstore

import (
	"maps"
	"math"
	"slices"

	"databelt.dev/databelt/internal/checksum"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// Contents is what a store held at one moment. Empty lanes and tables are left out,
// and so are the checksums of records that are whole.
type Contents struct {
	Lanes  map[string][]queue.Entry
	Tables map[string][]queue.Row
	States []state.Info
	// SetAside has the ids of the states that were set aside, in order.
	SetAside []string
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
			for i := range entries {
				entries[i].Value = plain(queue.Record{In: name, Value: entries[i].Value})
			}
			c.Lanes[name] = entries
		}
	}
	for name := range s.tables {
		if rows := s.scan(name, "", "", math.MaxInt); len(rows) > 0 {
			for i, row := range rows {
				rows[i].Value = plain(queue.Record{In: name, Key: row.Key, Value: row.Value})
			}
			c.Tables[name] = rows
		}
	}
	c.SetAside = slices.Sorted(maps.Keys(s.aside))
	return c
}

// plain returns a value as the node sees it, whether or not the store is used with checksums.
func plain(stored queue.Record) []byte { return checksum.Value(queue.FormatMigrating, stored) }
