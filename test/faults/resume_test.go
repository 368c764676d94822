package faults

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// wantLittleResent checks the bytes that a link carried for a transfer that broke.
func wantLittleResent(t *testing.T, carried, size int) {
	t.Helper()
	resent := carried - size
	t.Logf("resent %d bytes, or %.1f%%", resent, 100*float64(resent)/float64(size))
	if resent <= 0 || resent > size/10 {
		t.Errorf("the link carried %d bytes for a payload of %d", carried, size)
	}
}

func TestABrokenTransferResumes(t *testing.T) {
	t.Parallel()
	const size, breakAt = 10_000_000, 6_000_000
	kill := func(p pair, victim *rig.Node) {
		p.awaitBytes(breakAt)
		victim.Kill()
		victim.Start()
	}
	for name, fault := range map[string]struct {
		memnet.Condition
		meanwhile func(pair)
	}{
		"cut":             {memnet.Condition{Cut: true}, func(p pair) { p.a.AwaitLog("peer is out of reach") }},
		"silent":          {memnet.Condition{Stalled: true}, func(p pair) { p.a.AwaitLog("nothing arrived for") }},
		"sender killed":   {memnet.Condition{Stalled: true}, func(p pair) { kill(p, p.a) }},
		"receiver killed": {memnet.Condition{Stalled: true}, func(p pair) { kill(p, p.b) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				p := startPair(t, each(size))
				// With a rate, the receiver has stored all that it can before more arrives.
				p.link.Set(memnet.Condition{Rate: 10_000_000})
				p.link.SetAfter(breakAt, fault.Condition)
				p.send(p.a, "one", 0)
				fault.meanwhile(p)
				p.link.Set(memnet.Condition{Cut: true})
				p.link.Set(memnet.Condition{})
				p.awaitAll()
				wantLittleResent(t, p.link.Bytes(), size)
				awaitEmpty(t, p.a, p.b)
			})
		})
	}
}

func TestATransferResumesFromRealStoresAfterEachEndIsKilled(t *testing.T) {
	t.Parallel()
	const size = 20_000_000
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		l := newLedger(t, each(size))
		c := rig.Start(t, rig.Options{
			// As b cannot dial a, their session can only pass the proxy.
			Store: store, Nodes: []string{"a dialOut: true", "b"}, Stopped: true,
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("far", "", rig.Subscribe(t, l.sink).URL, "node: b", "delivery: {retry: 0}"),
		})
		a, b := c.Node("a"), c.Node("b")
		link := behindProxy(t, c, b)
		link.set(condition{cut: true})
		startAll(c)
		l.send(a, "one", 0)
		for i, victim := range []*rig.Node{a, b} {
			// The link stalls soon after the chunks that the receiver is to have, and the
			// kill waits until it has them. So what is lost does not depend on anyone's speed.
			stored := (i + 1) * 12 * state.ChunkSize
			link.setAfter(stored+(i+1)*state.ChunkSize*3/4, condition{stalled: true})
			link.set(condition{})
			awaitReceived(t, b, stored)
			link.awaitStalled()
			victim.Kill()
			link.set(condition{cut: true})
			victim.Start()
		}
		link.set(condition{})
		l.awaitAll()
		wantLittleResent(t, link.bytes(), size)
		awaitEmpty(t, a, b)
	})
}

// hangingListener stands for a process that is stopped: the system goes on taking its bytes, and nothing answers.
type hangingListener struct {
	net.Listener
	hung *atomic.Bool
}

func (l hangingListener) Accept() (net.Conn, error) {
	connection, err := l.Listener.Accept()
	return hangingConn{connection, l.hung}, err
}

type hangingConn struct {
	net.Conn
	hung *atomic.Bool
}

func (c hangingConn) Read(p []byte) (int, error) {
	size, err := c.Conn.Read(p)
	if c.hung.Load() {
		_, _ = io.Copy(io.Discard, c.Conn)
		return 0, net.ErrClosed
	}
	return size, err
}

func (c hangingConn) Write(p []byte) (int, error) {
	if c.hung.Load() {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

func TestAReceiverThatHangsAndDiesLosesLittleOfATransfer(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const size, hangAt = 40_000_000, 20_000_000
		var hung atomic.Bool
		p := startPairWith(t, each(size), func(n *rig.Node, settings *node.Settings) {
			if n.Name == "b" {
				settings.Listener = hangingListener{settings.Listener, &hung}
			}
		})
		p.link.Set(memnet.Condition{Rate: 10_000_000})
		p.send(p.a, "one", 0)
		p.awaitBytes(hangAt)
		hung.Store(true)
		// Now only the sender's window holds the rest back.
		p.link.Set(memnet.Condition{})
		rig.Sleep(time.Second)
		p.b.Kill()
		hung.Store(false)
		p.b.Start()
		p.awaitAll()
		wantLittleResent(t, p.link.Bytes(), size)
	})
}
