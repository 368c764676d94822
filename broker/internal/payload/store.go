// Package payload keeps and frees the bytes of states. A state stays while it has
// a hold, which is a row in the store, or a pin, which is in memory. One writer at
// a time fills a state, and readers can follow it.
package payload

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Store is safe for concurrent use.
type Store struct {
	States state.Store
	Ledger *ledger.Ledger
	Report *report.Reporter
	// Overhead is what the store takes for each state beyond its bytes, such as the ends of its files' blocks.
	Overhead int64
	// BeforeFree runs before a state is deleted, and can prevent that with an error.
	BeforeFree func(ctx context.Context, id string) error
	// FreeSoon arranges a call of FreeCandidates. It must not block.
	FreeSoon func()
	// Unpinned, if set, is told when a state has lost its last pin. It must not block.
	Unpinned func(id string)

	writers group.KeyedMutex
	// reserved counts the bytes that writers are adding.
	reserved atomic.Int64
	// added is the part of reserved that is in the store already.
	added   atomic.Int64
	largest atomic.Int64

	mu    sync.Mutex
	inUse map[string]*use
	// settled has the Cost of the states in the store, and growing what writers add to that.
	settled, growing counts
	// recounts has, for each Recount under way, the new size of each state that has changed.
	recounts []*map[string]int64
	// freeCandidates lists the states to delete if nothing holds them.
	freeCandidates map[string]bool
	// tails has the states that may have a row in Tails, and arrivals those whose writer someone waits for.
	tails    map[string]bool
	arrivals map[string]*arrival
	// withdrawn has the offers of peers that this node must no longer take.
	withdrawn group.Recent[string]
}

type use struct {
	pins        int
	maybeUnheld bool
	// freeing is closed once free has decided. Pins wait for it.
	freeing chan struct{}
	writer  *Writer
}

// counts are bytes by owner. None is zero.
type counts map[record.Owner]int64

func (c *counts) add(id string, bytes int64) {
	if *c == nil {
		*c = counts{}
	}
	// A state that was never counted must not hide those that come after it.
	owner := record.OwnerOfID(id)
	if (*c)[owner] += bytes; (*c)[owner] <= 0 {
		delete(*c, owner)
	}
}

// Cost returns what a state of a size takes of the store.
func (s *Store) Cost(size int64) int64 {
	if size == 0 {
		return 0
	}
	return size + s.Overhead
}

// Used returns the bytes that states take, those still being written included.
func (s *Store) Used() (used int64) {
	s.Owners(func(_ record.Owner, bytes int64) { used += bytes })
	return used
}

// Owners visits the parts of Used. An owner may come twice. visit must not block.
func (s *Store) Owners(visit func(record.Owner, int64)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, each := range [...]counts{s.settled, s.growing} {
		for owner, bytes := range each {
			visit(owner, bytes)
		}
	}
}

// Unwritten returns the part of Used that writers have room for and have yet to store.
func (s *Store) Unwritten() int64 { return max(s.reserved.Load()-s.added.Load(), 0) }

// Largest returns a size that no state exceeds, apart from those of unknown size
// that are still being written.
func (s *Store) Largest() int64 { return s.largest.Load() }

func (s *Store) noteSize(size int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.largest.Store(max(s.largest.Load(), size))
}

// resize counts a change in what is settled of a state, and in what its writer adds to that.
func (s *Store) resize(id string, from, to, growth int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.growing.add(id, growth); from == to {
		return
	}
	s.settled.add(id, s.Cost(to)-s.Cost(from))
	for _, resized := range s.recounts {
		(*resized)[id] = to
	}
}

// Pin keeps a state from being freed until unpin is called. To add a hold to a
// state: pin it, see that it is there, commit the hold, and unpin.
func (s *Store) Pin(id string) (unpin func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.inUse[id] != nil && s.inUse[id].freeing != nil {
		decided := s.inUse[id].freeing
		s.mu.Unlock()
		<-decided
		s.mu.Lock()
	}
	u := s.inUse[id]
	if u == nil {
		u = s.track(id)
	}
	u.pins++
	return func() {
		s.mu.Lock()
		u.pins--
		last, maybeUnheld := u.pins == 0, u.pins == 0 && u.maybeUnheld
		if last {
			delete(s.inUse, id)
		}
		s.mu.Unlock()
		if last && s.Unpinned != nil {
			s.Unpinned(id)
		}
		if maybeUnheld {
			s.freeLater(id)
		}
	}
}

// track needs the lock.
func (s *Store) track(id string) *use {
	if s.inUse == nil {
		s.inUse = map[string]*use{}
	}
	s.inUse[id] = &use{}
	return s.inUse[id]
}

// Pinned reports whether anything is using the state now.
func (s *Store) Pinned(id string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.inUse[id] != nil && s.inUse[id].pins > 0
}

// free deletes a state unless held reports true, and says whether it did. For a
// pinned state it does nothing now, and makes it a candidate after the last unpin.
func (s *Store) free(ctx context.Context, id string, held func() (bool, error)) (bool, error) {
	s.mu.Lock()
	for s.inUse[id] != nil {
		u := s.inUse[id]
		if u.freeing == nil {
			u.maybeUnheld = true
			s.mu.Unlock()
			return false, nil
		}
		s.mu.Unlock()
		<-u.freeing
		s.mu.Lock()
	}
	u := s.track(id)
	u.freeing = make(chan struct{})
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		delete(s.inUse, id)
		s.mu.Unlock()
		close(u.freeing)
	}()

	if isHeld, err := held(); isHeld || err != nil {
		return false, err
	}
	return true, s.remove(ctx, id)
}

