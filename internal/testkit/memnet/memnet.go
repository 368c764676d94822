// Package memnet is a network in memory, for tests on the fake clock of
// testing/synctest, where a goroutine that waits on a socket stops the clock.
//
// An address is "host:port", and a host is any name. Make the Network inside the
// bubble that uses it. It has no goroutines, and nothing to close.
package memnet

import (
	"cmp"
	"context"
	"net"
	"os"
	"strconv"
	"sync"
	"syscall"
	"time"
)

// DialFunc has the signature of net.Dialer.DialContext.
type DialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// Network connects hosts.
type Network struct {
	// mu guards everything in the package. Nobody waits while holding it, as
	// waiting for a mutex would stop the fake clock too.
	mu        sync.Mutex
	listeners map[string]*listener
	aliases   map[string]string
	hosts     map[string]*host
	links     map[direction]*link
	lastPort  int
}

type host struct {
	condition Condition
	// kills tells the dialers from before a Kill from those after it.
	kills int
}

// New returns a network in which every host reaches every other at once.
func New() *Network {
	return &Network{listeners: map[string]*listener{}, aliases: map[string]string{}, hosts: map[string]*host{}, links: map[direction]*link{}}
}

func (n *Network) host(name string) *host {
	if n.hosts[name] == nil {
		n.hosts[name] = &host{}
	}
	return n.hosts[name]
}

// Listen listens on "host:port".
func (n *Network) Listen(address string) (net.Listener, error) {
	name, _, err := net.SplitHostPort(address)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.listeners[address] != nil {
		return nil, &net.OpError{Op: "listen", Net: "tcp", Addr: addr(address), Err: syscall.EADDRINUSE}
	}
	l := &listener{network: n, host: name, address: addr(address)}
	l.changed.L = &n.mu
	n.listeners[address] = l
	return l, nil
}

// Alias gives whatever listens on an address a second one. The alias's host has conditions
// and counts of its own, like a second interface. Kill does not reach its connections.
func (n *Network) Alias(alias, address string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.aliases[alias] = address
}

// Dialer returns a function that dials from a host. Connecting takes no time, unless the way is
// a black hole. The function stops working when the host is killed, so get one for each start.
func (n *Network) Dialer(from string) DialFunc {
	n.mu.Lock()
	defer n.mu.Unlock()
	kills := n.host(from).kills
	return func(ctx context.Context, _, address string) (net.Conn, error) {
		err := ctx.Err()
		for err == nil {
			var c *conn
			if c, err = n.tryDial(from, kills, address); c != nil {
				return c, nil
			} else if err == nil {
				err = awaitRedial(ctx)
			}
		}
		return nil, &net.OpError{Op: "dial", Net: "tcp", Addr: addr(address), Err: err}
	}
}

// awaitRedial waits as long as TCP does before it repeats its first packet.
func awaitRedial(ctx context.Context) error {
	select {
	case <-time.After(time.Second):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// tryDial returns neither a connection nor an error if the attempt is lost.
func (n *Network) tryDial(from string, kills int, address string) (*conn, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	to, _, _ := net.SplitHostPort(address)
	switch l, way := n.listeners[cmp.Or(n.aliases[address], address)], n.link(from, to); {
	case n.host(from).kills != kills:
		return nil, os.NewSyscallError("connect", syscall.ENETDOWN)
	case way.BlackHole && !way.Cut:
		return nil, nil
	case l == nil || way.Cut:
		return nil, os.NewSyscallError("connect", syscall.ECONNREFUSED)
	default:
		return n.connect(from, to, l), nil
	}
}

func (n *Network) connect(from, to string, l *listener) *conn {
	n.lastPort++
	local := addr(net.JoinHostPort(from, strconv.Itoa(n.lastPort)))
	out, back := newPipe(&n.mu, n.link(from, to)), newPipe(&n.mu, n.link(to, from))
	l.backlog = append(l.backlog, &conn{mu: &n.mu, local: l.address, remote: local, in: out, out: back})
	l.changed.Signal()
	return &conn{mu: &n.mu, local: local, remote: l.address, in: back, out: out}
}

// Kill resets all of a host's connections, closes its listeners and ends its
// dialers, in one step. Bytes on their way are lost. The host can then start again.
func (n *Network) Kill(name string) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.host(name).kills++
	for _, l := range n.listeners {
		if l.host == name {
			l.close()
		}
	}
	for d, l := range n.links {
		if d.from == name || d.to == name {
			l.reset()
		}
	}
}

type addr string

func (addr) Network() string  { return "tcp" }
func (a addr) String() string { return string(a) }
