package disk

import (
	"errors"
	"maps"
	"os"
	"slices"
	"sync"

	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/state"
)

// flushEvery is how much of a state arrives between two tries to start a flush.
const flushEvery = 4 * state.ChunkSize

// flusher syncs payloads while they still arrive, which leaves little for the
// sync in Seal. Starting the kernel's writeback is not enough: the bytes would
// gather in the drive's own cache, and Seal would wait for all of them.
type flusher struct {
	sync func(*os.File) error

	mu sync.Mutex
	// flushes has, by path, those that run or have failed. The system reports a
	// failed write to one sync only, so Seal could not find it out for itself.
	flushes map[string]*flush
}

type flush struct {
	done chan struct{}
	err  error
}

func newFlusher() *flusher { return &flusher{sync: system.SyncData, flushes: map[string]*flush{}} }

// start syncs a file in the background, unless an earlier flush of it runs or has failed.
func (f *flusher) start(path string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.flushes[path] != nil {
		return
	}
	started := &flush{done: make(chan struct{})}
	f.flushes[path] = started
	go func() {
		defer close(started.done)
		// If the file does not open, nothing is hidden from the sync in Seal.
		if file, err := os.OpenFile(path, os.O_RDWR, 0); err == nil {
			started.err = errors.Join(f.sync(file), file.Close())
		}
		if started.err == nil {
			f.forget(path)
		}
	}()
}

// finish waits for a file's flush, and returns the failure of any since the last finish.
func (f *flusher) finish(path string) error {
	f.mu.Lock()
	last := f.flushes[path]
	f.mu.Unlock()
	if last == nil {
		return nil
	}
	if <-last.done; last.err != nil {
		f.forget(path)
	}
	return last.err
}

// finishAll waits for the flushes that run now.
func (f *flusher) finishAll() {
	f.mu.Lock()
	all := slices.Collect(maps.Values(f.flushes))
	f.mu.Unlock()
	for _, each := range all {
		<-each.done
	}
}

func (f *flusher) forget(path string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	delete(f.flushes, path)
}
