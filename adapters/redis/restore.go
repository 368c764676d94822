package redis

import (
	"context"
	"crypto/rand"
	"errors"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/storerules"
)

// insertScript takes meta, the set of lanes and a stream for each entry, and then each entry's Seq and value.
var insertScript = newScript(`
local highest = tonumber(call('HGET', KEYS[1], 'seq')) or 0
for i = 3, #KEYS do
	local seq = ARGV[2 * i - 5]
	call('SADD', KEYS[2], KEYS[i])
	call('XADD', KEYS[i], seq, 'v', ARGV[2 * i - 4])
	highest = math.max(highest, tonumber(seq))
end
return call('HSET', KEYS[1], 'seq', decimal(highest))
`)

// Insert is for a restore. It appends entries under the Seq that they come with, and may fail halfway.
func (b *backend) Insert(ctx context.Context, appends []queue.Op) error {
	client, keys := b.queue.client, b.queue.space
	if err := errors.Join(storerules.CheckOps(appends), b.claim.err(), keys.verify(ctx, client)); err != nil || len(appends) == 0 {
		return err
	}
	arguments := []any{keys.meta(), keys.lanes()}
	for _, op := range appends {
		arguments = append(arguments, keys.lane(op.In))
	}
	for _, op := range appends {
		arguments = append(arguments, op.Seq, op.Value)
	}
	return client.failure(client.run(ctx, insertScript, 2+len(appends), arguments...).Err())
}

// Renew gives the store a new identity.
func (b *backend) Renew(ctx context.Context) error {
	client := b.queue.client
	return client.failure(client.HSet(ctx, b.queue.space.meta(), "identity", rand.Text()).Err())
}
