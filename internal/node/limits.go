package node

import (
	"runtime/debug"

	"databelt.dev/databelt/internal/connlimit"
)

const (
	minConnections, maxConnections = 16, 2048
	// An upload takes up to four descriptors: its own, two files and one to a peer.
	descriptorsEach = 4
	// memoryEach is a stalled upload's buffers, its header and its goroutines.
	memoryEach = 1 << 20
	// headerMemoryEach is what a header may take when all connections have one.
	headerMemoryEach = 32 << 10
	// adminShare is how many times less the admin address gets.
	adminShare = 4
)

// clientLimits fits the clients of a listener, which gets one in so many shares,
// to the process's limit on open files and to GOMEMLIMIT.
func clientLimits(shares int) connlimit.Limits {
	// The header of one request must always fit.
	const minHeaderMemory = 8 << 20
	fit := min(descriptorLimit()/descriptorsEach, uint64(debug.SetMemoryLimit(-1))/memoryEach)
	connections := int(min(max(fit, minConnections), maxConnections)) / shares
	return connlimit.Limits{
		Connections:   connections,
		SlowTransfers: min(connections/4, maxConnections/8),
		HeaderMemory:  max(int64(connections)*headerMemoryEach, minHeaderMemory),
	}
}
