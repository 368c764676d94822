// Package redis keeps a node's store, or the global store, in Redis: lanes as
// streams, tables as hashes, and states as checked chunks.
package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

type backend struct {
	queue   *queueStore
	states  *states
	claim   *claim
	advisor *advisor
}

// Open returns the store of the named node. It fails only for a bad URL: a
// server that is out of reach is reported by Check and by each call.
func Open(url, node string, log *slog.Logger) (queue.Backend, error) {
	target, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	keys, advisor := nodeSpace(node), newAdvisor(target, log)
	// Payloads have a pool of their own, so that no commit waits behind them.
	control, bulk := newClient(target), newClient(target)
	claim := newClaim(node, keys, control, advisor)
	return &backend{
		queue:   &queueStore{client: control, space: keys, claim: claim, writer: rand.Text()},
		states:  newStates(bulk, []*space{keys}, nil),
		claim:   claim,
		advisor: advisor,
	}, nil
}

// OpenShared returns the global store, which many nodes use at once. Its keys
// are apart from those of any node. It fails only for a bad URL.
func OpenShared(url string, log *slog.Logger) (interface {
	state.Store
	io.Closer
}, error) {
	target, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	spaces := make([]*space, sharedSpaces)
	for i := range spaces {
		spaces[i] = sharedSpace(i)
	}
	return newStates(newClient(target), spaces, newAdvisor(target, log)), nil
}

func (b *backend) States() state.Store { return b.states }

func (b *backend) Queue() queue.Store { return b.queue }

func (b *backend) Check(ctx context.Context) (queue.Health, error) {
	client, keys := b.queue.client, b.queue.space
	_, identity, err := keys.setUp(ctx, client)
	if err != nil {
		return queue.Health{}, err
	}
	info, err := readInfo(ctx, client, keys.meta())
	if err != nil {
		return queue.Health{}, err
	}
	if info["role"] == "slave" {
		return queue.Health{}, client.failure(errors.New("the server is a replica, and the store needs the master"))
	}
	b.advisor.review(info)
	health := queue.Health{Identity: identity, Run: info.run()}
	health.Free, health.Total = info.room()
	if err := b.claim.check(ctx, health.Run); err != nil {
		return queue.Health{}, client.failure(err)
	}
	return health, nil
}

func (b *backend) Close() error {
	b.claim.close()
	return errors.Join(b.queue.client.Close(), b.states.Close())
}
