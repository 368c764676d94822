package handoff

import (
	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// wrappedStore is a node's store, with either half replaced by one that counts or delays calls.
type wrappedStore struct {
	queue.Backend
	states state.Store
	rows   queue.Store
}

func (s *wrappedStore) States() state.Store { return s.states }
func (s *wrappedStore) Queue() queue.Store  { return s.rows }

// wrapStoreOf returns a rig.Options.Configure that lets replace change one node's store.
func wrapStoreOf(name string, replace func(*wrappedStore)) func(*rig.Node, *node.Settings) {
	return func(n *rig.Node, settings *node.Settings) {
		if n.Name != name {
			return
		}
		settings.WrapStore = func(store queue.Backend) queue.Backend {
			wrapped := &wrappedStore{store, store.States(), store.Queue()}
			replace(wrapped)
			return wrapped
		}
	}
}
