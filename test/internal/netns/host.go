//go:build linux

package netns

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"os"
)

// Host is a network namespace. It shares the machine's files and processes.
type Host struct {
	Name string
	// IP is the address at which all its neighbours reach it.
	IP string
	// Client makes requests from this host.
	Client *http.Client

	network   *Network
	namespace *os.File
	routes    map[*Host]bool
}

// Host adds a host that has only its loopback.
func (n *Network) Host(name string) *Host {
	n.tb.Helper()
	n.hosts++
	h := &Host{Name: name, IP: fmt.Sprint("10.0.0.", n.hosts), network: n, routes: map[*Host]bool{}}
	h.Client = &http.Client{Transport: &http.Transport{DialContext: h.Dial}}
	n.must(onThread(unshare, func() (err error) {
		h.namespace, err = os.Open(threadNamespace)
		return err
	}))
	n.tb.Cleanup(func() {
		h.Client.CloseIdleConnections()
		_ = h.namespace.Close()
	})
	h.ip("link set lo up", "address add "+h.IP+"/32 dev lo")
	return h
}

func (h *Host) inside(work func() error) error {
	return onThread(func() error { return enter(h.namespace) }, work)
}

// Dial connects from this host. The address must be numeric: a name would be
// looked up on another thread, which is outside the host.
func (h *Host) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	if host, _, _ := net.SplitHostPort(address); net.ParseIP(host) == nil {
		return nil, fmt.Errorf("test hosts have no names: %q", address)
	}
	err = h.inside(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Listen listens on this host until the test ends.
func (h *Host) Listen(address string) (listener net.Listener) {
	h.network.tb.Helper()
	var config net.ListenConfig
	// Go's listeners are MPTCP by default, and the baselines are to be plain TCP.
	config.SetMultipathTCP(false)
	h.network.must(h.inside(func() (err error) {
		listener, err = config.Listen(context.Background(), "tcp4", address)
		return err
	}))
	h.network.tb.Cleanup(func() { _ = listener.Close() })
	return listener
}
