package disk

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"

	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// A state is two files: the payload, and its sums. The sums file starts with the
// seal, which is all zeros until there is one:
//
//	CRC32C of the rest (4 bytes), size (8), length of the digest (1), digest
//
// From sealSize on, each chunk has its length (4) and its CRC32C (4). A length
// of zero is a chunk that was never written. Numbers are big-endian.
const (
	sumsSuffix = ".sums"
	sealSize   = 128
	sumSize    = 8
)

type stateFiles struct {
	id            string
	payload, sums *os.File
}

func (f stateFiles) Close() error {
	return errors.Join(f.payload.Close(), f.sums.Close())
}

// closeAfterReading closes files whose errors can no longer matter.
func (f stateFiles) closeAfterReading() { _ = f.Close() }

// readSeal returns an Info with no digest if the state is unsealed.
func (f stateFiles) readSeal() (state.Info, error) {
	info := state.Info{ID: f.id}
	var seal [sealSize]byte
	if _, err := f.sums.ReadAt(seal[:], 0); err != nil && !errors.Is(err, io.EOF) {
		return info, err
	}
	if seal == [sealSize]byte{} {
		return info, nil
	}
	if binary.BigEndian.Uint32(seal[:]) != storerules.Checksum(seal[4:]) || seal[12] > storerules.MaxDigest {
		return info, fmt.Errorf("%w: %s, in its seal", state.ErrCorrupt, f.id)
	}
	info.Size, info.Digest = int64(binary.BigEndian.Uint64(seal[4:])), string(seal[13:13+seal[12]])
	return info, nil
}

func (f stateFiles) writeSeal(info state.Info) error {
	var seal [sealSize]byte
	binary.BigEndian.PutUint64(seal[4:], uint64(info.Size))
	seal[12] = byte(copy(seal[13:], info.Digest))
	binary.BigEndian.PutUint32(seal[:], storerules.Checksum(seal[4:]))
	_, err := f.sums.WriteAt(seal[:], 0)
	return err
}

// writeChunk writes the sum last, so that a chunk that has one can be read.
func (f stateFiles) writeChunk(offset int64, chunk []byte) error {
	if len(chunk) == 0 {
		return nil
	}
	if _, err := f.payload.WriteAt(chunk, offset); err != nil {
		return err
	}
	var sum [sumSize]byte
	binary.BigEndian.PutUint32(sum[:], uint32(len(chunk)))
	binary.BigEndian.PutUint32(sum[4:], storerules.Checksum(chunk))
	_, err := f.sums.WriteAt(sum[:], sealSize+offset/state.ChunkSize*sumSize)
	return err
}

// readChunk returns a chunk, checked, in buffer.
func (f stateFiles) readChunk(index int64, buffer []byte) ([]byte, error) {
	var sum [sumSize]byte
	_, err := f.sums.ReadAt(sum[:], sealSize+index*sumSize)
	length := binary.BigEndian.Uint32(sum[:])
	switch {
	case errors.Is(err, io.EOF), err == nil && length == 0:
		return nil, storerules.Missing(f.id, index*state.ChunkSize)
	case err != nil:
		return nil, err
	case length > state.ChunkSize:
		return nil, storerules.Corrupt(f.id, index)
	}
	chunk := buffer[:length]
	_, err = f.payload.ReadAt(chunk, index*state.ChunkSize)
	if errors.Is(err, io.EOF) || err == nil && storerules.Checksum(chunk) != binary.BigEndian.Uint32(sum[4:]) {
		return nil, storerules.Corrupt(f.id, index)
	}
	return chunk, err
}

// written returns the bytes in the unbroken run of chunks from the start, of
// which it looks at no more than limit.
func (f stateFiles) written(limit int64) (int64, error) {
	payload, err := f.payload.Stat()
	if err != nil {
		return 0, err
	}
	sums := bufio.NewReader(io.NewSectionReader(f.sums, sealSize, math.MaxInt64-sealSize))
	var size int64
	for range limit {
		var sum [sumSize]byte
		if _, err := io.ReadFull(sums, sum[:]); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			break
		} else if err != nil {
			return 0, err
		}
		length := int64(binary.BigEndian.Uint32(sum[:]))
		if length > state.ChunkSize || size+length > payload.Size() {
			break
		}
		if size += length; length < state.ChunkSize {
			break
		}
	}
	return size, nil
}
