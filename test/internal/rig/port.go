package rig

import (
	"fmt"
	"math/rand/v2"
	"net"
	"testing"
)

// FreeAddress returns a loopback address that stays this test's, also while
// nothing listens on it. The port is below those that the system gives out, and
// a UDP socket of the same number marks it as taken for other test processes.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	if b := bubbleOf(tb); b != nil {
		return b.freeAddress(b.testHost())
	}
	for range 200 {
		address := fmt.Sprintf("127.0.0.1:%d", 12000+rand.IntN(8000))
		mark, err := net.ListenPacket("udp", address)
		if err != nil {
			continue
		}
		tb.Cleanup(func() { _ = mark.Close() })
		if listener, err := net.Listen("tcp", address); err == nil {
			_ = listener.Close()
			return address
		}
	}
	tb.Fatal("no free port")
	return ""
}
