package group

import (
	"context"
	"sync"
)

// KeyedMutex is a mutex for each name. Names that nobody holds or awaits take no
// memory. The zero value is ready.
type KeyedMutex struct {
	mu    sync.Mutex
	locks map[string]*lock
}

type lock struct {
	held  chan struct{}
	users int
}

// Lock waits for the name, in turn, or until ctx ends.
func (l *KeyedMutex) Lock(ctx context.Context, name string) (unlock func(), err error) {
	l.mu.Lock()
	if l.locks == nil {
		l.locks = map[string]*lock{}
	}
	named := l.locks[name]
	if named == nil {
		named = &lock{held: make(chan struct{}, 1)}
		l.locks[name] = named
	}
	named.users++
	l.mu.Unlock()

	leave := func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if named.users--; named.users == 0 {
			delete(l.locks, name)
		}
	}
	select {
	case named.held <- struct{}{}:
		return func() { <-named.held; leave() }, nil
	case <-ctx.Done():
		leave()
		return nil, ctx.Err()
	}
}
