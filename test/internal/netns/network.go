//go:build linux

// Package netns gives a test hosts with the kernel's own TCP between them. A host is a
// network namespace, and a link is a pair of TUN devices whose packets the test copies.
//
// The namespaces have no names and no route out. Only the test's descriptors and children
// hold them, so the kernel removes them however the test ends.
package netns

import (
	"errors"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// Network is a set of hosts and links that lasts until the test ends.
type Network struct {
	// LockCubic keeps processes from choosing another congestion control. Set it before making links.
	LockCubic bool

	tb           testing.TB
	hosts, links int
}

// New returns an empty Network. Without the right to make one, the test is skipped, or fails in CI.
func New(tb testing.TB) *Network {
	tb.Helper()
	if os.Geteuid() != 0 {
		testenv.Missing(tb, "network namespaces need root")
	}
	// Root in a container often lacks these two.
	if err := errors.Join(unix.Access(tunDevice, unix.R_OK|unix.W_OK), onThread(unshare, func() error { return nil })); err != nil {
		testenv.Missing(tb, "this system gives no network namespaces or no %s: %v", tunDevice, err)
	}
	testenv.Program(tb, "ip")
	return &Network{tb: tb}
}

// congestionControl is set on every route, because a machine whose default is BBR would make loss look harmless.
func (n *Network) congestionControl() string {
	if n.LockCubic {
		return "congctl lock cubic"
	}
	return "congctl cubic"
}

func (n *Network) must(err error) {
	n.tb.Helper()
	if err != nil {
		n.tb.Fatal(err)
	}
}
