package release

import (
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

// relay is the way by which other nodes reach one node.
type relay struct{ allowance atomic.Pointer[allowance] }

// allowance is how many bytes some connections may carry toward the node between them.
type allowance struct {
	limit   int64
	carried atomic.Int64
}

// allow gives the connections that are opened from now on a limit, and returns their count of bytes.
func (r *relay) allow(limit int64) *atomic.Int64 {
	a := &allowance{limit: limit}
	r.allowance.Store(a)
	return &a.carried
}

// behindRelay puts a relay in front of a node of a cluster that has not started.
func behindRelay(t *testing.T, c *rig.Cluster, n *rig.Node) *relay {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	r := &relay{}
	r.allow(0)
	go func() {
		for {
			caller, err := listener.Accept()
			if err != nil {
				return
			}
			go r.allowance.Load().serve(caller, strings.TrimPrefix(n.URL, "http://"))
		}
	}()
	c.Readdress(n, "http://"+listener.Addr().String())
	return r
}

// serve ends when either node does. Bytes beyond the limit are dropped, as on a
// link that has gone silent: a reset could also destroy some that were carried.
func (a *allowance) serve(caller net.Conn, address string) {
	defer caller.Close() //nolint:errcheck // There is no one to tell.
	node, err := net.Dial("tcp", address)
	if err != nil {
		return
	}
	var back sync.WaitGroup
	back.Go(func() {
		_, _ = io.Copy(caller, node)
		_ = caller.Close()
	})
	for piece := make([]byte, 16<<10); err == nil; {
		var count int
		if count, err = caller.Read(piece); a.carried.Add(int64(count)) <= a.limit {
			_, _ = node.Write(piece[:count])
		}
	}
	_ = node.Close()
	back.Wait()
}
