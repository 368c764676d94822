package record

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/klauspost/compress/s2"
)

// Staged: an id from Owner.NewID, a slash and a number; entries that are accepted and yet to be
// added to their lanes, as from Stack.Pack.
const Staged = "staged"

// Stack is some entries with the names of their lanes.
type Stack struct{ encoded []byte }

// Add adds an entry.
func (s *Stack) Add(lane string, value []byte) {
	s.encoded = append(binary.AppendUvarint(s.encoded, uint64(len(lane))), lane...)
	s.encoded = append(binary.AppendUvarint(s.encoded, uint64(len(value))), value...)
}

// Size returns the bytes of the entries so far.
func (s *Stack) Size() int { return len(s.encoded) }

// Pack returns the value of a row of Staged, and empties the Stack.
func (s *Stack) Pack() []byte {
	packed := bytes.Clone(s2.Encode(nil, s.encoded))
	s.encoded = s.encoded[:0]
	return packed
}

// Unpack visits the entries of a row of Staged, in order.
func Unpack(packed []byte, visit func(lane string, value []byte)) error {
	rest, err := s2.Decode(nil, packed)
	next := func() (part []byte) {
		size, n := binary.Uvarint(rest)
		if n <= 0 || size > uint64(len(rest)-n) {
			err = errors.New("an entry is cut short")
			return nil
		}
		part, rest = rest[n:n+int(size)], rest[n+int(size):]
		return part
	}
	for err == nil && len(rest) > 0 {
		if lane, value := next(), next(); err == nil {
			visit(string(lane), value)
		}
	}
	if err != nil {
		return fmt.Errorf("staged entries are damaged: %w", err)
	}
	return nil
}
