package group

import "sync"

// recentKeys is how many keys a Recent remembers at least.
const recentKeys = 1 << 15

// Recent is a set that forgets its oldest keys, so its memory is bounded. It is
// safe for concurrent use, and the zero value is ready.
type Recent[K comparable] struct {
	mu           sync.Mutex
	newer, older map[K]struct{}
}

// Add adds a key.
func (r *Recent[K]) Add(key K) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer == nil || len(r.newer) == recentKeys {
		r.newer, r.older = map[K]struct{}{}, r.newer
	}
	r.newer[key] = struct{}{}
}

// Has reports whether a key was added, and is not yet forgotten.
func (r *Recent[K]) Has(key K) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, isNew := r.newer[key]
	_, isOld := r.older[key]
	return isNew || isOld
}
