package link

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

func TestOnlyAsManyTransfersOpenAsItTakesToFillTheWay(t *testing.T) {
	slow, long := peering.Way{Pace: 250e3, RoundTrip: 50 * time.Millisecond}, peering.Way{Pace: 6e6, RoundTrip: 600 * time.Millisecond}
	for name, c := range map[string]struct {
		way  peering.Way
		size int64
		// left is set if each transfer's bytes leave at once, and only its answer is missing.
		left bool
		want int
	}{
		"a way that is not known yet":   {peering.Way{}, 400e3, false, 1},
		"large payloads on a slow link": {slow, 400e3, false, 1},
		"small payloads on a slow link": {slow, 10e3, false, 5},
		"a long, fast link":             {long, 1e6, false, 8},
		"a receiver that is slow":       {peering.Way{Pace: 1e9}, 600e3, true, 14},
	} {
		all := new(Queues)
		q := all.queue(Flow{}, c.way)
		for q.load.hasRoom(c.way) {
			if all.open(q, c.size); c.left {
				q.load.unsent = 0
			}
		}
		if q.load.open != c.want {
			t.Errorf("%s: %d are open, want %d", name, q.load.open, c.want)
		}
	}
}
