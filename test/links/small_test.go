package links

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

var narrow = link{from: "buoy", to: "shore", rate: 64 * kbps, delay: 300 * time.Millisecond}

// outagesLogged counts the times that a node took another for out of reach.
func (w network) outagesLogged() (count int) {
	for _, n := range w.Nodes {
		count += strings.Count(n.Log(), "out of reach")
	}
	return count
}

func TestABacklogOfSmallEventsCostsLittleMoreThanItsData(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const count = 1000
		s := newSink(t)
		w := start(t, rig.Broker()+s.trigger("reading", "shore"), narrow)
		w.set(narrow, cut)
		data, random := 0, rand.New(rand.NewPCG(1, 1))
		for range count {
			event := reading(random)
			data += len(event)
			w.Node("buoy").Send("reading", event, "datacontenttype=application/json", fmt.Sprintf("id=%016x%016x", random.Uint64(), random.Uint64()))
			rig.Sleep(50 * time.Millisecond)
		}
		before, logged, began := w.bytesOn(narrow), w.outagesLogged(), time.Now()
		if logged == 0 {
			t.Error("no node logged the cut, so the log cannot show a probe that timed out")
		}
		w.open(narrow)
		rig.SetPatience(t, 10*time.Minute)
		took := s.await(count)[count-1].done.Sub(began)
		rig.Sleep(2 * time.Second)

		overhead := (w.bytesOn(narrow) - before - data) / count
		t.Logf("%d bytes of overhead for each event of %d, both ways together; all took %v", overhead, data/count, took)
		if overhead > 100 {
			t.Error("want at most 100")
		}
		if more := w.outagesLogged() - logged; more > 0 || len(s.all()) != count {
			t.Errorf("%d outages were logged on a link that was up, and there were %d calls", more, len(s.all()))
		}
	})
}

func TestProbesDoNotTimeOutBehindData(t *testing.T) {
	type load struct{ count, size int }
	eachCase(t, map[string]load{"one state": {1, mB}, "many states": {10, 100 * kB}, "inline events": {50, 20 * kB}}, func(t *testing.T, c load) {
		s := newSink(t)
		w := start(t, rig.Broker()+s.trigger("frame", "shore"), narrow)
		logged, began := w.outagesLogged(), time.Now()
		sendMany(w.Node("buoy"), "frame", c.count, c.size)
		rig.SetPatience(t, 10*time.Minute)
		took, wire := s.await(c.count)[c.count-1].done.Sub(began), narrow.wireTime(c.count*c.size)

		more := w.outagesLogged() - logged
		t.Logf("%.2f of the wire time, with %d outages logged", took.Seconds()/wire.Seconds(), more)
		if more > 0 || took > wire*115/100 {
			t.Error("want none, and at most 1.15")
		}
	})
}

func TestOrderedEventsCrossAtHalfTheUnorderedRateOrMore(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const count = 500
		s := newSink(t)
		w := start(t, rig.Broker()+s.trigger("free", "b")+s.trigger("ordered", "b", "order-by: subject"),
			link{from: "a", to: "b", rate: 20 * mbps, delay: 100 * time.Millisecond})
		rig.SetPatience(t, 10*time.Minute)
		s.timeOf(w.Node("a"), "free", 1)
		rateOf := func(eventType string) (float64, []arrival) {
			before, began := len(s.all()), time.Now()
			sendMany(w.Node("a"), eventType, count, 100, "subject=one")
			arrivals := s.await(before + count)[before:]
			return count / arrivals[count-1].done.Sub(began).Seconds(), arrivals
		}
		free, _ := rateOf("free")
		ordered, arrivals := rateOf("ordered")

		t.Logf("%.0f a second in order, and %.0f without", ordered, free)
		if ordered < free/2 {
			t.Error("want at least half")
		}
		if !slices.IsSorted(numbers(arrivals)) {
			t.Errorf("the order is %v", numbers(arrivals))
		}
	})
}

func TestOrderedEventsStayInOrderThroughCuts(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		// Large events among the small ones give those a chance to overtake.
		const count = 100
		s, p := newSink(t), passes{between("a", "b", 800*kbps), g, 30 * time.Second, 5 * time.Second, 45 * time.Second, 20}
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("ordered", "b", "order-by: subject")}, p.inTopology()).launchWith(p)
		for number := range count {
			send(w.Node("a"), "ordered", number, []int{100 * kB, 100, 5 * kB, 100, 100}[number%5], "subject=one")
		}
		sleepUntil(p.closes(p.count - 1))
		if order := numbers(s.all()); len(order) != count || !slices.IsSorted(order) {
			t.Errorf("%d calls, want each of %d once and in order: %v", len(order), count, order)
		}
	})
}
