package links

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

const newestFirst = "queue: newest-first"

func descends(order []int) bool {
	return slices.IsSortedFunc(order, func(a, b int) int { return b - a })
}

func TestTheNewestPayloadCrossesFirst(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s, p := newSink(t), passes{between("sat", "ground", 2*mbps), g, time.Minute, time.Minute, 0, 1}
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("frame", "ground", newestFirst)}, p.inTopology()).launchWith(p)
		sendMany(w.Node("sat"), "frame", 10, 400*kB)
		if order := numbers(s.await(10)); !descends(order) {
			t.Errorf("the order is %v", order)
		}
	})
}

func TestTheNewestOfALongBacklogCrossFirst(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		// This is more than a lane keeps in memory. Small events travel together, so their order is rough.
		const count = 1000
		s, l := newSink(t), between("sat", "ground", 2*mbps)
		w := start(t, rig.Broker()+s.trigger("frame", "ground", newestFirst), l)
		w.set(l, cut)
		sendMany(w.Node("sat"), "frame", count, 4*kB)
		rig.Sleep(time.Minute)
		w.open(l)

		oldest := slices.Min(numbers(s.await(count)[:100]))
		t.Logf("the oldest of the first 100 to arrive is number %d of %d", oldest, count)
		if oldest < count-200 {
			t.Error("want only the newest 200 among them")
		}
	})
}

func TestANewEventOvertakesTheBacklogOfABusyLink(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		s := newSink(t)
		w := start(t, rig.Broker()+s.trigger("frame", "ground", newestFirst), between("sat", "ground", 2*mbps))
		sendMany(w.Node("sat"), "frame", 20, 400*kB)
		rig.Sleep(4 * time.Second)
		before := len(s.all())
		send(w.Node("sat"), "frame", 20, 400*kB)

		// Transfers that are open may finish first.
		if order := numbers(s.await(21)); slices.Index(order, 20) > before+2 {
			t.Errorf("event 20 was sent after %d had arrived, and the order is %v", before, order)
		}
	})
}

func TestTheNewestWaitingCallStartsFirst(t *testing.T) {
	eachCase(t, map[string]int{"a few": 10, "more than a lane keeps in memory": 1000}, func(t *testing.T, count int) {
		function, open := gated(t)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "frame", function.URL, newestFirst, "concurrency: 1", patient)})
		n.Send("frame", nil)
		function.Await(1)
		sendMany(n, "frame", count, 100)
		open()

		var order []int
		for _, call := range function.Await(1 + count)[1:] {
			number, _ := strconv.Atoi(call.Attribute("number"))
			order = append(order, number)
		}
		if !descends(order) {
			t.Errorf("the calls do not go from the newest to the oldest; they begin %v", order[:10])
		}
	})
}
