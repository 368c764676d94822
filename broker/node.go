// Package broker is the data plane of a Databelt node. It takes CloudEvents in,
// keeps large payloads as states, moves each to the node that needs it, calls
// the subscribers and routes their replies.
//
// One rule orders every write: a state is stored before the entry that refers
// to it, and an entry is removed only in the commit that stores what follows
// from it. So a crash can repeat work but never lose it.
package broker

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/crew"
	"databelt.dev/databelt/broker/internal/journal"
	"databelt.dev/databelt/broker/internal/vault"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

// New starts a node. It is ready once it has routes and its store answers.
func New(config dataplane.Config) dataplane.Node {
	n := &node{Config: config, queue: config.Store.Queue()}
	if n.Log == nil {
		n.Log = slog.New(slog.DiscardHandler)
	}
	if n.Carrying == nil {
		n.Carrying = func(string, int64) func() { return func() {} }
	}
	if len(n.Secrets) > 0 {
		n.signer.Store(state.NewSigner(n.Secrets[0], n.Secrets[1:]...))
	}
	n.life, n.end = context.WithCancel(context.Background())
	n.working, n.stopWork = context.WithCancel(n.life)
	n.journal = journal.New(n.queue)
	n.doubts.wake = make(chan struct{}, 1)
	n.sweepNow = make(chan struct{}, 1)
	n.vault = vault.New(config.Store.States(), n.doubts.add)
	n.alarms = n.newAlarms()

	n.checkStore()
	n.background.Go(n.watchStore)
	n.background.Go(n.collect)
	n.background.Go(n.hurrySends)
	n.background.Go(n.watchLoad)
	for _, a := range n.alarms {
		n.background.Go(func() { n.runAlarm(a) })
	}
	return n
}

type node struct {
	dataplane.Config
	queue   queue.Store
	journal *journal.Journal
	vault   *vault.Vault
	signer  atomic.Pointer[state.Signer]
	table   atomic.Pointer[table]
	// applying orders the changes of table.
	applying sync.Mutex

	// life ends when the node closes, and working already when it starts to drain.
	life, working context.Context
	end, stopWork context.CancelFunc
	// workers run deliveries, and background all that serves them.
	workers, background crew.Crew

	health    storeHealth
	lanes     lanes
	alarms    map[string]*alarm
	doubts    doubts
	sweepNow  chan struct{}
	transfers transfers
	forecasts forecasts
	load      load
	clients   clients
	readers   readers
	throttle  throttle
	stall     stall
	// queued is the weight of the deliveries, joins and dead letters in the store.
	queued atomic.Int64
	// unweighed is set while queued leaves out what the store held when it was taken up.
	unweighed atomic.Bool
	// buffered is the bytes of structured bodies now in memory.
	buffered atomic.Int64
	// runtimes holds the origins that have announced themselves as fusion runtimes.
	runtimes sync.Map
	// calls holds the calls under way that may read states, by id.
	calls sync.Map
	// replying holds the guards of finished deliveries whose replies have no replica yet.
	replying sync.Map
	// prefetching holds the requests to prefetch that are under way.
	prefetching sync.Map
	// rowLocks guard a row from its read to the commit that changes it, and
	// contention lines up the calls that lost a conflict on one named state.
	rowLocks, contention crew.Locks
}

var errDraining = errors.New("the node is shutting down")

func (n *node) Ready() error {
	switch {
	case n.working.Err() != nil:
		return errDraining
	case n.table.Load() == nil:
		return errors.New("the node has no routes yet")
	}
	return n.health.err()
}

func (n *node) Drain(ctx context.Context) {
	n.stopWork()
	giveUp := context.AfterFunc(ctx, n.end)
	defer giveUp()
	n.workers.Close()
}

func (n *node) Close() {
	n.end()
	n.workers.Close()
	n.background.Close()
	n.clients.close()
}

// pause waits for a while, and reports false if ctx ends first.
func pause(ctx context.Context, wait time.Duration) bool {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// signal wakes whoever waits on a channel with room for one.
func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
