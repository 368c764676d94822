package links

import (
	"fmt"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

func TestShortContactsDeliverMostOfWhatTheyCanCarry(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		const size = 400 * kB
		s, p := newSink(t), passes{between("sat", "ground", 2*mbps), g, time.Minute, 15 * time.Second, 90 * time.Second, 3}
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("frame", "ground")}, p.inTopology()).launchWith(p)
		sendMany(w.Node("sat"), "frame", 40, size)
		sleepUntil(p.closes(2).Add(time.Second))

		// It takes a node a moment to notice a contact that nobody announced.
		want := 0.8
		if g.declared {
			want = 0.9
		}
		delivered, fit := len(s.all()), int(3*p.length/p.wireTime(size))
		t.Logf("%d delivered of the %d that fit; %d bytes crossed", delivered, fit, w.bytesOn(p.link))
		if float64(delivered) < want*float64(fit) {
			t.Errorf("want at least %.0f%%", 100*want)
		}
	})
}

func TestMostBytesOfUnannouncedContactsAreUseful(t *testing.T) {
	eachCase(t, outages, func(t *testing.T, outage memnet.Condition) {
		const size, contact, contacts = 400 * kB, 2500 * kB, 10
		s, l := newSink(t), between("sat", "ground", 20*mbps)
		w := start(t, rig.Broker()+s.trigger("frame", "ground"), l)
		w.set(l, outage)
		sendMany(w.Node("sat"), "frame", 60, size)
		for range contacts {
			rig.Sleep(time.Minute)
			w.way("sat", "ground").SetAfter(contact, outage)
			w.open(l)
		}
		rig.Sleep(time.Minute)

		useful := float64(len(s.all())*size) / (contacts * contact)
		t.Logf("%d delivered, which is %.0f%% of the contacts; %d bytes crossed", len(s.all()), 100*useful, w.bytesOn(l))
		if useful < 0.8 {
			t.Error("want at least 80%")
		}
	})
}

func TestAPayloadLargerThanAnyContactArrivesByTheFourth(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		// Each contact carries 400 kB.
		s, p := newSink(t), passes{between("sat", "ground", 320*kbps), g, time.Minute, 10 * time.Second, time.Minute, 10}
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("scene", "ground")}, p.inTopology()).launchWith(p)
		send(w.Node("sat"), "scene", 0, mB)
		contacts := 0
		for ; contacts < p.count && len(s.all()) == 0; contacts++ {
			sleepUntil(p.closes(contacts).Add(time.Second))
		}
		t.Logf("%d arrived after %d contacts; %d bytes crossed", len(s.all()), contacts, w.bytesOn(p.link))
		if contacts > 4 {
			t.Error("want it by the fourth")
		}
	})
}

func TestTheFirstOfABacklogArrivesFirst(t *testing.T) {
	eachCase(t, outages, func(t *testing.T, outage memnet.Condition) {
		const size, count, triggers = 600 * kB, 60, 3
		s, l := newSink(t), between("sat", "ground", 20*mbps)
		w := start(t, rig.Broker()+s.trigger("t0", "ground")+s.trigger("t1", "ground")+s.trigger("t2", "ground"), l)
		w.set(l, outage)
		rig.Sleep(time.Minute)
		for number := range count {
			send(w.Node("sat"), fmt.Sprint("t", number%triggers), number, size)
			rig.Sleep(time.Millisecond)
		}
		rig.Sleep(time.Minute)
		w.open(l)
		s.await(1)
		crossed := w.bytesOn(l)

		order := numbers(s.await(count))
		t.Logf("%d bytes crossed before the first call; the order is %v", crossed, order)
		if crossed > (triggers+1)*size {
			t.Errorf("want a call within %d payloads", triggers+1)
		}
		// Nothing orders the Triggers of one Broker, so each has a first of its own.
		started := map[int]bool{}
		for _, number := range order {
			if trigger := number % triggers; !started[trigger] && number != trigger {
				t.Errorf("event %d came before event %d", number, trigger)
			}
			started[number%triggers] = true
		}
	})
}
