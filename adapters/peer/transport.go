// Package peer carries messages and streams between nodes that share a secret.
//
// Its parts are in its internal folder. session keeps an encrypted session with each
// neighbour. exchange runs calls and streams over those, and relays them. router
// finds the way, by the rules in route. Together they are protocol 2. A node of the
// first release is reached by protocol1, which uses none of them.
package peer

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/adapters/peer/internal/exchange"
	"databelt.dev/databelt/adapters/peer/internal/protocol1"
	"databelt.dev/databelt/adapters/peer/internal/router"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/placement"
)

// Config describes a node to its transport.
type Config struct {
	// Node is this node's name in the topology.
	Node string
	// Secrets are shared by the nodes. The first signs, and all verify. With
	// none, no node is reached or served.
	Secrets []string
	// Address returns the http or https URL of a node in the topology. Every node is then a neighbour.
	Address func(node string) (url string, ok bool)
	// Snapshot, if set, takes the place of Address, and has traffic follow the topology's links.
	Snapshot func() *placement.Snapshot
	// Dial opens a connection, for streams if bulk is set. Nil means plain TCP.
	Dial func(ctx context.Context, node string, bulk bool, network, address string) (net.Conn, error)
	// TLS returns the settings for a new https connection. It may be nil.
	TLS func() *tls.Config
	// Log may be nil.
	Log *slog.Logger
	// Moved, if set, is told of the bytes to and from each neighbour, as they are on the wire.
	Moved func(node string, sent, received int64)
}

// Transport is both ends of a node's traffic with its peers.
type Transport struct {
	config   Config
	sessions *session.Manager
	mux      *exchange.Mux
	router   *router.Router
	legacy   *protocol1.Transport
	// server is the data plane, once Handler has been given it.
	server atomic.Pointer[peering.Server]
	// own serves the requests of other transports.
	own rpc.Mux
	// addresses is set if the config has no Snapshot.
	addresses *addressBook

	// refreshing keeps an older snapshot from following a newer one.
	refreshing sync.Mutex

	closed  chan struct{}
	closing sync.Once
	tasks   sync.WaitGroup
}

var (
	_ peering.Network = (*Transport)(nil)
	_ peering.Links   = (*Transport)(nil)
)

// New returns a transport, which the caller must close.
func New(config Config) *Transport {
	config.Secrets = slices.DeleteFunc(slices.Clone(config.Secrets), func(secret string) bool { return secret == "" })
	config.Log = cmp.Or(config.Log, slog.New(slog.DiscardHandler))
	if config.Dial == nil {
		config.Dial = func(ctx context.Context, _ string, _ bool, network, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		}
	}
	if config.Moved == nil {
		config.Moved = func(string, int64, int64) {}
	}
	t := &Transport{config: config, closed: make(chan struct{})}
	if config.Snapshot == nil {
		t.addresses = &addressBook{self: config.Node, lookUp: config.Address}
		t.config.Snapshot = t.addresses.snapshot
	}
	t.sessions = session.NewManager(session.Config{
		Node: config.Node, Secrets: config.Secrets, TLS: config.TLS, Log: config.Log, Moved: config.Moved, Handler: sessionHandler{t},
		Dial: func(ctx context.Context, node, address string) (net.Conn, error) {
			return config.Dial(ctx, node, true, "tcp", address)
		},
	})
	t.mux = exchange.New(exchange.Config{Node: config.Node, Server: server{t}, Routes: t.routesFor})
	t.router = router.New(router.Config{Node: config.Node, Sessions: t.sessions, Mux: t.mux, Log: config.Log}, t.config.Snapshot())
	t.legacy = protocol1.New(protocol1.Config{
		Node: config.Node, Secrets: config.Secrets, Address: t.router.LegacyAddress, Dial: config.Dial, TLS: config.TLS, Log: config.Log, Moved: config.Moved,
	})
	router.OpWatch.Serve(&t.own, t.router.AnswerWatch)
	t.router.Start()
	t.tasks.Go(t.followLegacy)
	return t
}

// Close breaks every exchange, in both directions, and waits for the calls
// into the Server to return. Closing the http.Server does not do that, as it
// has handed these connections over.
func (t *Transport) Close() {
	t.closing.Do(func() { close(t.closed) })
	t.router.Close()
	t.sessions.Close()
	t.legacy.Close()
	t.mux.Close()
	t.tasks.Wait()
}

// Refresh tells the transport that the topology has changed, or its snapshot.
func (t *Transport) Refresh() {
	t.refreshing.Lock()
	defer t.refreshing.Unlock()
	t.router.Follow(t.config.Snapshot())
	t.legacy.Prune()
}

// followLegacy passes on the comings and goings of nodes of the first release.
func (t *Transport) followLegacy() {
	for changed := t.legacy.Changed(); ; {
		select {
		case <-changed:
		case <-t.closed:
			return
		}
		changed = t.legacy.Changed()
		t.router.Recheck()
		t.router.Announce()
	}
}

// sessionHandler joins the sessions to the exchanges and the router.
type sessionHandler struct{ *Transport }

func (h sessionHandler) Opened(s *session.Session) {
	h.mux.Opened(s.Link.Peer, s)
	h.router.Notice(s.Link)
}

func (h sessionHandler) Closed(s *session.Session, cause error) {
	h.mux.Closed(s.Link.Peer, s, cause)
	h.router.Notice(s.Link)
}

func (h sessionHandler) Changed() {
	h.mux.Reconsider()
	h.router.Notice(nil)
}

func (h sessionHandler) Fill(s *session.Session, record []byte, size int, lowest peering.Class) ([]byte, bool) {
	return h.mux.Fill(s.Link.Peer, s, record, size, lowest)
}

func (h sessionHandler) Receive(s *session.Session, frames []byte) error {
	return h.mux.Receive(s.Link.Peer, s, frames)
}
