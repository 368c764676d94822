package faults

import (
	"fmt"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// condition is what a proxy does to the bytes that pass it.
type condition struct {
	// cut closes every connection, old and new, and stalled holds their bytes.
	cut, stalled bool
	// rate is in bytes a second, shared by all connections toward the node. Zero is no limit.
	rate int
}

// proxy is the way by which other nodes dial one node, on real sockets. The sessions that the node opens itself do not pass it.
type proxy struct {
	t      *testing.T
	target string

	mu sync.Mutex
	condition
	changed     *sync.Cond
	connections map[net.Conn]bool
	// carried counts the bytes toward the node, and busyUntil paces them.
	carried   int
	busyUntil time.Time
	// trap is run, locked, on the piece with which carried reaches trapAt.
	trap   func(piece []byte)
	trapAt int
}

// behindProxy puts a proxy in front of a node of a cluster that has not started.
func behindProxy(t *testing.T, c *rig.Cluster, n *rig.Node) *proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	p := &proxy{t: t, target: strings.TrimPrefix(n.URL, "http://"), connections: map[net.Conn]bool{}}
	p.changed = sync.NewCond(&p.mu)
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			serving.Go(func() { p.serve(caller) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		p.set(condition{cut: true})
		serving.Wait()
	})
	c.Readdress(n, "http://"+listener.Addr().String())
	return p
}

func (p *proxy) set(c condition) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.setLocked(c)
}

func (p *proxy) setLocked(c condition) {
	if p.condition = c; c.cut {
		for connection := range p.connections {
			_ = connection.Close()
		}
	}
	p.changed.Broadcast()
}

// setAfter changes the condition once so many bytes in all have gone toward the node.
func (p *proxy) setAfter(bytes int, c condition) { p.arm(bytes, func([]byte) { p.setLocked(c) }) }

// corruptAfter flips one bit once so many bytes in all have gone toward the node.
func (p *proxy) corruptAfter(bytes int) {
	p.arm(bytes, func(piece []byte) { piece[len(piece)/2] ^= 1 })
}

func (p *proxy) arm(at int, trap func([]byte)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.trapAt, p.trap = at, trap
}

func (p *proxy) bytes() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.carried
}

func (p *proxy) awaitStalled() {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		p.mu.Lock()
		defer p.mu.Unlock()
		if !p.stalled {
			return fmt.Errorf("the link has carried %d bytes, and has not stalled", p.carried)
		}
		return nil
	})
}

// track closes a connection with the next cut, or at once during one.
func (p *proxy) track(connection net.Conn) (closeIt func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.connections[connection] = true; p.cut {
		_ = connection.Close()
	}
	return func() {
		_ = connection.Close()
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.connections, connection)
	}
}

func (p *proxy) serve(caller net.Conn) {
	defer p.track(caller)()
	node, err := net.Dial("tcp", p.target)
	if err != nil {
		return
	}
	defer p.track(node)()
	var back sync.WaitGroup
	back.Go(func() { p.pump(node, caller, false) })
	p.pump(caller, node, true)
	back.Wait()
}

func (p *proxy) pump(from, to net.Conn, towardNode bool) {
	defer to.Close() //nolint:errcheck // It may be closed already.
	for buffer := make([]byte, 16<<10); ; {
		count, err := from.Read(buffer)
		if err != nil {
			return
		}
		let(p.pass(buffer[:count], towardNode))
		if _, err := to.Write(buffer[:count]); err != nil {
			_ = from.Close()
			return
		}
	}
}

// pass applies the condition to a piece, and returns how long it takes to cross.
func (p *proxy) pass(piece []byte, towardNode bool) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.stalled {
		p.changed.Wait()
	}
	if !towardNode {
		return 0
	}
	if p.carried += len(piece); p.trap != nil && p.carried >= p.trapAt {
		p.trap(piece)
		p.trap = nil
	}
	if p.rate == 0 {
		return 0
	}
	if now := time.Now(); p.busyUntil.Before(now) {
		p.busyUntil = now
	}
	p.busyUntil = p.busyUntil.Add(time.Duration(len(piece)) * time.Second / time.Duration(p.rate))
	return time.Until(p.busyUntil)
}
