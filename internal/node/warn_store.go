package node

import (
	"context"

	"databelt.dev/databelt/internal/queue"
)

// The row in which a folder store keeps the name of the node that last used it.
// Stores of the first release have none.
const ownerTable, ownerKey = "settings", "node"

// claimFolder records this node's name in its store, and warns if another was there.
func (n *Node) claimFolder() {
	ctx, store := context.Background(), n.Store.Queue()
	owner, found, err := store.Get(ctx, ownerTable, ownerKey)
	if found && string(owner) != n.Name {
		n.settings.Log.Warn("another node last used this store, and this one will now handle its waiting events; unless you renamed that node, give each its own --store",
			"store", n.settings.Store, "previous", string(owner), "node", n.Name)
	}
	if err == nil && string(owner) != n.Name {
		err = store.Commit(ctx, []queue.Op{{Verb: queue.Put, In: ownerTable, Key: ownerKey, Value: []byte(n.Name)}}, false)
	}
	if err != nil {
		// A node must start on a full store, so that it can empty it.
		n.settings.Log.Warn("cannot record this node's name in its store", "error", err)
	}
}
