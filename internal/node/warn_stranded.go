package node

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/redis"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// strandedPause lies between two looks, so that nodes which start together do not report each other.
const strandedPause = 2 * time.Second

// Tenant is a node that has keys in a Redis.
type Tenant struct {
	Name string
	// Unsure says that Redis would not show whether it is Running.
	Running, Unsure bool
	// Entries counts those of all its lanes, and Rows those of the tables that hold work.
	Entries int64
	Rows    map[string]int64
}

// surveyor is a Redis store.
type surveyor interface {
	Survey(ctx context.Context, tables []string, visit func(node string, running bool, entries int64, rows map[string]int64)) (sure bool, _ error)
}

// Tenants lists the nodes that have keys in a Redis.
func Tenants(ctx context.Context, url string) (tenants []Tenant, _ error) {
	store, err := redis.Open(url, "", nil)
	if err != nil {
		return nil, SettingError{err}
	}
	defer func() { _ = store.Close() }() // Nothing was written.
	sure, err := store.(surveyor).Survey(ctx, []string{record.DeadLetters, record.Joins, record.Names},
		func(name string, running bool, entries int64, rows map[string]int64) {
			tenants = append(tenants, Tenant{Name: name, Running: running, Entries: entries, Rows: rows})
		})
	for i := range tenants {
		tenants[i].Unsure = !sure
	}
	return tenants, err
}

// watchForStrandedWork warns, once the node is ready, of work that its Redis holds
// under a name which no process has and which is not in the Topology.
func (n *Node) watchForStrandedWork() {
	if n.settings.Backend != nil || !redis.IsURL(n.settings.Store) {
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	n.onClose(func() {
		stop()
		<-stopped
	})
	go func() {
		defer close(stopped)
		first := n.awaitStranded(ctx, 0)
		if len(first) == 0 {
			return
		}
		for _, tenant := range n.awaitStranded(ctx, strandedPause) {
			if slices.ContainsFunc(first, func(other Tenant) bool { return other.Name == tenant.Name }) {
				reportStranded(n.settings.Log, tenant)
			}
		}
	}()
}

// awaitStranded looks after the pause, as soon as the node is ready.
func (n *Node) awaitStranded(ctx context.Context, pause time.Duration) []Tenant {
	for ; ; pause = 100 * time.Millisecond {
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
		if n.Ready() != nil {
			continue
		}
		tenants, err := Tenants(ctx, n.settings.Store)
		if err != nil {
			if ctx.Err() == nil {
				n.settings.Log.Warn("cannot tell whether this Redis holds work under another node name", "error", err)
			}
			return nil
		}
		return stranded(tenants, append(routes.Hosts(n.Routes().Topology), n.Name))
	}
}

func stranded(tenants []Tenant, expected []string) []Tenant {
	return slices.DeleteFunc(tenants, func(t Tenant) bool {
		work := t.Entries
		for _, rows := range t.Rows {
			work += rows
		}
		return work == 0 || t.Running || slices.Contains(expected, t.Name)
	})
}

func reportStranded(log *slog.Logger, t Tenant) {
	level, message := slog.LevelWarn, "this Redis holds the work of a node that is not running, and this node will not deliver it"
	if t.Unsure {
		level, message = slog.LevelInfo, "this Redis holds the work of another node, which may or may not be running, and this node will not deliver it"
	}
	log.Log(context.Background(), level, message,
		"owner", t.Name, "waiting", t.Entries,
		"deadLetters", t.Rows[record.DeadLetters], "joins", t.Rows[record.Joins], "namedStates", t.Rows[record.Names],
		"takeOver", fmt.Sprintf("start a node with --node %[1]s; or copy the work to a new name with "+
			"'databelt store backup FILE --store URL --node %[1]s' and 'databelt store restore FILE URL --node NEW'", t.Name))
}
