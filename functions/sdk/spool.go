package sdk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
)

const (
	// callMemory is how many bytes of its payloads one call keeps in memory. The
	// rest goes to a temporary file.
	callMemory = 32 << 20
	firstChunk = 1 << 10
	largeChunk = 1 << 20
)

var errCallOver = errors.New("the call is over")

// blob is an immutable payload: its chunks, followed by its extents of a file.
type blob struct {
	chunks  [][]byte
	file    *os.File
	extents []extent
	size    int64
}

type extent struct{ offset, size int64 }

// reader returns a new reader of the blob. Its WriteTo lends out the blob's own
// memory, so a function must only ever reach its Read.
func (b *blob) reader() io.Reader {
	readers := make([]io.Reader, 0, len(b.chunks)+len(b.extents))
	for _, chunk := range b.chunks {
		readers = append(readers, bytes.NewReader(chunk))
	}
	for _, extent := range b.extents {
		readers = append(readers, io.NewSectionReader(b.file, extent.offset, extent.size))
	}
	return io.MultiReader(readers...)
}

func (b *blob) writeTo(w io.Writer) error {
	_, err := io.Copy(w, b.reader())
	return err
}

// spool owns the blobs of one call. They share one file, so that a call with
// thousands of events does not run out of descriptors.
type spool struct {
	mu       sync.Mutex
	memory   int64
	file     *os.File
	fileSize int64
	closed   bool
}

// keep reads r to its end. A size that is known, and so not negative, saves
// allocations; it need not be right.
func (s *spool) keep(r io.Reader, size int64) (*blob, error) {
	kept := &blob{}
	next := int64(firstChunk)
	if size >= 0 {
		// The spare byte lets the end be seen without a second chunk.
		next = min(size, callMemory) + 1
	}
	for s.reserve(next) {
		chunk := make([]byte, next)
		n, ended, err := fill(r, chunk)
		kept.chunks = append(kept.chunks, chunk[:n])
		kept.size += int64(n)
		if ended {
			return kept, nil
		}
		if err != nil {
			return nil, err
		}
		next = min(2*next, largeChunk)
	}
	chunk := make([]byte, min(next, largeChunk))
	for {
		n, ended, err := fill(r, chunk)
		if err != nil {
			return nil, err
		}
		if err := s.spill(kept, chunk[:n]); err != nil {
			return nil, fmt.Errorf("spooling a large payload: %w", err)
		}
		if ended {
			return kept, nil
		}
		if len(chunk) < largeChunk {
			chunk = make([]byte, 2*len(chunk))
		}
	}
}

// fill is io.ReadFull, but keeps a clean end apart from a reader's own
// io.ErrUnexpectedEOF.
func fill(r io.Reader, chunk []byte) (filled int, ended bool, err error) {
	for filled < len(chunk) {
		n, err := r.Read(chunk[filled:])
		filled += n
		if err == io.EOF {
			return filled, true, nil
		}
		if err != nil {
			return filled, false, err
		}
	}
	return filled, false, nil
}

func (s *spool) reserve(size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.memory+size > callMemory {
		return false
	}
	s.memory += size
	return true
}

// release makes a blob's memory count no longer. It is left to the garbage
// collector, since a step that kept a reader must never see another's bytes.
func (s *spool) release(b *blob) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, chunk := range b.chunks {
		s.memory -= int64(cap(chunk))
	}
}

// spill appends chunk to a blob, by way of the file.
func (s *spool) spill(to *blob, chunk []byte) error {
	if len(chunk) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return errCallOver
	}
	if s.file == nil {
		file, err := os.CreateTemp("", "databelt-")
		if err != nil {
			return err
		}
		// Where an open file can be removed, even a killed process leaves nothing behind.
		_ = os.Remove(file.Name())
		s.file = file
	}
	if _, err := s.file.WriteAt(chunk, s.fileSize); err != nil {
		return err
	}
	size := int64(len(chunk))
	to.file, to.extents, to.size = s.file, append(to.extents, extent{s.fileSize, size}), to.size+size
	s.fileSize += size
	return nil
}

func (s *spool) close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	if s.file != nil {
		_ = s.file.Close()
		_ = os.Remove(s.file.Name())
	}
}