func (s *Store) remove(ctx context.Context, id string) error {
	// A state that cannot be described is deleted all the same; Recount mends the sum.
	info, _ := s.States.Stat(ctx, id)
	if err := cmp.Or(s.dropTail(id), s.States.Delete(ctx, id)); err != nil {
		return err
	}
	s.resize(id, info.Size, 0, 0)
	return nil
}

// Recount visits every state that is not being written, and corrects Used for
// what changed behind the Store's back.
func (s *Store) Recount(ctx context.Context, visit func(state.Info)) error {
	resized := map[string]int64{}
	s.mu.Lock()
	s.recounts = append(s.recounts, &resized)
	s.mu.Unlock()

	sizes := map[string]int64{}
	err := s.States.Walk(ctx, func(info state.Info) error {
		if writer := s.writerOf(info.ID); writer != nil {
			sizes[info.ID] = writer.found.Load()
		} else {
			sizes[info.ID] = info.Size
			visit(info)
		}
		return nil
	})

	s.mu.Lock()
	defer s.mu.Unlock()
	// States come and go during the walk, whose view of those is out of date.
	maps.Copy(sizes, resized)
	s.recounts = slices.DeleteFunc(s.recounts, func(other *map[string]int64) bool { return other == &resized })
	if err != nil {
		return err
	}
	var largest int64
	s.settled = nil
	for id, size := range sizes {
		s.settled.add(id, s.Cost(size))
		largest = max(largest, size)
	}
	s.largest.Store(max(largest, min(s.largest.Load(), s.reserved.Load())))
	return nil
}

// Stat describes a state. One that is absent or damaged has the zero Info.
func (s *Store) Stat(ctx context.Context, id string) (state.Info, error) {
	info, err := s.States.Stat(ctx, id)
	if errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt) {
		return state.Info{}, nil
	}
	return info, err
}

// Has reports whether all of a state is here.
func (s *Store) Has(ctx context.Context, ref record.Ref) (bool, error) {
	info, err := s.Stat(ctx, ref.ID)
	return err == nil && info.Digest != "" && info.Digest == ref.Digest, err
}

// PinAll pins the states of a peer's delivery until cleanups run. It returns the
// ids of those that are expected to be here and are not.
func (s *Store) PinAll(ctx context.Context, d *record.Delivery, cleanups *group.Cleanups, expected func(*record.Ref) bool) (missing []string, _ error) {
	for _, ref := range d.States() {
		if err := record.CheckID(ref.ID); err != nil {
			return nil, err
		}
		if cleanups.Add(s.Pin(ref.ID)); !expected(ref) {
			continue
		}
		if here, err := s.Has(ctx, *ref); err != nil {
			return nil, err
		} else if !here {
			missing = append(missing, ref.ID)
		}
	}
	return missing, s.checkOffer(d)
}

// IsLost reports whether an error says that a store has no good copy of a state.
func IsLost(err error) bool {
	return errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt) || errors.Is(err, ErrMismatch)
}

// StatAtRest is Stat once no writer has the state. The size of a part is where its transfer goes on.
func (s *Store) StatAtRest(ctx context.Context, id string) (state.Info, error) {
	unlock, err := s.writers.Lock(ctx, id)
	if err != nil {
		return state.Info{}, err
	}
	defer unlock()
	info, err := s.Stat(ctx, id)
	info.Size += int64(len(s.tailOf(ctx, id, info)))
	return info, err
}

// Repair replaces a corrupt chunk.
func (s *Store) Repair(ctx context.Context, id string, offset int64, chunk []byte) error {
	return s.States.Put(ctx, id, offset, chunk)
}

func (s *Store) writerOf(id string) *Writer {
	s.mu.Lock()
	defer s.mu.Unlock()
	if u := s.inUse[id]; u != nil {
		return u.writer
	}
	return nil
}

// ToEnd, as the end of a Read, means the end of the state, wherever it turns out to be.
const ToEnd = -1

// Read copies a state from offset up to end to w, and returns how far it got. It
// follows a state that is still being written, but holds back the last byte
// until the state is sealed, so that no reader completes on bytes that then fail
// their digest: that is ErrMismatch. A state that is or ends up unsealed is
// state.ErrNotFound.
func (s *Store) Read(ctx context.Context, id string, offset, end int64, w io.Writer) (int64, error) {
	counted := &Counter{To: w, Count: offset}
	for writer, followed := s.writerOf(id), 0; writer != nil; {
		stored, discards, changed := writer.progress()
		if discards != followed && counted.Count > offset {
			return counted.Count, ErrMismatch
		}
		followed = discards
		if changed == nil {
			break
		}
		if end != ToEnd {
			stored = min(stored, end-1)
		}
		if stored > counted.Count {
			if err := s.States.Read(ctx, id, counted.Count, stored-counted.Count, counted); err != nil {
				return counted.Count, err
			}
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return counted.Count, ctx.Err()
		}
	}
	info, err := s.Stat(ctx, id)
	if err != nil {
		return counted.Count, err
	}
	if info.Digest == "" {
		return counted.Count, state.ErrNotFound
	}
	if end == ToEnd {
		end = info.Size
	}
	if end > counted.Count {
		err = s.States.Read(ctx, id, counted.Count, end-counted.Count, counted)
	}
	return counted.Count, err
}
