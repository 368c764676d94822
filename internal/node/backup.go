package node

import (
	"context"
	"errors"
	"io"
	"time"

	"databelt.dev/databelt/internal/backup"
	"databelt.dev/databelt/internal/queue"
)

// allowBackups has the store, once it is open, wrapped in what lets it be copied while in use.
func (n *Node) allowBackups() {
	outer := n.settings.WrapStore
	n.settings.WrapStore = func(store queue.Backend) queue.Backend {
		if maintainable, ok := store.(queue.Maintainable); ok {
			store = backup.NewSource(maintainable, n.settings.StoreLimit)
			n.Store = store
		}
		if outer != nil {
			return outer(store)
		}
		return store
	}
}

func (n *Node) backUp(ctx context.Context, to io.Writer) error {
	source, ok := n.Store.(*backup.Source)
	if !ok {
		return errors.New("this node's store cannot be backed up")
	}
	started := time.Now()
	err := source.Backup(ctx, n.Name, to)
	if err != nil {
		n.settings.Log.Warn("a backup failed", "error", err)
	} else {
		n.settings.Log.Info("sent a backup of the store", "took", time.Since(started).Round(time.Millisecond))
	}
	return err
}
