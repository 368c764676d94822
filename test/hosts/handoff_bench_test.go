//go:build linux

package hosts

import (
	"fmt"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

var (
	leo      = netns.Shape{Rate: 50 * netns.Mbps, Delay: 25 * time.Millisecond}
	lossyLEO = netns.Shape{Rate: leo.Rate, Delay: leo.Delay, Loss: 0.01}
)

// scenario is a link and the payload to send over it.
type scenario struct {
	name      string
	shape     netns.Shape
	size      int
	lockCubic bool
}

func BenchmarkHandoff(b *testing.B) {
	for _, s := range []scenario{
		{name: "leo", shape: leo, size: 10 * MB},
		{name: "lossy", shape: lossyLEO, size: 10 * MB},
		{name: "geostationary", shape: netns.Shape{Rate: 50 * netns.Mbps, Delay: 300 * time.Millisecond}, size: 20 * MB},
		{name: "64kbit", shape: netns.Shape{Rate: 64 * netns.Kbps, Delay: 300 * time.Millisecond}, size: 100 * kB},
	} {
		b.Run(s.name, func(b *testing.B) {
			var tcp, nats timing
			b.Run("tcp", func(b *testing.B) {
				near, far, _ := s.hosts(b)
				tcp = s.measure(b, connect(b, near.Host, far.Host).transfer)
			})
			b.Run("nats", func(b *testing.B) {
				near, far, _ := s.hosts(b)
				nats = s.measure(b, startObjectStore(b, near.Host, far.Host))
			})
			b.Run("databelt", func(b *testing.B) {
				databelt := s.measureNodes(b)
				databelt.reportOver(b, "tcp", tcp)
				databelt.reportOver(b, "nats", nats)
			})
		})
	}
}

// The baselines use CUBIC anyway, so theirs are the figures of BenchmarkHandoff/lossy.
func BenchmarkLossWithCubicLocked(b *testing.B) {
	scenario{shape: lossyLEO, size: 10 * MB, lockCubic: true}.measureNodes(b)
}

// hosts makes new ones for each contender, because the kernel remembers what it has learnt of a route.
func (s scenario) hosts(b *testing.B) (near, far *node, link *netns.Link) {
	network := netns.New(b)
	network.LockCubic = s.lockCubic
	return pair(b, network, s.shape)
}

func (s scenario) measure(b *testing.B, move transfer) timing {
	b.Helper()
	times := measure(b, s.size, move)
	times.report(b, s.shape.WireTime(s.size))
	return times
}

func (s scenario) measureNodes(b *testing.B) timing {
	near, far, link := s.hosts(b)
	function := far.subscribe()
	start(b, rig.Broker()+trigger("photo", function), declare(link), near, far)
	times := s.measure(b, handOffs(near, "photo", function))
	reportPlan(b, near, far, s.size, times)
	return times
}

// reportPlan reports what databelt plan predicts, over what was measured.
func reportPlan(b *testing.B, from, to *node, size int, measured timing) {
	var plan struct{ Seconds float64 }
	if err := from.ask(&plan, "plan", "-f", from.manifests, "--from", from.Name, "--to", to.Name, "--size", fmt.Sprint(size, "B")); err != nil {
		b.Fatal(err)
	}
	b.ReportMetric(plan.Seconds/measured.first.Seconds(), "plan-x-first")
	b.ReportMetric(plan.Seconds/measured.later.Seconds(), "plan-x-later")
}
