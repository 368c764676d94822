// Package storerules holds what all stores must decide alike: which calls are
// well formed, and how a range of bytes maps to chunks.
package storerules

import (
	"fmt"
	"hash/crc32"
	"strings"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// MaxDigest is the length of the longest digest that a seal can hold.
const MaxDigest = 100

const (
	maxID   = 64
	maxName = 1024
	maxKey  = 4096
)

// Checksum returns the CRC32C of data.
func Checksum(data []byte) uint32 {
	return crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))
}

// CheckID refuses an id that could name something other than a state. The
// error is a [state.ErrNotFound], since no such state can exist.
func CheckID(id string) error {
	foreign := func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') }
	if id == "" || len(id) > maxID || strings.ContainsFunc(id, foreign) {
		return fmt.Errorf("%w: id %.80q is not 1 to %d characters of a-z and 0-9", state.ErrNotFound, id, maxID)
	}
	return nil
}

// CheckPut vets the arguments of a Put.
func CheckPut(id string, offset int64, chunk []byte) error {
	if offset < 0 || offset%state.ChunkSize != 0 || len(chunk) > state.ChunkSize {
		return fmt.Errorf("state %.80q: %d bytes at offset %d are not one chunk", id, len(chunk), offset)
	}
	return CheckID(id)
}

// CheckSeal vets the argument of a Seal.
func CheckSeal(info state.Info) error {
	if info.Size < 0 || info.Digest == "" || len(info.Digest) > MaxDigest {
		return fmt.Errorf("state %.80q: cannot seal with size %d and digest %.80q", info.ID, info.Size, info.Digest)
	}
	return CheckID(info.ID)
}

// CheckRead vets the arguments of a Read.
func CheckRead(id string, offset, length int64) error {
	if offset < 0 || length < 0 || offset+length < 0 {
		return fmt.Errorf("%w: %.80q has no %d bytes at offset %d", state.ErrNotFound, id, length, offset)
	}
	return CheckID(id)
}

// CheckOps vets a commit before any of it is applied.
func CheckOps(ops []queue.Op) error {
	for i := range ops {
		switch op := &ops[i]; {
		case op.Verb < queue.Append || op.Verb > queue.Delete:
			return fmt.Errorf("op %d: unknown verb %d", i, op.Verb)
		case len(op.In) > maxName:
			return fmt.Errorf("op %d: name of %d bytes, want at most %d", i, len(op.In), maxName)
		case op.Verb >= queue.Put && (op.Key == "" || len(op.Key) > maxKey):
			return fmt.Errorf("op %d: key of %d bytes, want 1 to %d", i, len(op.Key), maxKey)
		}
	}
	return nil
}

// Chunks returns how many chunks hold size bytes.
func Chunks(size int64) int64 {
	return size/state.ChunkSize + min(size%state.ChunkSize, 1)
}

// Cut returns the part of the chunk with this index that lies in the bytes from
// offset up to end. It fails if the chunk stops short of them.
func Cut(id string, chunk []byte, index, offset, end int64) ([]byte, error) {
	start := index * state.ChunkSize
	to := min(end-start, state.ChunkSize)
	if to > int64(len(chunk)) {
		return nil, Missing(id, start+int64(len(chunk)))
	}
	return chunk[max(offset-start, 0):to], nil
}

// Absent is the error for a state that is not there at all.
func Absent(id string) error {
	return fmt.Errorf("%w: %s", state.ErrNotFound, id)
}

// Missing is the error for a state that lacks the byte at offset.
func Missing(id string, offset int64) error {
	return fmt.Errorf("%w: %s has no byte at offset %d", state.ErrNotFound, id, offset)
}

// Incomplete is the error for a Seal whose chunks do not add up to its size.
func Incomplete(info state.Info) error {
	return fmt.Errorf("%w: the chunks of %s do not make %d bytes", state.ErrNotFound, info.ID, info.Size)
}

// Corrupt is the error for a chunk that does not match its checksum.
func Corrupt(id string, index int64) error {
	return fmt.Errorf("%w: %s, in the chunk at offset %d", state.ErrCorrupt, id, index*state.ChunkSize)
}
