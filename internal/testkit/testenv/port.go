package testenv

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"sync"
	"syscall"
	"testing"
)

// FreeAddress returns a loopback address that stays this test's, also while
// nothing listens on it, as during a restart.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	listener := Listen(tb)
	_ = listener.Close()
	AwaitForks()
	return listener.Addr().String()
}

// Listen listens on an address as FreeAddress returns it. The port is below those that the
// system gives out, and a UDP socket of the same number marks it as taken for other test processes.
func Listen(tb testing.TB) net.Listener {
	tb.Helper()
	for range 200 {
		address := fmt.Sprintf("127.0.0.1:%d", 12000+rand.IntN(8000))
		mark, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { releaseLater(mark) })
		if listener, err := net.Listen("tcp", address); err == nil {
			return listener
		}
	}
	tb.Fatal("no free port")
	return nil
}

// AwaitForks waits for the child processes that are being started. Until it runs its
// program, a child has a copy of each socket, which keeps a closed listener's port in use.
func AwaitForks() {
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
}

var spentMarks struct {
	sync.Mutex
	oldestFirst []io.Closer
}

// releaseLater keeps a port from other tests for a while, since a node that
// outlives this test may still be calling it.
func releaseLater(mark io.Closer) {
	const kept = 400
	spentMarks.Lock()
	defer spentMarks.Unlock()
	if spentMarks.oldestFirst = append(spentMarks.oldestFirst, mark); len(spentMarks.oldestFirst) > kept {
		_ = spentMarks.oldestFirst[0].Close()
		spentMarks.oldestFirst = spentMarks.oldestFirst[1:]
	}
}
