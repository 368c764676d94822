// Package emulate gives connections between nodes the latency and the rate of
// each link on their route. The dialling side shapes both directions, so the
// listener needs no change and the nodes in between need not be running.
package emulate

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/placement"
)

// followEvery is how often open connections are checked against the snapshot.
const followEvery = 100 * time.Millisecond

// Network dials from one node over emulated links.
type Network struct {
	// Connect opens the sockets, by default with TCP. Replace it only before the first Dial.
	Connect func(ctx context.Context, network, address string) (net.Conn, error)

	node     string
	snapshot func() *placement.Snapshot
	medium   *Medium

	stop  context.CancelFunc
	tasks sync.WaitGroup

	mu sync.Mutex
	// conns gives the snapshot that each connection was routed on. It is nil after Close.
	conns map[*conn]*placement.Snapshot
	// carried has the sizes of the transfers under way, by the node at their other end.
	carried map[string][]int64
}

// New returns a node's network, which the caller must close. snapshot is called
// often, and should return the same pointer until something changes; while it
// returns nil, nothing is shaped. With a nil medium, the node shares its links
// with no other.
func New(node string, snapshot func() *placement.Snapshot, shared *Medium) *Network {
	if shared == nil {
		shared = NewMedium()
	}
	ctx, stop := context.WithCancel(context.Background())
	n := &Network{
		node: node, snapshot: snapshot, medium: shared, Connect: new(net.Dialer).DialContext,
		stop: stop, conns: map[*conn]*placement.Snapshot{}, carried: map[string][]int64{},
	}
	n.tasks.Go(func() { n.follow(ctx) })
	return n
}

// Dial connects to a node at its address. A bulk connection takes the route that
// is best for the transfers under way, and any other the route with the lowest latency.
// Connecting takes no emulated time.
func (n *Network) Dial(ctx context.Context, node string, bulk bool, network, address string) (net.Conn, error) {
	snapshot := n.snapshot()
	n.mu.Lock()
	size := n.sizeFor(node, bulk)
	n.mu.Unlock()
	out, back, ok := paths(snapshot, n.node, node, size)
	if !ok {
		return nil, n.noRoute(node)
	}
	socket, err := n.Connect(ctx, network, address)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.conns == nil {
		_ = socket.Close()
		return nil, net.ErrClosed
	}
	c := newConn(socket, node, bulk, n.medium, out, back)
	n.conns[c] = snapshot
	n.tasks.Go(func() {
		c.run()
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.conns, c)
	})
	return c, nil
}

// Carrying announces a transfer of size bytes to or from a node, or 0 if that is
// unknown. Until done is called, bulk connections to that node take the route
// that is elected for the largest such transfer.
func (n *Network) Carrying(node string, size int64) (done func()) {
	if size <= 0 {
		size = bulkSize
	}
	n.changeCarried(node, func(sizes []int64) []int64 { return append(sizes, size) })
	return sync.OnceFunc(func() {
		n.changeCarried(node, func(sizes []int64) []int64 {
			i := slices.Index(sizes, size)
			return slices.Delete(sizes, i, i+1)
		})
	})
}

func (n *Network) changeCarried(node string, change func([]int64) []int64) {
	snapshot := n.snapshot()
	n.mu.Lock()
	defer n.mu.Unlock()
	before := n.sizeFor(node, true)
	if n.carried[node] = change(n.carried[node]); n.sizeFor(node, true) == before {
		return
	}
	for c := range n.conns {
		if c.bulk && c.node == node {
			n.route(c, snapshot)
		}
	}
}

// sizeFor needs the lock.
func (n *Network) sizeFor(node string, bulk bool) int64 {
	switch {
	case !bulk:
		return 0
	case len(n.carried[node]) == 0:
		return bulkSize
	}
	return slices.Max(n.carried[node])
}

// Close breaks every connection, and loses what is still on its way.
func (n *Network) Close() {
	n.stop()
	n.mu.Lock()
	for c := range n.conns {
		c.cut(net.ErrClosed)
	}
	n.conns = nil
	n.mu.Unlock()
	n.tasks.Wait()
}

func (n *Network) noRoute(node string) error {
	return fmt.Errorf("no emulated link leads from %s to %s", n.node, node)
}

func (n *Network) follow(ctx context.Context) {
	ticker := time.NewTicker(followEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			n.reroute(n.snapshot())
		}
	}
}

func (n *Network) reroute(snapshot *placement.Snapshot) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for c, routedOn := range n.conns {
		if routedOn != snapshot {
			n.route(c, snapshot)
		}
	}
}

// route needs the lock.
func (n *Network) route(c *conn, snapshot *placement.Snapshot) {
	n.conns[c] = snapshot
	if out, back, ok := paths(snapshot, n.node, c.node, n.sizeFor(c.node, c.bulk)); ok {
		c.out.reroute(out)
		c.back.reroute(back)
	} else {
		c.cut(n.noRoute(c.node))
	}
}
