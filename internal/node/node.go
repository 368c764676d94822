// Package node wires one Databelt node together: its store, its data plane, its
// peers and its listener. serve runs one; demo, bench and tests run several.
package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/adapters/admin"
	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/adapters/peer"
	"databelt.dev/databelt/adapters/telemetry"
	"databelt.dev/databelt/broker"
	"databelt.dev/databelt/internal/certs"
	"databelt.dev/databelt/internal/connlimit"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

const (
	// maxHeaderBytes leaves room beside the largest set of attributes.
	maxHeaderBytes    = 128 << 10
	readHeaderTimeout = 10 * time.Second
	idleTimeout       = 2 * time.Minute
	peerPrefix        = "/_api/v1/peer/"
)

// Node is a running node.
type Node struct {
	// Node is the data plane. Use the outer Apply and Close.
	dataplane.Node
	// Name is its name in the topology, and URL where it listens.
	Name, URL string
	// AdminURL is its admin address, or empty.
	AdminURL string
	Store    queue.Backend

	settings  Settings
	network   *network
	transport *peer.Transport
	metrics   *telemetry.Metrics
	history   *history.History
	admin     *admin.Server
	server    *http.Server
	clients   *connlimit.Listener
	serving   sync.WaitGroup
	// checkedAddress is the address in the Topology that was last compared with the listener.
	checkedAddress atomic.Value
	// closers undo Start, from the last.
	closers []func()
	closing sync.Once
}

// Start opens the store and listens. The node is ready once Apply has given it routes.
func Start(settings Settings) (_ *Node, err error) {
	settings, err = settings.complete()
	n := &Node{Name: settings.Name, Store: settings.Backend, settings: settings}
	defer func() {
		if err != nil {
			n.Close()
		}
	}()
	if n.Store != nil {
		n.closeStoreLast(n.Store)
	}
	if err != nil {
		return nil, err
	}
	settings.warnOfSecrets()
	keys, err := certs.Load(settings.TLSCert, settings.TLSKey, settings.TLSCA, settings.Log)
	if err != nil {
		return nil, SettingError{err}
	}
	listener, err := n.listen(keys.Server())
	if err != nil {
		return nil, err
	}
	config := dataplane.Config{
		Name: n.Name, PublicURL: n.settings.PublicURL, Secrets: settings.Secrets,
		MaxPayload: settings.MaxPayload, StoreLimit: settings.StoreLimit, Takeover: settings.Takeover,
		MaxCalls: callLimit(), Dial: settings.Dial, Log: settings.Log,
	}
	config.StateOverhead, config.StateMarkup = settings.stateCost()
	n.watch(&config, keys.Server() != nil)
	if err := n.openStores(&config); err != nil {
		return nil, err
	}
	if config.Readings, err = n.watchSensors(); err != nil {
		return nil, err
	}
	if err := n.joinNetwork(keys, &config); err != nil {
		return nil, err
	}
	config.Peers, config.Snapshot = n.transport, n.network.snapshot
	n.Node = broker.New(config)
	n.onClose(n.Node.Close)
	// Peers' requests end before the data plane that serves them.
	n.onClose(n.transport.Close)
	if err := n.serveAdmin(keys.Server()); err != nil {
		return nil, err
	}
	n.serve(listener)
	return n, nil
}

func (n *Node) onClose(undo func()) { n.closers = append(n.closers, undo) }

func (n *Node) listen(secure *tls.Config) (net.Listener, error) {
	listener := n.settings.Listener
	if listener == nil {
		var err error
		if listener, err = net.Listen("tcp", n.settings.Listen); err != nil {
			return nil, fmt.Errorf("--listen: %w", err)
		}
	}
	n.clients = connlimit.New(listener, clientLimits(1), n.settings.Log)
	n.onClose(func() { _ = n.clients.Close() })
	n.URL = ListenURL(listener.Addr(), secure != nil)
	if n.settings.PublicURL == "" {
		n.settings.PublicURL = n.URL
	}
	if secure == nil {
		return n.clients, nil
	}
	// Peers take over their connections, which HTTP/2 does not allow.
	secure.NextProtos = []string{"http/1.1"}
	return tls.NewListener(n.clients, secure), nil
}

