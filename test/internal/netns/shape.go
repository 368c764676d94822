//go:build linux

package netns

import (
	"cmp"
	"time"
)

// Rates, in bits a second.
const (
	Kbps = 1000
	Mbps = 1000 * Kbps
)

// A slow link's bandwidth-delay product is less than TCP's first window.
const leastQueuedPackets = 32

// Shape describes each direction of a link.
type Shape struct {
	// Rate is in bits a second, and counts the IP and TCP headers.
	Rate int
	// Delay is one way.
	Delay time.Duration
	// Loss is the share of packets that are lost, from 0 to 1. Each link's losses have a fixed seed.
	Loss float64
	// MTU is 1500 by default. A larger one lets a fast link cost little CPU.
	MTU int
}

// WireTime is the time that size bytes would take to arrive with no headers and no protocol.
func (s Shape) WireTime(size int) time.Duration { return s.sendingTime(size) + s.Delay }

func (s Shape) sendingTime(size int) time.Duration {
	return time.Duration(float64(size) * 8 / float64(s.Rate) * float64(time.Second))
}

func (s Shape) mtu() int { return cmp.Or(s.MTU, 1500) }

// longestWait bounds the queue. A round trip's worth of packets is one bandwidth-delay product.
func (s Shape) longestWait() time.Duration {
	return max(2*s.Delay, s.sendingTime(leastQueuedPackets*s.mtu()))
}
