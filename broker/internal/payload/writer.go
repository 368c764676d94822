package payload

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/state"
)

// ErrMismatch says that the bytes written are not those of the expected digest.
var ErrMismatch = errors.New("the bytes do not match the state's digest")

// pipelineDepth lets one chunk be read, one stored and one hashed at a time.
const pipelineDepth = 3

var chunks = sync.Pool{New: func() any { return new([state.ChunkSize]byte) }}

// Admit is asked before a state grows by more bytes, to a Cost of total. An error refuses them.
type Admit func(ctx context.Context, more, total int64) error

// Writer fills one state. It must be closed.
type Writer struct {
	store  *Store
	id     string
	admit  Admit
	unlock func()
	unpin  func()
	// found is how much of the state the Store has counted as settled.
	found atomic.Int64
	// added is how much it has stored beyond found.
	added int64
	// tail has the bytes that follow the stored chunks, from a transfer that was cut.
	tail []byte
	// hash covers the first hashed bytes.
	hash   hash.Hash
	hashed int64

	mu sync.Mutex
	// allowed is the size for which there is room, and needed the part of it that is in use.
	allowed, needed int64
	info            state.Info
	// discards counts the times that the stored bytes were thrown away.
	discards int
	change   chan struct{}
}

// Create returns the writer of a state with a fresh id.
func (s *Store) Create(id string, admit Admit) *Writer {
	unlock, _ := s.writers.Lock(context.Background(), id)
	return s.begin(state.Info{ID: id}, admit, unlock, s.Pin(id))
}

// Resume waits for any other writer of the state, and returns one that goes on
// from what is stored.
func (s *Store) Resume(ctx context.Context, id string, admit Admit) (*Writer, error) {
	unlock, err := s.writers.Lock(ctx, id)
	if err != nil {
		return nil, err
	}
	unpin := s.Pin(id)
	info, err := s.Stat(ctx, id)
	if err == nil && info.ID == "" {
		// Whatever is left of a damaged state would be in the way.
		err = s.States.Delete(ctx, id)
	}
	if err != nil {
		unpin()
		unlock()
		return nil, err
	}
	info.ID = id
	w := s.begin(info, admit, unlock, unpin)
	w.tail = s.tailOf(ctx, id, info)
	return w, nil
}

func (s *Store) begin(info state.Info, admit Admit, unlock, unpin func()) *Writer {
	w := &Writer{
		store: s, id: info.ID, admit: admit, unlock: unlock, unpin: unpin,
		allowed: info.Size, needed: info.Size, hash: sha256.New(), info: info, change: make(chan struct{}),
	}
	w.found.Store(info.Size)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.inUse[w.id].writer, s.inUse[w.id].maybeUnheld = w, true
	if a := s.arrivals[w.id]; a != nil {
		close(a.begun)
		delete(s.arrivals, w.id)
	}
	return w
}

// Info says how much is stored, and has a digest once the state is sealed.
func (w *Writer) Info() state.Info {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.info
}

// Offset returns where the next Fill goes on.
func (w *Writer) Offset() int64 { return w.Info().Size + int64(len(w.tail)) }

// progress returns the bytes stored, the count of discards, and a channel that
// is closed when either changes. The channel is nil once the writer is closed.
func (w *Writer) progress() (stored int64, discards int, changed <-chan struct{}) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.info.Size, w.discards, w.change
}

func (w *Writer) advance(info state.Info) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.info = info
	close(w.change)
	w.change = make(chan struct{})
}

// Reserve makes room for the state to reach a size. Doing so before the first
// byte keeps concurrent writers from all running out halfway.
func (w *Writer) Reserve(ctx context.Context, size int64) error {
	return w.reserve(ctx, size, 0)
}

// Unreserve gives back the room that is not yet in use. Chunks then ask as they
// come. It may be called at any time, from any goroutine.
func (w *Writer) Unreserve() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.allow(w.needed)
}

// allow needs the lock.
func (w *Writer) allow(size int64) {
	w.store.reserved.Add(size - w.allowed)
	w.store.resize(w.id, 0, 0, w.store.Cost(size)-w.store.Cost(w.allowed))
	w.allowed = size
}

// reserve makes room for size bytes, of which the first needed are about to be in use.
func (w *Writer) reserve(ctx context.Context, size, needed int64) error {
	// Counting first means that concurrent writers see each other.
	w.mu.Lock()
	allowedBefore, neededBefore := w.allowed, w.needed
	w.allow(max(w.allowed, size))
	w.needed = max(w.needed, needed)
	w.mu.Unlock()
	more := size - allowedBefore
	if more <= 0 {
		return nil
	}
	if err := w.admit(ctx, more, w.store.Cost(size)); err != nil {
		w.mu.Lock()
		defer w.mu.Unlock()
		w.needed = neededBefore
		w.allow(min(w.allowed, allowedBefore))
		return err
	}
	if more > state.ChunkSize {
		// The size was announced. A state that only grows is noted when it is whole.
		w.store.noteSize(size)
	}
	return nil
}

// Fill stores all of source after what is stored, and seals the state. If want
// is not nil it is asked for the digest, once source has ended, and a state that
// does not match is discarded. If source breaks off, what it gave is then kept, and
// Fill may be called again to go on from Offset.
func (w *Writer) Fill(ctx context.Context, source io.Reader, want func() string) (state.Info, error) {
	if err := w.hashStored(ctx); err != nil {
		return state.Info{}, err
	}
	if len(w.tail) > 0 {
		source, w.tail = io.MultiReader(bytes.NewReader(w.tail), source), nil
	}
	size, err := w.pump(ctx, source, want != nil)
	if err != nil {
		if len(w.tail) > 0 {
			w.store.keepTail(w.id, size, w.tail)
		}
		return state.Info{}, err
	}
	// A tail that stays is ignored, and goes with the state.
	_ = w.store.dropTail(w.id)
	info := state.Info{ID: w.id, Size: size, Digest: "sha256:" + hex.EncodeToString(w.hash.Sum(nil))}
	if want != nil && want() != info.Digest {
		return state.Info{}, errors.Join(ErrMismatch, w.Discard(ctx))
	}
	if err := w.store.States.Seal(ctx, info); err != nil {
		return state.Info{}, fmt.Errorf("sealing a state: %w", err)
	}
	w.advance(info)
	return info, nil
}

