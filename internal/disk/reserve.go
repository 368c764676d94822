package disk

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/state"
)

const (
	reserveSize = 8 << 20
	reserveStep = 512 << 10
)

// reserve is a file that holds room for the commits that finish work. bbolt
// copies on write, so even a removal needs fresh pages.
type reserve struct {
	path string

	mu   sync.Mutex
	size atomic.Int64
}

// adopt takes over the file that an earlier run left.
func (r *reserve) adopt() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.size.Store(0)
	if info, err := os.Stat(r.path); err == nil {
		r.size.Store(min(info.Size()/reserveStep*reserveStep, reserveSize))
	}
}

// reset adopts the file, and fills it if there is room.
func (r *reserve) reset() {
	r.adopt()
	_ = r.admit() // A full store must still open; its writes report the error.
}

// admit is called before taking on new work. It takes back what was released,
// and fails while less than half of the reserve can be had. Asking for all of
// it would refuse work for ever, as the database keeps the pages that it took.
func (r *reserve) admit() error {
	if r.size.Load() == reserveSize {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.fill(); err != nil && r.size.Load() < reserveSize/2 {
		return markFull(err)
	}
	return nil
}

func (r *reserve) fill() error {
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, fileMode)
	if err != nil {
		return err
	}
	for err == nil && r.size.Load() < reserveSize {
		if err = system.Allocate(file, r.size.Load(), reserveStep); err == nil {
			r.size.Add(reserveStep)
		}
	}
	return errors.Join(err, file.Close())
}

// spendOn gives up room, a step at a time, while write fails with state.ErrFull.
func (r *reserve) spendOn(write func() error) error {
	for {
		if err := write(); !errors.Is(err, state.ErrFull) || !r.release() {
			return err
		}
	}
}

// release gives one step of room back to the file system, and says whether
// there was any.
func (r *reserve) release() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	size := r.size.Load() - reserveStep
	if size < 0 || os.Truncate(r.path, size) != nil {
		return false
	}
	r.size.Store(size)
	return true
}

// markFull makes the system's errors for a full disk or quota a state.ErrFull.
func markFull(err error) error {
	if system.IsFull(err) && !errors.Is(err, state.ErrFull) {
		return fmt.Errorf("%w: %w", state.ErrFull, err)
	}
	return err
}
