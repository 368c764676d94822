//go:build linux

package hosts

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

func BenchmarkBacklogWhenTheLinkReturns(b *testing.B) {
	const count, size = 600, 600 * kB
	near, far, link := pair(b, netns.New(b), netns.Shape{Rate: 500 * netns.Mbps, Delay: 5 * time.Millisecond, MTU: 9000})
	s, types := far.subscribe(), []string{"radar", "photo", "sound"}
	manifests := rig.Broker()
	for _, name := range types {
		manifests += trigger(name, s)
	}
	link.Silence()
	start(b, manifests, declare(link), near, far)
	nearDescriptors, farDescriptors := watchDescriptors(b, near), watchDescriptors(b, far)
	events := make([]sent, count)
	for i := range events {
		events[i] = near.send(types[i%len(types)], payload(size))
	}

	link.Restore()
	returned := time.Now()
	first := s.await("any event", func(call) bool { return true })
	for _, event := range events {
		s.receive(event)
	}
	calls := s.received()

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(first.at.Sub(returned).Seconds(), "first-s")
	b.ReportMetric(calls[len(calls)-1].at.Sub(returned).Seconds(), "all-s")
	b.ReportMetric(float64(1+slices.IndexFunc(calls, func(c call) bool { return c.id() == events[0].id })), "place-of-oldest")
	b.ReportMetric(peakMiB(b, near), "sender-peak-MiB")
	b.ReportMetric(peakMiB(b, far), "receiver-peak-MiB")
	b.ReportMetric(float64(nearDescriptors()), "sender-descriptors")
	b.ReportMetric(float64(farDescriptors()), "receiver-descriptors")
}

// watchDescriptors counts a node's open descriptors again and again, since the kernel keeps no peak. Calling most ends that.
func watchDescriptors(b *testing.B, n *node) (most func() int) {
	stop, peak := make(chan struct{}), make(chan int)
	go func() {
		seen := 0
		for tick := time.Tick(20 * time.Millisecond); ; {
			select {
			case <-tick:
				open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", n.process.PID))
				seen = max(seen, len(open))
			case <-stop:
				peak <- seen
				return
			}
		}
	}()
	most = sync.OnceValue(func() int {
		close(stop)
		return <-peak
	})
	b.Cleanup(func() { most() })
	return most
}

// peakMiB returns the largest resident size that a node has had.
func peakMiB(b *testing.B, n *node) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.process.PID))
	found := regexp.MustCompile(`VmHWM:\s*(\d+) kB`).FindSubmatch(status)
	if found == nil {
		b.Fatalf("the status of node %s has no peak memory: %v", n.Name, err)
	}
	kibibytes, _ := strconv.ParseFloat(string(found[1]), 64)
	return kibibytes / 1024
}
