// Package protocol1 carries messages and streams to and from nodes of the first release.
//
// A connection starts as an HTTP/1.1 upgrade on the node's ordinary listener.
// The request holds a signed, single-use hello, and frames follow it without
// waiting for the response. The hello gives the connection its keys, and each
// frame is signed with its place in the sequence, so no frame is valid anywhere
// else. A connection carries one exchange at a time and is then kept for the
// next. Frames are not encrypted: that is the job of TLS. Whoever takes a
// stream sends receipts, by which its sender stays within a window.
//
// An exchange whose kept connection turns out to be dead is repeated on a new
// one. A peer that died in the middle of it may therefore see it twice.
package protocol1

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"sync"

	"databelt.dev/databelt/internal/peering"
)

// Config describes a node to its transport.
type Config struct {
	// Node is this node's name in the topology.
	Node string
	// Secrets are shared by the nodes. The first signs, and all verify. With
	// none, no node is reached or served.
	Secrets []string
	// Address returns the http or https URL of a node in the topology.
	Address func(node string) (url string, ok bool)
	// Dial opens a connection, for streams if bulk is set. Nil means plain TCP.
	Dial func(ctx context.Context, node string, bulk bool, network, address string) (net.Conn, error)
	// TLS returns the settings for a new https connection. It may be nil.
	TLS func() *tls.Config
	// Log may be nil.
	Log *slog.Logger
	// Moved, if set, is told of the bytes of frames, as they are on the wire.
	Moved func(node string, sent, received int64)
}

// Transport is both ends of a node's traffic with its peers.
type Transport struct {
	config Config
	clock  clock
	gate   *gate
	codec  *codec

	ctx    context.Context
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup

	mu      sync.Mutex
	remotes map[string]*remote
	changed chan struct{}
}

var _ peering.Client = (*Transport)(nil)

var errClosed = errors.New("the transport is closed")

// New returns a transport, which the caller must close.
func New(config Config) *Transport {
	var secrets []string
	for _, secret := range config.Secrets {
		if secret != "" {
			secrets = append(secrets, secret)
		}
	}
	config.Secrets = secrets
	if config.Log == nil {
		config.Log = slog.New(slog.DiscardHandler)
	}
	if config.Address == nil {
		config.Address = func(string) (string, bool) { return "", false }
	}
	if config.Dial == nil {
		config.Dial = func(ctx context.Context, _ string, _ bool, network, address string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, address)
		}
	}
	if config.Moved == nil {
		config.Moved = func(string, int64, int64) {}
	}
	t := &Transport{
		config:  config,
		clock:   newClock(),
		codec:   newCodec(),
		remotes: map[string]*remote{},
		changed: make(chan struct{}),
	}
	t.gate = newGate(t.clock.now(), maxNonces)
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	return t
}

// Close breaks every exchange, in both directions, and waits for the calls
// into the Server to return. Closing the http.Server does not do that, as it
// has handed these connections over.
func (t *Transport) Close() {
	t.mu.Lock()
	t.cancel(errClosed)
	t.mu.Unlock()
	t.tasks.Wait()
}

// enter counts a task that Close waits for. It reports false after Close.
func (t *Transport) enter() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.tasks.Add(1)
	return true
}

func (t *Transport) remote(node string) *remote {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.remotes[node]
	if r == nil {
		r = &remote{name: node}
		t.remotes[node] = r
	}
	return r
}

func (t *Transport) known() []*remote {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := make([]*remote, 0, len(t.remotes))
	for _, r := range t.remotes {
		all = append(all, r)
	}
	return all
}

func (t *Transport) address(node string) (string, bool) {
	address, ok := t.config.Address(node)
	return address, ok && address != ""
}
