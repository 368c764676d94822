//go:build linux

package netns

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync"
	"sync/atomic"
)

// deviceQueue is long so that the kernel drops nothing while the copier waits for a core.
const deviceQueue = 20_000

// Link joins two hosts.
type Link struct {
	Ends  [2]*Host
	Shape Shape

	number int
	device string
	silent atomic.Bool
	bytes  [2]atomic.Int64
	lost   atomic.Int64
	watch  atomic.Pointer[func(packet []byte)]
}

// Link adds a link, and gives each end routes to the other. Host.IP is reached over the first link between two hosts.
func (n *Network) Link(a, b *Host, shape Shape) *Link {
	n.tb.Helper()
	n.links++
	l := &Link{Ends: [2]*Host{a, b}, Shape: shape, number: n.links, device: fmt.Sprint("link", n.links)}
	ctx, stop := context.WithCancel(context.Background())
	var copying sync.WaitGroup
	// The devices are closed before this runs, which ends the reads.
	n.tb.Cleanup(func() {
		stop()
		copying.Wait()
	})
	devices := [2]*os.File{l.attach(a, b), l.attach(b, a)}
	for end := range devices {
		c := &copier{link: l, carried: &l.bytes[end], losses: rand.New(rand.NewPCG(uint64(l.number), uint64(end))), onTheWay: make(chan packet, mostOnTheWay)}
		copying.Go(func() { c.take(devices[end]) })
		copying.Go(func() { c.deliver(ctx, devices[1-end]) })
	}
	return l
}

func (l *Link) attach(h, peer *Host) *os.File {
	n := h.network
	n.tb.Helper()
	device, err := h.openTUN(l.device)
	n.must(err)
	n.tb.Cleanup(func() { _ = device.Close() })
	h.ip(
		// Without an IPv6 address, the kernel sends nothing of its own.
		fmt.Sprintf("link set %s addrgenmode none", l.device),
		fmt.Sprintf("link set %s mtu %d txqueuelen %d up", l.device, l.Shape.mtu(), deviceQueue),
		fmt.Sprintf("address add %s/32 dev %s", l.IP(h), l.device),
		fmt.Sprintf("route add %s dev %s src %s %s", l.IP(peer), l.device, l.IP(h), n.congestionControl()),
	)
	if !h.routes[peer] {
		h.Route(peer, l)
	}
	return device
}

// IP returns the address of an end that is reached over this link alone.
func (l *Link) IP(end *Host) string {
	return fmt.Sprintf("10.%d.0.%d", l.number, 1+slices.Index(l.Ends[:], end))
}

// Silence loses every packet from now on, with those under way. Neither end is told.
func (l *Link) Silence() { l.silent.Store(true) }

// Restore ends a silence.
func (l *Link) Restore() { l.silent.Store(false) }

// BytesFrom returns the size of the packets from one end that have reached the other.
func (l *Link) BytesFrom(end *Host) int {
	return int(l.bytes[slices.Index(l.Ends[:], end)].Load())
}

// Lost returns how many packets Shape.Loss has taken, in both directions.
func (l *Link) Lost() int { return int(l.lost.Load()) }

// Watch calls see with each packet that arrives. The two directions call it concurrently.
func (l *Link) Watch(see func(packet []byte)) { l.watch.Store(&see) }