// ListenURL returns the URL at which this machine reaches a listener.
func ListenURL(address net.Addr, secure bool) string {
	host := address.String()
	if tcp, isTCP := address.(*net.TCPAddr); isTCP && tcp.IP.IsUnspecified() {
		host = fmt.Sprintf("127.0.0.1:%d", tcp.Port)
	}
	if secure {
		return "https://" + host
	}
	return "http://" + host
}

func (n *Node) joinNetwork(keys *certs.Store, plane *dataplane.Config) error {
	n.network = newNetwork(n.Name, n.settings.Log)
	n.onClose(n.network.close)
	config := peer.Config{
		Node: n.Name, Secrets: n.settings.peerSecrets(), Snapshot: n.network.snapshot,
		TLS: keys.Client, Log: n.settings.Log, Moved: n.settings.Moved,
	}
	if dial := n.settings.Dial; dial != nil {
		config.Dial = func(ctx context.Context, _ string, _ bool, network, address string) (net.Conn, error) {
			return dial(ctx, network, address)
		}
	}
	medium := n.settings.Medium
	if medium == nil && n.settings.EmulateLinks {
		var err error
		if medium, err = emulate.OpenMedium(mediumName(config.Secrets)); err != nil {
			return fmt.Errorf("--emulate-links: %w", err)
		}
		n.onClose(medium.Close)
	}
	if medium != nil {
		links := emulate.New(n.Name, func() *placement.Snapshot { return n.network.snapshot().Direct() }, medium)
		n.onClose(links.Close)
		if n.settings.Dial != nil {
			links.Connect = n.settings.Dial
		}
		config.Dial, plane.Carrying = links.Dial, links.Carrying
	}
	n.transport = peer.New(config)
	n.network.follow(n.transport.Refresh)
	return nil
}

func (n *Node) serve(listener net.Listener) {
	peers := n.transport.Handler(n.admin.Peers())
	n.server = NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasPrefix(r.URL.Path, peerPrefix) {
			peers.ServeHTTP(w, r)
		} else {
			n.ServeHTTP(w, r)
		}
	}), n.settings.Log)
	n.clients.Watch(n.server)
	n.serving.Go(func() {
		if err := n.server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
			n.settings.Log.Error("no longer listening", "error", err)
		}
	})
	n.onClose(func() {
		_ = n.server.Close()
		n.serving.Wait()
	})
}

// NewServer returns a server that waits only so long for a request.
func NewServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler: handler, MaxHeaderBytes: maxHeaderBytes,
		ReadHeaderTimeout: readHeaderTimeout, IdleTimeout: idleTimeout,
		// What strangers get wrong, such as a TLS handshake, must not fill the log.
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
}

// Apply puts routes in force. After an error the old ones stay.
func (n *Node) Apply(document *routes.Document) error {
	if err := n.settings.CheckTopology(document.Topology); err != nil {
		return err
	}
	undo, err := n.network.set(document.Topology)
	if err != nil {
		return err
	}
	// The data plane takes events from the moment that it has routes, and needs its peers for them.
	n.transport.Refresh()
	if err := n.Node.Apply(document); err != nil {
		undo()
		n.transport.Refresh()
		return err
	}
	n.metrics.Apply(document)
	n.history.Apply(document)
	n.warnOfListener(document.Topology)
	return nil
}

// Measured returns the latency and rate seen toward the peers that the node talks to.
func (n *Node) Measured() map[string]peer.Measurement { return n.transport.Measured() }

// Shutdown refuses new events, lets what is under way finish until ctx ends, and closes.
func (n *Node) Shutdown(ctx context.Context) {
	n.Drain(ctx)
	// Whatever is still open when ctx ends is cut by Close.
	_ = n.server.Shutdown(ctx)
	n.Close()
}

// Close stops the node at once. Accepted events stay in its store.
func (n *Node) Close() {
	n.closing.Do(func() {
		for _, undo := range slices.Backward(n.closers) {
			undo()
		}
	})
}
