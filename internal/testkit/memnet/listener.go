package memnet

import (
	"net"
	"sync"
)

type listener struct {
	network *Network
	host    string
	address addr

	changed sync.Cond
	backlog []*conn
	closed  bool
}

func (l *listener) Accept() (net.Conn, error) {
	l.network.mu.Lock()
	defer l.network.mu.Unlock()
	for len(l.backlog) == 0 {
		if l.closed {
			return nil, &net.OpError{Op: "accept", Net: "tcp", Addr: l.address, Err: net.ErrClosed}
		}
		l.changed.Wait()
	}
	accepted := l.backlog[0]
	l.backlog[0], l.backlog = nil, l.backlog[1:]
	return accepted, nil
}

func (l *listener) Addr() net.Addr { return l.address }

func (l *listener) Close() error {
	l.network.mu.Lock()
	defer l.network.mu.Unlock()
	l.close()
	return nil
}

func (l *listener) close() {
	// After a Kill the address may be another listener's.
	if l.closed {
		return
	}
	delete(l.network.listeners, string(l.address))
	for _, waiting := range l.backlog {
		waiting.in.reset()
		waiting.out.reset()
	}
	l.closed, l.backlog = true, nil
	l.changed.Broadcast()
}
