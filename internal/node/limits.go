package node

import (
	"runtime/debug"

	"databelt.dev/databelt/adapters/redis"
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

// callLimit fits the calls to subscribers and sinks to the same two limits.
func callLimit() int {
	const (
		minCalls, maxCalls = 8, 1 << 18
		// A call takes up to four descriptors: its own, two files and an idle connection. Calls get half of all.
		descriptorsEach = 8
		memoryEach      = 256 << 10
	)
	return int(min(max(min(descriptorLimit()/descriptorsEach, uint64(debug.SetMemoryLimit(-1))/memoryEach), minCalls), maxCalls))
}

// stateCost returns what the store takes for each state beyond its size, in bytes and in percent.
func (s *Settings) stateCost() (overhead, markup int64) {
	switch {
	case s.Backend != nil:
		return 0, 0
	case redis.IsURL(s.Store):
		// Redis's allocator rounds a chunk up by a quarter.
		return 512, 25
	}
	// A state is two files, each of which ends in a block that is not full.
	return 8 << 10, 0
}
