package backup

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"databelt.dev/databelt/internal/storerules"
	"databelt.dev/databelt/state"
)

// deletion is that of a state which a backup has yet to copy.
type deletion struct {
	size int64
	// done is made when the deletion begins, and closed when it is over.
	done chan struct{}
}

// delayer puts off deleting the states that a backup wants. To the node they are gone at once.
type delayer struct{ *Source }

func (d delayer) Delete(ctx context.Context, id string) error {
	if d.isDelayed(id) {
		return nil
	}
	d.mu.Lock()
	wanted := d.wants(id)
	d.mu.Unlock()
	if wanted {
		info, err := d.states.Stat(ctx, id)
		if err != nil && !isLost(err) {
			return err
		}
		if info.Digest != "" && d.delay(id, info.Size) {
			return nil
		}
	}
	return d.states.Delete(ctx, id)
}

func (d delayer) Put(ctx context.Context, id string, offset int64, chunk []byte) error {
	d.keep(id)
	return d.withRoom(func() error { return d.states.Put(ctx, id, offset, chunk) })
}

func (d delayer) Seal(ctx context.Context, info state.Info) error {
	d.keep(info.ID)
	return d.withRoom(func() error { return d.states.Seal(ctx, info) })
}

func (d delayer) Stat(ctx context.Context, id string) (state.Info, error) {
	if d.isDelayed(id) {
		return state.Info{}, storerules.Absent(id)
	}
	return d.states.Stat(ctx, id)
}

func (d delayer) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	if d.isDelayed(id) {
		return storerules.Absent(id)
	}
	return d.states.Read(ctx, id, offset, length, w)
}

func (d delayer) Walk(ctx context.Context, visit func(state.Info) error) error {
	return d.states.Walk(ctx, func(info state.Info) error {
		if d.isDelayed(info.ID) {
			return nil
		}
		return visit(info)
	})
}

func isLost(err error) bool {
	return errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt)
}

// wants needs the lock.
func (s *Source) wants(id string) bool {
	if s.running == nil {
		return false
	}
	_, uncopied := s.running.uncopied[id]
	return uncopied || s.running.wantsAll
}

func (s *Source) isDelayed(id string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.delayed[id] != nil
}

// delay reports whether the deletion of a state is now the backup's to make.
func (s *Source) delay(id string, size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.wants(id) {
		return false
	}
	// The node does not count these bytes, so they come on top of its limit.
	if s.limit > 0 && s.delayedBytes+size > s.limit/2 {
		s.running.giveUp(errNoRoom)
		return false
	}
	if s.delayed[id] == nil {
		s.delayed[id], s.delayedBytes = &deletion{size: size}, s.delayedBytes+size
	}
	return true
}

// keep calls off the deletion of a state that the node is writing again. An id
// always means the same bytes, so the backup can still copy it.
func (s *Source) keep(id string) {
	s.mu.Lock()
	d := s.delayed[id]
	if d == nil || d.done == nil {
		s.forget(id)
		s.mu.Unlock()
		return
	}
	s.mu.Unlock()
	<-d.done
}

// forget needs the lock.
func (s *Source) forget(id string) {
	if d := s.delayed[id]; d != nil {
		s.delayedBytes -= d.size
		delete(s.delayed, id)
	}
}

// release makes the deletion of a state, if that was delayed and no backup wants it any more.
func (s *Source) release(id string) {
	s.mu.Lock()
	d := s.delayed[id]
	if d == nil || s.wants(id) {
		s.mu.Unlock()
		return
	}
	if d.done != nil {
		s.mu.Unlock()
		<-d.done
		return
	}
	d.done = make(chan struct{})
	s.mu.Unlock()

	// After a failure the state is one with no hold, which the node's next sweep frees.
	_ = s.states.Delete(context.Background(), id)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(id)
	close(d.done)
}

func (s *Source) releaseAll() {
	s.mu.Lock()
	ids := slices.Collect(maps.Keys(s.delayed))
	s.mu.Unlock()
	for _, id := range ids {
		s.release(id)
	}
}

// makeRoom gives up a backup for which states are being kept, and reports whether there were any.
func (s *Source) makeRoom() bool {
	s.mu.Lock()
	kept, b := len(s.delayed) > 0, s.running
	s.mu.Unlock()
	if kept {
		s.end(b, errNoRoom)
	}
	return kept
}

// withRoom makes a write, and makes it again if a backup was in its way.
func (s *Source) withRoom(write func() error) error {
	err := write()
	if errors.Is(err, state.ErrFull) && s.makeRoom() {
		return write()
	}
	return err
}

// end ends a backup, if that is still under way, and deletes what was kept for it.
func (s *Source) end(b *session, cause error) {
	s.mu.Lock()
	if b != nil && s.running == b {
		b.stopRecording(cause)
		s.running = nil
	}
	s.mu.Unlock()
	s.releaseAll()
}
