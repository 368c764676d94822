// Package checksum gives every entry and row of a store a CRC32C, and brings a
// store of the first release up to that format.
package checksum

import (
	"encoding/binary"
	"hash/crc32"

	"databelt.dev/databelt/internal/queue"
)

// A stored value is Mark, the checksum in four big-endian bytes, and the value itself.
const (
	// Mark tells a record that has a checksum from one of format 1. Those are
	// text, in which this byte never occurs, or start with a small number.
	Mark = 0xF5
	// Overhead is how many bytes a checksum adds to a record.
	Overhead = 5
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// sum leaves out an entry's Seq, which the store chooses only after it has the value.
func sum(in, key string, value []byte) uint32 {
	place := make([]byte, 0, 4+len(in)+len(key))
	place = append(binary.AppendUvarint(place, uint64(len(in))), in...)
	place = append(binary.AppendUvarint(place, uint64(len(key))), key...)
	return crc32.Update(crc32.Checksum(place, castagnoli), castagnoli, value)
}

// Seal returns what is stored for a record.
func Seal(r queue.Record) []byte {
	stored := make([]byte, 0, Overhead+len(r.Value))
	stored = binary.BigEndian.AppendUint32(append(stored, Mark), sum(r.In, r.Key, r.Value))
	return append(stored, r.Value...)
}

// Whole reports whether a stored record has a checksum, and matches it.
func Whole(stored queue.Record) bool {
	v := stored.Value
	return len(v) >= Overhead && v[0] == Mark && binary.BigEndian.Uint32(v[1:]) == sum(stored.In, stored.Key, v[Overhead:])
}

func marked(stored []byte) bool { return len(stored) > 0 && stored[0] == Mark }

// Value reverses Seal for a store of this format. A record that fails is queue.MarkDamaged.
func Value(format queue.Format, stored queue.Record) []byte {
	switch {
	case Whole(stored):
		return stored.Value[Overhead:]
	case format != queue.Format2 && !marked(stored.Value):
		return stored.Value
	}
	return queue.MarkDamaged(stored.Value)
}
