package redis

import (
	"context"
	"net/url"
	"slices"
	"strings"
	"sync"

	goredis "github.com/redis/go-redis/v9"
)

// Survey visits, by name, every node that has keys in this Redis, with the number of
// its entries and of its rows in some tables. It changes nothing. It is not sure who is
// running if Redis keeps this user from the channels on which processes show themselves.
func (b *backend) Survey(
	ctx context.Context, tables []string, visit func(node string, running bool, entries int64, rows map[string]int64),
) (sure bool, _ error) {
	c := b.queue.client
	names, err := findNodes(ctx, c)
	if err != nil {
		return false, c.failure(err)
	}
	sure = true
	for _, name := range names {
		keys := nodeSpace(name)
		running, err := isRunning(ctx, c, keys)
		if refused(err, "NOPERM") {
			sure = false
		} else if err != nil {
			return false, c.failure(err)
		}
		entries, rows, err := count(ctx, c, keys, tables)
		if err != nil {
			return false, c.failure(err)
		}
		visit(name, running, entries, rows)
	}
	return sure, nil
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

func count(ctx context.Context, c *client, keys *space, tables []string) (entries int64, rows map[string]int64, _ error) {
	lanes, err := c.SMembers(ctx, keys.lanes()).Result()
	for i := 0; err == nil && i < len(lanes); i++ {
		var length int64
		length, err = c.XLen(ctx, lanes[i]).Result()
		entries += length
	}
	rows = map[string]int64{}
	for i := 0; err == nil && i < len(tables); i++ {
		rows[tables[i]], err = c.HLen(ctx, keys.table(tables[i])).Result()
	}
	return entries, rows, err
}

func isRunning(ctx context.Context, c *client, keys *space) (bool, error) {
	master, err := c.master(ctx, keys.meta())
	if err != nil {
		return false, err
	}
	channel := claimChannel(keys, c)
	listeners, err := master.PubSubNumSub(ctx, channel).Result()
	if err != nil || listeners[channel] > 0 {
		return err == nil, err
	}
	// A process that may not subscribe cannot be seen. This fails if that is so, and nobody hears it.
	return false, master.Publish(ctx, channel+":survey", "").Err()
}
