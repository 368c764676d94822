package simulation

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memstore"
)

const takeoverAfter = 5 * time.Second

// host is a machine: a store, and the node that runs on it from time to time.
type host struct {
	run   *run
	name  string
	store *memstore.Store
	// turn is held by whoever stops or uses the node, so a holder always finds it running.
	turn chan struct{}
	node *node.Node
	// limit is the node's --store-limit.
	limit atomic.Int64
	// commitFault is set while some commits fail, and slowCommits while all take long.
	commitFault, slowCommits atomic.Bool

	// The rest is guarded by the run's lock.

	// document is the newest manifest that has reached this machine.
	document *routes.Document
	edition  int
	// lackedReplica is when the node last logged that a reply has no replica.
	lackedReplica time.Time
}

func newHost(r *run, name string) *host {
	h := &host{run: r, name: name, store: memstore.New(), turn: make(chan struct{}, 1), document: r.document}
	h.limit.Store(r.plan.limits[name])
	h.store.SetCommitHook(h.commit)
	return h
}

func (h *host) lock() (unlock func()) {
	h.turn <- struct{}{}
	return func() { <-h.turn }
}

func (h *host) start() {
	r := h.run
	listener, err := r.network.Listen(h.name + ":8080")
	if err == nil {
		h.node, err = node.Start(node.Settings{
			Name: h.name, Listener: listener, Dial: r.network.Dialer(h.name), Backend: h.store.Open(),
			Secrets: []string{"a secret for simulated nodes"}, StoreLimit: h.limit.Load(), Takeover: takeoverAfter,
			Log: slog.New(logHandler{host: h}), Observe: r.observe,
		})
	}
	if err != nil {
		panic(err)
	}
	h.apply()
}

func (h *host) apply() {
	h.run.mu.Lock()
	document := h.document
	h.run.mu.Unlock()
	if err := h.node.Apply(document); err != nil {
		h.run.fail(nil, "node %s refuses its manifest: %v", h.name, err)
	}
}

// crash takes away the store and the network, so that nothing the node does
// while it closes has any effect.
func (h *host) crash() {
	h.store.Crash()
	h.run.network.Kill(h.name)
}

func (h *host) kill() {
	h.crash()
	h.node.Close()
}

func (h *host) shutDown(within time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), within)
	defer cancel()
	h.node.Shutdown(ctx)
}

var errCommit = errors.New("the commit failed, as planned")

// commit takes time both before and after it applies, as a kill must be able to fall in either gap.
func (h *host) commit(_ []queue.Op, apply func() error) error {
	step := time.Millisecond
	if h.slowCommits.Load() {
		step *= 50
	}
	fails := h.commitFault.Load() && h.run.draw(3) == 0
	time.Sleep(step * time.Duration(1+h.run.draw(4)))
	if fails && h.run.draw(2) == 0 {
		h.run.counts.add(commitsFailed, 1)
		return errCommit
	}
	if err := apply(); err != nil {
		return err
	}
	time.Sleep(step)
	if fails {
		h.run.counts.add(commitsInDoubt, 1)
		return errCommit
	}
	return nil
}
