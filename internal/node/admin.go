package node

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"

	"databelt.dev/databelt/adapters/admin"
	"databelt.dev/databelt/adapters/telemetry"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/connlimit"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/linkview"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/usage"
)

// DefaultAdminListen is where serve has its admin address unless it is told otherwise.
const DefaultAdminListen = "127.0.0.1:9092"

func (s Settings) checkAdmin() error {
	if strings.ContainsFunc(s.AdminToken, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return errors.New("--admin-token: use ASCII letters, digits and punctuation, as it travels in an HTTP header")
	}
	if s.AdminListen == "" {
		return nil
	}
	if _, err := net.ResolveTCPAddr("tcp", s.AdminListen); err != nil {
		return fmt.Errorf("--admin-listen: want HOST:PORT: %w", err)
	}
	if s.AdminToken == "" && !admin.IsLoopback(s.AdminListen) {
		return fmt.Errorf("--admin-listen %s is not a loopback address, so --admin-token (or DATABELT_ADMIN_TOKEN) is required", s.AdminListen)
	}
	return nil
}

// watch gives the data plane its observers: the node's own, and then those of its settings.
func (n *Node) watch(config *dataplane.Config, secure bool) {
	n.allowBackups()
	n.metrics, n.history = telemetry.NewMetrics(secure), history.New(n.settings.HistorySize)
	observe, moved := n.settings.Observe, n.settings.Moved
	if config.Observe = observe; n.settings.Unobserved {
		return
	}
	config.Observe = func(what activity.Note) {
		n.history.Observe(&what)
		n.metrics.Observe(&what)
		if observe != nil {
			observe(what)
		}
	}
	n.settings.Moved = func(peer string, sent, received int64) {
		n.metrics.Moved(peer, sent, received)
		if moved != nil {
			moved(peer, sent, received)
		}
	}
	// The variables are often set for a whole cluster, and must not keep events from flowing.
	if tracing, err := telemetry.StartTracing(n.Name, n.settings.Log); err != nil {
		n.settings.Log.Warn("running without tracing", "error", err)
	} else if tracing != nil {
		config.Tracer = tracing
		n.onClose(tracing.Close)
	}
}

// serveAdmin sets up the admin side, which answers other nodes also when it has no address.
func (n *Node) serveAdmin(secure *tls.Config) error {
	settings := n.settings
	n.watchForStrandedWork()
	holdings := &usage.Cache{Node: n.Node}
	n.metrics.Watch(holdings)
	links := linkview.New(linkview.Config{Self: n.Name, Node: n.Node, Links: n.transport, Snapshot: n.network.snapshot})
	n.onClose(links.Close)
	n.metrics.WatchLinks(links.Links)
	n.admin = admin.New(admin.Config{
		Name: n.Name, URL: redact.Secrets(settings.PublicURL), Node: n.Node, Peers: n.transport, Snapshot: n.network.snapshot,
		History: n.history, Census: holdings, Links: links, Metrics: n.metrics.Handler(), Token: settings.AdminToken,
		Backup: n.backUp, Secrets: settings.Secrets,
	})
	if settings.AdminListen == "" {
		return nil
	}
	listener, err := net.Listen("tcp", settings.AdminListen)
	if err != nil && settings.AdminOptional {
		settings.Log.Warn("running without an admin address, as the default one is taken; choose another with --admin-listen", "error", err)
		return nil
	} else if err != nil {
		return fmt.Errorf("--admin-listen: %w", err)
	}
	n.AdminURL = ListenURL(listener.Addr(), secure != nil)
	clients := connlimit.New(listener, clientLimits(adminShare), settings.Log)
	if listener = clients; secure != nil {
		listener = tls.NewListener(listener, secure)
	} else if !admin.IsLoopback(settings.AdminListen) {
		settings.Log.Warn("the admin token crosses the network unencrypted; --tls-cert protects it")
	}

	// Requests hold this, so that none is still using the store when that closes.
	var open sync.RWMutex
	server := NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if open.TryRLock() {
			defer open.RUnlock()
			n.admin.ServeHTTP(w, r)
		}
	}), settings.Log)
	clients.Watch(server)
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			settings.Log.Error("no longer listening on the admin address", "error", err)
		}
	})
	n.onClose(func() {
		_ = server.Close()
		serving.Wait()
		open.Lock()
	})
	return nil
}
