// Package memstore is a node's store in memory, with the faults of a real one.
// It starts no goroutine and does no I/O, so it works under testing/synctest.
package memstore

import (
	"context"
	"crypto/rand"
	"errors"
	"sync"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// Errors that a node takes for a store out of reach.
var (
	ErrClosed = errors.New("memstore: closed")
	ErrDown   = errors.New("memstore: down")
)

// CommitHook runs in place of a commit. It may sleep, return an error without
// calling apply, or call apply and report an error all the same. The next
// commit waits for it; reads do not. It sees the values without their checksums.
type CommitHook func(ops []queue.Op, apply func() error) error

// Store stands for a disk: it outlives the nodes that open it.
type Store struct {
	mu sync.Mutex
	// generation counts the closes and crashes. Only handles of the present
	// one work.
	generation     int
	identity, run  string
	format         queue.Format
	down           bool
	used, capacity int64
	hook           CommitHook
	// lastSeq outlasts a Wipe, as in the real stores, so no Seq comes to mean a second entry.
	lastSeq uint64

	lanes  map[string]*tree[uint64]
	tables map[string]*tree[string]
	states map[string]*stored
	// aside has the states that were set aside. It outlasts a Wipe.
	aside map[string]*stored
}

// New returns an empty store without a bound on its size.
func New() *Store {
	s := &Store{aside: map[string]*stored{}}
	s.Wipe()
	return s
}

// Open returns a handle, which works until the next Crash, or the Close of any
// working handle.
func (s *Store) Open() queue.Backend {
	s.mu.Lock()
	defer s.mu.Unlock()
	return &handle{store: s, generation: s.generation, turn: make(chan struct{}, 1)}
}

// Crash fails all further calls of the handles opened so far. That includes a
// commit that its hook has not applied yet. What was written stays.
func (s *Store) Crash() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crash()
}

func (s *Store) crash() {
	s.generation++
	s.run = rand.Text()
}

// Wipe loses everything, and gives the store a new identity. Open handles go
// on working, as they do when a Redis server is flushed. It returns what was lost.
func (s *Store) Wipe() Contents {
	s.mu.Lock()
	defer s.mu.Unlock()
	lost := s.contents()
	lost.Payloads = s.payloads()
	s.identity, s.run, s.format, s.used = rand.Text(), rand.Text(), queue.Format2, 0
	s.lanes, s.tables, s.states = map[string]*tree[uint64]{}, map[string]*tree[string]{}, map[string]*stored{}
	return lost
}

// SetCapacity bounds the bytes of chunks, keys and values. Zero lifts the bound.
func (s *Store) SetCapacity(bytes int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.capacity = bytes
}

// SetDown makes all calls fail, or work again.
func (s *Store) SetDown(down bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.down = down
}

// SetCommitHook sets the hook for later commits. Nil removes it.
func (s *Store) SetCommitHook(hook CommitHook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

// Used returns the bytes that count against the capacity.
func (s *Store) Used() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.used
}

func (s *Store) checkRoom(more int64) error {
	if s.capacity > 0 && more > 0 && s.used+more > s.capacity {
		return state.ErrFull
	}
	return nil
}

type handle struct {
	store      *Store
	generation int
	// turn is held during a commit. It is a channel because a hook may sleep,
	// and synctest's clock stands still while a goroutine waits for a mutex.
	turn chan struct{}
}

// use calls f with the store locked, if the handle works.
func (h *handle) use(ctx context.Context, f func(*Store) error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s := h.store
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case h.generation != s.generation:
		return ErrClosed
	case s.down:
		return ErrDown
	}
	return f(s)
}

func (h *handle) States() state.Store { return states{h} }

func (h *handle) Queue() queue.Store { return h }

func (h *handle) Check(ctx context.Context) (health queue.Health, err error) {
	err = h.use(ctx, func(s *Store) error {
		health = queue.Health{Identity: s.identity, Run: s.run, Free: max(s.capacity-s.used, 0), Total: s.capacity}
		return nil
	})
	return health, err
}

func (h *handle) Close() error {
	s := h.store
	s.mu.Lock()
	defer s.mu.Unlock()
	// A crashed node may close its handle after its successor has opened one.
	if h.generation == s.generation {
		s.crash()
	}
	return nil
}
