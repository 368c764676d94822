package redis

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// Tenant is a node that has keys in a Redis.
type Tenant struct {
	Name string
	// Running says that a process has the name. It is false for all if Unsure is set:
	// Redis keeps this user from the channels on which processes show themselves.
	Running, Unsure bool
	// Entries counts those of all its lanes, and Rows those of the tables that were asked for.
	Entries int64
	Rows    map[string]int64
}

// Survey lists, by name, the nodes that have keys in a Redis. It changes nothing.
func Survey(ctx context.Context, storeURL string, tables ...string) ([]Tenant, error) {
	target, err := parseURL(storeURL)
	if err != nil {
		return nil, err
	}
	c := newClient(target)
	defer c.Close()
	names, err := findNodes(ctx, c)
	tenants := make([]Tenant, len(names))
	for i := 0; err == nil && i < len(names); i++ {
		tenants[i], err = describe(ctx, c, names[i], tables)
	}
	return tenants, c.failure(err)
}

func findNodes(ctx context.Context, c *client) (names []string, err error) {
	var mu sync.Mutex
	search := func(ctx context.Context, server goredis.Cmdable) error {
		keys, err := findKeys(ctx, server, nodePrefix+"*}:meta")
		mu.Lock()
		defer mu.Unlock()
		for _, key := range keys {
			escaped, _, _ := strings.Cut(strings.TrimPrefix(key, nodePrefix), "}")
			if name, err := url.QueryUnescape(escaped); err == nil && nodeSpace(name).meta() == key {
				names = append(names, name)
			}
		}
		return err
	}
	if cluster, ok := c.UniversalClient.(*goredis.ClusterClient); ok {
		err = cluster.ForEachMaster(ctx, func(ctx context.Context, master *goredis.Client) error { return search(ctx, master) })
	} else {
		err = search(ctx, c)
	}
	slices.Sort(names)
	return slices.Compact(names), err
}

func describe(ctx context.Context, c *client, name string, tables []string) (Tenant, error) {
	keys, tenant := nodeSpace(name), Tenant{Name: name, Rows: map[string]int64{}}
	lanes, err := c.SMembers(ctx, keys.lanes()).Result()
	if err != nil {
		return tenant, err
	}
	for _, lane := range lanes {
		entries, err := c.XLen(ctx, lane).Result()
		if tenant.Entries += entries; err != nil {
			return tenant, err
		}
	}
	for _, table := range tables {
		if tenant.Rows[table], err = c.HLen(ctx, keys.table(table)).Result(); err != nil {
			return tenant, err
		}
	}
	master, err := c.master(ctx, keys.meta())
	if err != nil {
		return tenant, err
	}
	channel := claimChannel(keys, c)
	listeners, err := master.PubSubNumSub(ctx, channel).Result()
	if tenant.Running = listeners[channel] > 0; err == nil && !tenant.Running {
		// A process that may not subscribe cannot be seen. This asks whether that is so, and nobody hears it.
		err = master.Publish(ctx, channel+":survey", "").Err()
	}
	if tenant.Unsure = refused(err, "NOPERM"); tenant.Unsure {
		return tenant, nil
	}
	return tenant, err
}