// hashStored brings the hash up to date with the chunks of an earlier writer.
func (w *Writer) hashStored(ctx context.Context) error {
	stored := w.Info().Size
	if w.hashed == stored {
		return nil
	}
	w.hash.Reset()
	w.hashed = 0
	if stored == 0 {
		return nil
	}
	err := w.store.States.Read(ctx, w.id, 0, stored, w.hash)
	if errors.Is(err, state.ErrCorrupt) || errors.Is(err, state.ErrNotFound) {
		return errors.Join(ErrMismatch, w.Discard(ctx))
	}
	w.hashed = stored
	if err != nil {
		w.hashed = -1
	}
	return err
}

// pump reads, stores and hashes side by side, and returns the size reached.
func (w *Writer) pump(ctx context.Context, source io.Reader, keepTail bool) (int64, error) {
	var (
		stages   errgroup.Group
		toStore  = make(chan []byte, pipelineDepth)
		toHash   = make(chan []byte, pipelineDepth)
		inFlight = make(chan struct{}, pipelineDepth)
		failed   = make(chan struct{})
		size     = w.Info().Size
	)
	// What has arrived is stored even if the sender has gone, so that it can resume.
	storeCtx := context.WithoutCancel(ctx)
	stages.Go(func() error {
		defer close(toHash)
		for chunk := range toStore {
			if err := w.put(storeCtx, size, chunk); err != nil {
				close(failed)
				return err
			}
			size += int64(len(chunk))
			toHash <- chunk
		}
		return nil
	})
	stages.Go(func() error {
		for chunk := range toHash {
			w.hash.Write(chunk)
			w.hashed += int64(len(chunk))
			chunks.Put((*[state.ChunkSize]byte)(chunk[:state.ChunkSize]))
			<-inFlight
		}
		return nil
	})

	tail, readErr := readChunks(source, toStore, inFlight, failed)
	close(toStore)
	if err := stages.Wait(); err != nil {
		return 0, err
	}
	if keepTail {
		w.tail = tail
	}
	return size, readErr
}

// readChunks returns the incomplete chunk of a source that broke off.
func readChunks(source io.Reader, out chan<- []byte, inFlight chan<- struct{}, failed <-chan struct{}) (tail []byte, _ error) {
	for {
		select {
		case inFlight <- struct{}{}:
		case <-failed:
			return nil, nil
		}
		buffer := chunks.Get().(*[state.ChunkSize]byte)
		// Unlike io.ReadFull, this tells the end of the source from a source that broke off.
		var (
			filled int
			err    error
		)
		for filled < len(buffer) && err == nil {
			var n int
			n, err = source.Read(buffer[filled:])
			filled += n
		}
		ended := err == io.EOF // A wrapped EOF is a source that broke off.
		if filled == len(buffer) || ended && filled > 0 {
			out <- buffer[:filled]
		} else {
			tail = bytes.Clone(buffer[:filled])
			chunks.Put(buffer)
		}
		if ended {
			return nil, nil
		}
		if err != nil {
			return tail, err
		}
	}
}

func (w *Writer) put(ctx context.Context, offset int64, chunk []byte) error {
	end := offset + int64(len(chunk))
	if err := w.reserve(ctx, end, end); err != nil {
		return err
	}
	if err := w.store.States.Put(ctx, w.id, offset, chunk); err != nil {
		return fmt.Errorf("storing a state: %w", err)
	}
	w.setAdded(end - w.found.Load())
	if len(chunk) == state.ChunkSize {
		w.advance(state.Info{ID: w.id, Size: end})
	}
	return nil
}

func (w *Writer) setAdded(size int64) {
	w.store.added.Add(size - w.added)
	w.added = size
}

// Discard deletes what is stored, sealed or not, and starts the state afresh.
func (w *Writer) Discard(ctx context.Context) error {
	if err := cmp.Or(w.store.dropTail(w.id), w.store.States.Delete(ctx, w.id)); err != nil {
		return err
	}
	w.tail = nil
	found := w.found.Swap(0)
	w.store.resize(w.id, found, 0, w.store.Cost(found))
	w.setAdded(0)
	w.store.reserved.Add(found)
	w.hash.Reset()
	w.hashed = 0
	w.mu.Lock()
	defer w.mu.Unlock()
	w.info = state.Info{ID: w.id}
	w.discards++
	close(w.change)
	w.change = make(chan struct{})
	return nil
}

// Close lets the next writer in. A state that has no hold by the time its last
// pin is gone is freed, so pin it first.
func (w *Writer) Close() {
	w.mu.Lock()
	size := w.info.Size
	close(w.change)
	w.change = nil
	w.mu.Unlock()

	s := w.store
	found := w.found.Load()
	s.noteSize(size)
	w.Unreserve()
	s.resize(w.id, found, size, s.Cost(found)-s.Cost(w.needed))
	// A Recount that meets the writer from here on must see what is now settled.
	w.found.Store(size)
	s.reserved.Add(found - w.needed)
	w.setAdded(0)
	s.mu.Lock()
	s.inUse[w.id].writer = nil
	s.mu.Unlock()
	w.unlock()
	w.unpin()
}
