package rig

import (
	"net"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// FreeAddress returns an address that stays this test's, also while nothing listens on it.
func FreeAddress(tb testing.TB) string {
	tb.Helper()
	if b := bubbleOf(tb); b != nil {
		return b.freeAddress(b.testHost())
	}
	return testenv.FreeAddress(tb)
}

func listen(tb testing.TB) net.Listener {
	tb.Helper()
	b := bubbleOf(tb)
	if b == nil {
		return testenv.Listen(tb)
	}
	listener, err := b.network.Listen(FreeAddress(tb))
	if err != nil {
		tb.Fatal(err)
	}
	return listener
}
