package bench

import (
	"context"
	"io"
	"sync"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// StorageCalls are counted at a node's store. Reads of the queue are left out,
// as idle workers and timers make them too.
type StorageCalls struct {
	// Reads read a state, and Writes seal one.
	Reads  int `json:"reads"`
	Writes int `json:"writes"`
	// Total adds each chunk put, each look-up and deletion of a state, and each commit of the queue.
	Total int `json:"total"`
}

// callCounter counts the calls to a store.
type callCounter struct {
	mu    sync.Mutex
	calls StorageCalls
}

func (c *callCounter) add(reads, writes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.calls = StorageCalls{c.calls.Reads + reads, c.calls.Writes + writes, c.calls.Total + 1}
}

// take returns the counts, and starts again from zero.
func (c *callCounter) take() (calls StorageCalls) {
	c.mu.Lock()
	defer c.mu.Unlock()
	calls, c.calls = c.calls, StorageCalls{}
	return calls
}

func (c *callCounter) wrap(backend queue.Backend) queue.Backend { return countedBackend{backend, c} }

type countedBackend struct {
	queue.Backend
	counter *callCounter
}

func (b countedBackend) States() state.Store { return countedStates{b.Backend.States(), b.counter} }
func (b countedBackend) Queue() queue.Store  { return countedQueue{b.Backend.Queue(), b.counter} }

type countedQueue struct {
	queue.Store
	counter *callCounter
}

func (q countedQueue) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	q.counter.add(0, 0)
	return q.Store.Commit(ctx, ops, freeing)
}

type countedStates struct {
	state.Store
	counter *callCounter
}

func (s countedStates) Put(ctx context.Context, id string, offset int64, chunk []byte) error {
	s.counter.add(0, 0)
	return s.Store.Put(ctx, id, offset, chunk)
}

func (s countedStates) Seal(ctx context.Context, info state.Info) error {
	s.counter.add(0, 1)
	return s.Store.Seal(ctx, info)
}

func (s countedStates) Stat(ctx context.Context, id string) (state.Info, error) {
	s.counter.add(0, 0)
	return s.Store.Stat(ctx, id)
}

func (s countedStates) Read(ctx context.Context, id string, offset, length int64, w io.Writer) error {
	s.counter.add(1, 0)
	return s.Store.Read(ctx, id, offset, length, w)
}

func (s countedStates) Delete(ctx context.Context, id string) error {
	s.counter.add(0, 0)
	return s.Store.Delete(ctx, id)
}
