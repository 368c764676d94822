//go:build linux

package hosts

import (
	"flag"
	"slices"
	"testing"
	"time"
)

var (
	laterTransfers = flag.Int("later", 3, "how many transfers a benchmark times after the first")
	pause          = flag.Duration("pause", 2*time.Second, "how long the link is idle before each timed transfer")
)

// transfer moves data from one host to another, and returns how long that took.
type transfer func(data []byte) time.Duration

// timing has the time of a first transfer, and the median of those after it.
type timing struct{ first, later time.Duration }

func measure(b *testing.B, size int, move transfer) timing {
	b.Helper()
	if *laterTransfers < 1 {
		b.Fatal("-later must be at least 1")
	}
	var times []time.Duration
	for range 1 + *laterTransfers {
		data := payload(size)
		// TCP forgets some of its window while idle, as it would between real events.
		<-time.After(*pause)
		times = append(times, move(data).Round(time.Millisecond))
	}
	b.Logf("the transfers took %v", times)
	return timing{times[0], median(times[1:])}
}

func median(times []time.Duration) time.Duration {
	slices.Sort(times)
	return (times[(len(times)-1)/2] + times[len(times)/2]) / 2
}

// report reports both times, and their ratios to the wire time.
func (t timing) report(b *testing.B, wire time.Duration) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(t.first.Seconds(), "first-s")
	b.ReportMetric(t.later.Seconds(), "later-s")
	t.reportOver(b, "wire", timing{wire, wire})
}

// reportOver reports the ratios to a baseline. One that -bench left out has no times, and is passed over.
func (t timing) reportOver(b *testing.B, name string, baseline timing) {
	if baseline != (timing{}) {
		b.ReportMetric(t.first.Seconds()/baseline.first.Seconds(), "first-x-"+name)
		b.ReportMetric(t.later.Seconds()/baseline.later.Seconds(), "later-x-"+name)
	}
}

// handOffs returns the transfer from a node to a subscriber.
func handOffs(from *node, eventType string, to *subscriber) transfer {
	return func(data []byte) time.Duration { return handOff(from, eventType, to, data) }
}
