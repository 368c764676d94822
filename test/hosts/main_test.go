//go:build linux

// Package hosts runs real nodes on hosts with addresses, routes, NAT, delay and loss. It needs root.
package hosts

import (
	"os"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

const (
	kB = 1000
	MB = 1000 * kB

	// These lie on either side of the size at which a payload becomes a state.
	small = 200
	large = 2 * MB
)

// ordinary is the link of a test that is not about its shape.
var ordinary = netns.Shape{Rate: 50 * netns.Mbps, Delay: 5 * time.Millisecond}

func TestMain(m *testing.M) {
	rig.RaceInProcesses = false
	rig.Main(m)
}

// binary returns the databelt command to test.
func binary(tb testing.TB) string {
	if other := os.Getenv("DATABELT_TEST_BINARY"); other != "" {
		return other
	}
	return rig.Binary(tb)
}
