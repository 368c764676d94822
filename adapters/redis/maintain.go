package redis

import (
	"context"
	"slices"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

func (b *backend) Format(ctx context.Context) (queue.Format, error) {
	format, _, err := b.queue.space.setUp(ctx, b.queue.client)
	return format, err
}

var setFormatScript = newScript(`
allowWhenFull(KEYS[1])
return call('HSET', KEYS[1], 'format', ARGV[1])
`)

func (b *backend) SetFormat(ctx context.Context, format queue.Format) error {
	client, keys := b.queue.client, b.queue.space
	if err := b.claim.err(); err != nil {
		return err
	}
	if _, _, err := keys.setUp(ctx, client); err != nil {
		return err
	}
	return client.failure(client.run(ctx, setFormatScript, 1, keys.meta(), string(format)).Err())
}

// Tables searches the server's keys, as no format keeps a list of the tables.
func (b *backend) Tables(ctx context.Context) ([]string, error) {
	client, keys := b.queue.client, b.queue.space
	if err := keys.verify(ctx, client); err != nil {
		return nil, err
	}
	master, err := client.master(ctx, keys.meta())
	if err != nil {
		return nil, client.failure(err)
	}
	// Escaping has left nothing in the prefix that a pattern would read as a wildcard.
	found, err := findKeys(ctx, master, keys.table("*"))
	for i, key := range found {
		found[i] = strings.TrimPrefix(key, keys.table(""))
	}
	return found, client.failure(err)
}

// findKeys returns, in order, the keys of one server that match a pattern.
func findKeys(ctx context.Context, server goredis.Cmdable, pattern string) ([]string, error) {
	keys := server.Scan(ctx, 0, pattern, 1000).Iterator()
	found := slices.Sorted(keys.Vals(ctx))
	return slices.Compact(found), keys.Err() // SCAN may repeat itself.
}

var setAsideScript = newScript(`
local found = call('EXISTS', KEYS[1]) == 1
if found and call('RENAMENX', KEYS[1], KEYS[2]) == 0 then return 'taken' end
call('SREM', KEYS[3], ARGV[1])
return found and 'moved' or 'absent'
`)

func (b *backend) SetAside(ctx context.Context, id string) (string, error) {
	if storerules.CheckID(id) != nil {
		return "", nil
	}
	client := b.states.client
	keys, err := b.states.locate(ctx, id)
	if err != nil {
		return "", err
	}
	for number := 1; ; number++ {
		aside := keys.aside(id, number)
		outcome, err := client.run(ctx, setAsideScript, 3, keys.state(id), aside, keys.states(), id).Text()
		switch {
		case err != nil || outcome == "absent":
			return "", client.failure(err)
		case outcome == "moved":
			return "the Redis key " + aside, nil
		}
	}
}
