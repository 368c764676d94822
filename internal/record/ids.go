package record

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
)

const idBytes = 12

// NewID returns an id that no other has. Ids are not secrets.
func NewID() string {
	var id [16]byte
	binary.LittleEndian.PutUint64(id[:], rand.Uint64())
	binary.LittleEndian.PutUint64(id[8:], rand.Uint64())
	return hex.EncodeToString(id[:idBytes])
}

// DerivedID returns the same id whenever it is given the same parts.
func DerivedID(parts ...string) string {
	sum := digestOf(parts...)
	return hex.EncodeToString(sum[:idBytes])
}

// Hash returns the same number whenever it is given the same parts.
func Hash(parts ...string) uint64 {
	sum := digestOf(parts...)
	return binary.BigEndian.Uint64(sum[:])
}

func digestOf(parts ...string) [sha256.Size]byte {
	joined := make([]byte, 0, 128)
	for _, part := range parts {
		joined = append(binary.AppendUvarint(joined, uint64(len(part))), part...)
	}
	return sha256.Sum256(joined)
}

// CheckID refuses text from a peer that is no id, and so could name something else in the store.
func CheckID(text string) error {
	if _, err := hex.DecodeString(text); err != nil || len(text) != 2*idBytes {
		return fmt.Errorf("%q is no state id", text)
	}
	return nil
}
