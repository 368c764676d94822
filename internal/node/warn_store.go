package node

import (
	"context"

	"databelt.dev/databelt/internal/queue"
)

// claimFolder records this node's name in its store, and warns if another was there.
func (n *Node) claimFolder() {
	ctx, store := context.Background(), n.Store.Queue()
	owner, found, err := store.Get(ctx, queue.OwnerTable, queue.OwnerKey)
	if _, damaged := queue.Damaged(owner); found && !damaged && string(owner) != n.Name {
		n.settings.Log.Warn("another node last used this store, and this one will now handle its waiting events; unless you renamed that node, give each its own --store",
			"store", n.settings.Store, "previous", string(owner), "node", n.Name)
	}
	if err == nil && string(owner) != n.Name {
		err = store.Commit(ctx, []queue.Op{{Verb: queue.Put, In: queue.OwnerTable, Key: queue.OwnerKey, Value: []byte(n.Name)}}, false)
	}
	if err != nil {
		// A node must start on a full store, so that it can empty it.
		n.settings.Log.Warn("cannot record this node's name in its store", "error", err)
	}
}
