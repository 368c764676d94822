package payload

import (
	"cmp"
	"context"
	"time"

	"databelt.dev/databelt/internal/record"
)

// arrival lets goroutines wait for a state's writer.
type arrival struct {
	begun   chan struct{}
	waiting int
}

// AwaitArrival reports true once a state is here or being written, and false after patience. It is
// for a message that may have overtaken the start of its state.
func (s *Store) AwaitArrival(ctx context.Context, ref record.Ref, patience time.Duration) bool {
	s.mu.Lock()
	if s.arrivals == nil {
		s.arrivals = map[string]*arrival{}
	}
	a := cmp.Or(s.arrivals[ref.ID], &arrival{begun: make(chan struct{})})
	s.arrivals[ref.ID] = a
	a.waiting++
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if a.waiting--; a.waiting == 0 && s.arrivals[ref.ID] == a {
			delete(s.arrivals, ref.ID)
		}
	}()
	if s.writerOf(ref.ID) != nil {
		return true
	} else if here, err := s.Has(ctx, ref); here || err != nil {
		return here
	}
	select {
	case <-a.begun:
		return true
	case <-time.After(patience):
	case <-ctx.Done():
	}
	return false
}

// Written returns a function that says how much of a state can be read now, and whether it is still being written.
func (s *Store) Written(ctx context.Context, ref record.Ref) func() (size int64, open bool) {
	// A Ref that was made during the upload never learns the size.
	var upload *Writer
	if ref.Digest == "" {
		if upload = s.writerOf(ref.ID); upload == nil {
			// The read of the state reports any error.
			info, _ := s.Stat(ctx, ref.ID)
			ref.Size = info.Size
		}
	}
	return func() (int64, bool) {
		if writer := cmp.Or(upload, s.writerOf(ref.ID)); writer != nil {
			info := writer.Info()
			return info.Size, info.Digest == ""
		}
		return ref.Size, false
	}
}
