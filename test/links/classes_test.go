package links

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// wantAhead sends an event of type high from a, and wants it as fast as on an idle route.
func wantAhead(t *testing.T, w network, high *sink, narrowest link, roundTrip time.Duration) {
	t.Helper()
	const size = 500 * kB
	took, limit := high.timeOf(w.Node("a"), "high", size), narrowest.wireTime(size)+2*roundTrip+100*time.Millisecond
	t.Logf("%v, of which the wire takes %v", took, narrowest.wireTime(size))
	if took > limit {
		t.Errorf("want at most %v", limit)
	}
}

func TestAHigherClassInterruptsALowerOne(t *testing.T) {
	type classes struct {
		high, low   string
		count, size int
	}
	eachCase(t, map[string]classes{
		"urgent behind 50 bulk transfers": {"urgent", "bulk", 50, 400 * kB},
		"urgent behind one normal":        {"urgent", "normal", 1, 10 * mB},
		"normal behind one bulk":          {"normal", "bulk", 1, 10 * mB},
		"urgent behind inline events":     {"urgent", "normal", 200, 50 * kB},
	}, func(t *testing.T, c classes) {
		high, low, l := newSink(t), newSink(t), link{from: "a", to: "b", rate: 20 * mbps, delay: 25 * time.Millisecond}
		w := start(t, rig.Broker()+high.trigger("high", "b", "priority: "+c.high)+low.trigger("low", "b", "priority: "+c.low), l)
		sendMany(w.Node("a"), "low", c.count, c.size)
		rig.Sleep(time.Second)
		wantAhead(t, w, high, l, 2*l.delay)

		low.await(c.count)
		if crossed, data := w.bytesOn(l), c.count*c.size+500*kB; crossed > data*105/100 {
			t.Errorf("%d bytes crossed for %d, so what was interrupted began again", crossed, data)
		}
	})
}

func TestAHigherClassInterruptsOnARelaysSecondLink(t *testing.T) {
	eachCase(t, map[string]string{"relayed bulk": "a", "the relay's own bulk": "b", "a third node's bulk": "d"}, func(t *testing.T, sender string) {
		high, low := newSink(t), newSink(t)
		near, far := between("a", "b", 200*mbps), between("b", "c", 20*mbps)
		w := start(t, rig.Broker()+high.trigger("high", "c", "priority: urgent")+low.trigger("low", "c", "priority: bulk"),
			near, far, between("d", "b", 200*mbps))
		sendMany(w.Node(sender), "low", 10, mB)
		rig.Sleep(time.Second)
		wantAhead(t, w, high, far, 2*(near.delay+far.delay))
		low.await(10)
	})
}

func TestBrokersTakeTurnsWithinAClass(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		// The default Broker has more Triggers and older events, and neither may win it more turns.
		const size, few, many, triggers = 200 * kB, 10, 40, 4
		s, l := newSink(t), between("a", "b", 8*mbps)
		manifests := rig.Broker() + strings.Replace(rig.Broker(), "name: default", "name: other", 1) +
			strings.Replace(s.trigger("other", "b"), "broker: default", "broker: other", 1)
		for i := range triggers {
			manifests += s.trigger(fmt.Sprint("t", i), "b")
		}
		w := start(t, manifests, l)
		w.set(l, cut)
		for number := range many {
			send(w.Node("a"), fmt.Sprint("t", number%triggers), number, size)
		}
		rig.Sleep(time.Second)
		for number := range few {
			answer := rig.Do(t, http.MethodPost, w.Node("a").URL+"/default/other", rig.Event("other"), rig.Payload(uint64(number), size))
			if answer.Status != http.StatusAccepted {
				t.Fatalf("the other Broker answers %d %s", answer.Status, answer.Body)
			}
		}
		w.open(l)

		share := 0
		for _, a := range s.await(few + many)[:2*few] {
			if a.Path == "/other" {
				share++
			}
		}
		t.Logf("the other Broker has %d of the first %d arrivals", share, 2*few)
		if share < few-2 {
			t.Error("want about half")
		}
		if !slices.ContainsFunc(s.all()[:few/2], func(a arrival) bool { return a.Path != "/other" }) {
			t.Error("the default Broker had no early turn")
		}
	})
}

func TestClassesDecideWhichCallStartsOnANodeShortOfCPU(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		function, open := gated(t)
		classes, manifests := []string{"bulk", "normal", "urgent"}, rig.Broker()
		for _, class := range classes {
			manifests += rig.Trigger(class, class, function.URL, "node: a", "cpu: 1", "priority: "+class, patient)
		}
		a := rig.Start(t, rig.Options{Nodes: []string{"a capacity: {cpu: 1}"}, Manifests: manifests}).Node("a")
		a.Send("bulk", nil)
		function.Await(1)
		for _, class := range classes {
			sendMany(a, class, 3, 100)
		}
		rig.Sleep(5 * time.Second)
		open()

		var order []string
		for _, call := range function.Await(10)[1:] {
			order = append(order, call.Attribute("type"))
		}
		if got, want := strings.Join(order, " "), "urgent urgent urgent normal normal normal bulk bulk bulk"; got != want {
			t.Errorf("the calls started as: %s", got)
		}
	})
}
