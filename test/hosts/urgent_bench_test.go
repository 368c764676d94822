//go:build linux

package hosts

import (
	"errors"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

func BenchmarkUrgentBehindBulk(b *testing.B) {
	const (
		bulkTransfers, bulkSize = 50, 4 * MB
		urgentTransfers, size   = 5, 500 * kB
	)
	near, far, link := pair(b, netns.New(b), narrow)
	bulk, urgent := far.subscribe(), far.subscribe()
	start(b, rig.Broker()+trigger("bulk", bulk, "priority: bulk")+trigger("urgent", urgent, "priority: urgent"), declare(link), near, far)
	for range bulkTransfers {
		near.send("bulk", payload(bulkSize))
	}
	var times []time.Duration
	for range urgentTransfers {
		// The bulk gets time to fill every queue on the way again.
		filled := link.BytesFrom(near.Host) + 3*MB
		testenv.Eventually(b, func() error {
			if link.BytesFrom(near.Host) < filled {
				return errors.New("the bulk transfers are not using the link")
			}
			return nil
		})
		times = append(times, handOff(near, "urgent", urgent, payload(size)).Round(time.Millisecond))
	}
	if len(bulk.received()) == bulkTransfers {
		b.Fatal("the bulk transfers ended before the urgent ones")
	}
	b.Logf("the urgent transfers took %v", times)

	roundTrip := 2 * narrow.Delay
	allowed := narrow.WireTime(size) + 2*roundTrip + 100*time.Millisecond
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(times).Seconds(), "median-s")
	b.ReportMetric(median(times).Seconds()/allowed.Seconds(), "median-x-allowed")
	b.ReportMetric(slices.Max(times).Seconds()/allowed.Seconds(), "worst-x-allowed")
}
