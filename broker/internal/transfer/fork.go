package transfer

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// A relay passes bytes on without storing them. Where the routes to several nodes part,
// a state is stored instead, and forwarded from there to each. That node is its fork.

// OpForward has a node push a state on, which the caller is pushing to it.
const OpForward rpc.Op[forwarding, struct{}] = "forward"

// maxForks bounds those on the way to one node.
const maxForks = 8

type forwarding struct {
	Ref    record.Ref    `json:"ref"`
	To     string        `json:"to"`
	Reply  bool          `json:"reply,omitempty"`
	Broker string        `json:"broker"`
	Class  peering.Class `json:"class,omitempty"`
	// Patience is how long to wait for the state to begin arriving.
	Patience time.Duration `json:"patience,omitempty"`
}

// fork returns the fork on the way to a peer, or "", and how to push there.
func (m *Manager) fork(ref record.Ref, peer string, p Push) (string, Push) {
	// A node of the first release would ask the fork, and not this node, whether its copy is needed.
	if way, _ := m.Peers.Known(peer); len(p.Bound) < 2 || peer == m.Self || way.Legacy || p.forks == maxForks {
		return "", p
	}
	fork := link.Fork(m.Snapshot(), m.Self, peer, slices.Collect(maps.Keys(p.Bound)), ref.Size)
	if way, _ := m.Peers.Known(fork); fork == "" || way.Legacy || !m.Peers.Up(fork) {
		return "", p
	}
	p.Class, p.forks = slices.Max(slices.Collect(maps.Values(p.Bound))), p.forks+1
	return fork, p
}

// pushThrough pushes a state to a fork, which forwards it to the peer as it comes.
func (m *Manager) pushThrough(ctx context.Context, ref record.Ref, fork string, toFork Push, peer string, p Push) error {
	request := forwarding{Ref: ref, To: peer, Reply: p.Reply, Broker: p.Broker, Class: p.Class, Patience: 10 * time.Second}
	both, whileBoth := errgroup.WithContext(ctx)
	both.Go(func() error { return m.Push(whileBoth, ref, fork, toFork) })
	_, err := OpForward.Call(whileBoth, m.Peers, fork, request)
	if err = cmp.Or(both.Wait(), err); peering.HasCode(err, peering.CodeNoCopy) {
		// The push has had to wait for longer, or the fork has freed its copy since.
		_ = m.Lacks(fork, ref.ID)
		if request.Patience, err = 0, m.Push(ctx, ref, fork, toFork); err == nil {
			_, err = OpForward.Call(ctx, m.Peers, fork, request)
		}
	}
	return err
}

// mayGoDirect reports whether a push through a fork has failed, although this node could still send.
func mayGoDirect(err error) bool {
	_, refused := errors.AsType[*peering.RemoteError](err)
	return refused || errors.Is(err, peering.ErrUnreachable)
}

// Forward serves OpForward.
func (m *Manager) Forward(ctx context.Context, from string, f forwarding) (none struct{}, _ error) {
	if err := errors.Join(m.Ledger.Ready(), record.CheckID(f.Ref.ID)); err != nil {
		return none, err
	}
	defer m.Payloads.Pin(f.Ref.ID)()
	if !m.Payloads.AwaitArrival(ctx, f.Ref, f.Patience) {
		return none, peering.ErrNoCopy
	}
	tx := ledger.Tx{AllowWhenFull: true}
	payload.HoldFor(&tx, "fork/"+from, record.Hold{Ref: f.Ref, For: "its transfer to other nodes", Ask: from, Fork: true})
	if err := m.Ledger.Commit(&tx); err != nil {
		return none, err
	}
	err := m.Push(ctx, f.Ref, f.To, Push{Reply: f.Reply, Broker: f.Broker, Class: f.Class, queued: true, origin: from})
	// The caller cannot tell this node that the peer has lost it.
	_ = m.Lacks(f.To, f.Ref.ID)
	if payload.IsLost(err) {
		err = peering.ErrNoCopy
	}
	return none, err
}
