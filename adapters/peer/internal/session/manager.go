package session

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// Config describes a node to its sessions. All but TLS are required.
type Config struct {
	Node string
	// Secrets are shared by the nodes. The first is used to dial, and all are accepted.
	Secrets []string
	Dial    func(ctx context.Context, node, address string) (net.Conn, error)
	// TLS returns the settings for a new https connection.
	TLS func() *tls.Config
	Log *slog.Logger
	// Moved is told of the bytes of records, as they are on the wire.
	Moved   func(node string, sent, received int64)
	Handler Handler
}

// Manager has a node's links. It is safe for concurrent use.
type Manager struct {
	config Config
	ctx    context.Context
	cancel context.CancelCauseFunc
	tasks  sync.WaitGroup
	// run differs at each start of the node.
	run uint64
	// absent counts the links that keep dialling.
	absent atomic.Int64

	mu    sync.Mutex
	links map[linkName]*Link
	// warned has when each warning was last due.
	warned map[string]time.Time
}

type linkName struct{ peer, key string }

// ErrClosed ends the sessions of a Manager that is closed.
var ErrClosed = errors.New("the transport is closed")

// NewManager returns a Manager, which the caller must close.
func NewManager(config Config) *Manager {
	m := &Manager{config: config, run: rand.Uint64(), links: map[linkName]*Link{}, warned: map[string]time.Time{}}
	m.ctx, m.cancel = context.WithCancelCause(context.Background())
	return m
}

// Close ends every session.
func (m *Manager) Close() {
	m.mu.Lock()
	m.cancel(ErrClosed)
	m.mu.Unlock()
	m.tasks.Wait()
}

// enter counts a task that Close waits for. It reports false after Close.
func (m *Manager) enter() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ctx.Err() == nil {
		m.tasks.Add(1)
	}
	return m.ctx.Err() == nil
}

// Link returns a link to a peer. The key tells several apart, and must be the same at both ends.
func (m *Manager) Link(peer, key string) *Link {
	m.mu.Lock()
	defer m.mu.Unlock()
	l := m.links[linkName{peer, key}]
	if l == nil {
		l = newLink(m, peer, key)
		if m.links[linkName{peer, key}] = l; m.ctx.Err() == nil {
			m.tasks.Go(l.run)
		}
	}
	return l
}

// Links returns all links that either end has asked for.
func (m *Manager) Links() []*Link {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.links))
}

// warnOnce logs only the first warning after a quiet spell, as the other side keeps trying.
func (m *Manager) warnOnce(message string, attributes ...any) {
	const quiet = 10 * time.Minute
	m.mu.Lock()
	last, seen := m.warned[message]
	m.warned[message] = time.Now()
	m.mu.Unlock()
	if !seen || time.Since(last) > quiet {
		m.config.Log.Warn(message, attributes...)
	}
}
