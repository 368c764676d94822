package links

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

func TestARelayPassesBytesOnAtTheSpeedOfTheNarrowerLink(t *testing.T) {
	type rates struct {
		near, far int
		direct    memnet.Condition
	}
	eachCase(t, map[string]rates{
		"the first is narrower":          {20 * mbps, 40 * mbps, cut},
		"the second is narrower":         {40 * mbps, 20 * mbps, cut},
		"a direct dial is never refused": {20 * mbps, 20 * mbps, blackHole},
	}, func(t *testing.T, c rates) {
		const size = 10 * mB
		s := newSink(t)
		w := build(t, rig.Options{Manifests: rig.Broker("grace: 0s") + s.trigger("scene", "c")}, between("a", "b", c.near), between("b", "c", c.far))
		w.way("a", "c").Set(c.direct)
		w.launch()

		took, wire := s.timeOf(w.Node("a"), "scene", size), link{rate: min(c.near, c.far)}.wireTime(size)
		t.Logf("%v, which is %.2f of the wire time", took, took.Seconds()/wire.Seconds())
		if took > wire*115/100 {
			t.Error("want at most 1.15")
		}
		w.awaitEmpty()
	})
}

// twoRoutes lead from a to z, by north and by south.
func twoRoutes(north, south int) []link {
	return []link{between("a", "north", north), between("north", "z", north), between("a", "south", south), between("south", "z", south)}
}

func TestWithARelayDownTheNextRouteIsUsedAndLastTheDirectAddress(t *testing.T) {
	eachCase(t, outages, func(t *testing.T, outage memnet.Condition) {
		// The routes differ so much that spreading a payload over both gains nothing.
		const size = 200 * kB
		s := newSink(t)
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("frame", "z")}, twoRoutes(80*mbps, 2*mbps)...)
		w.open(between("a", "z", 2*mbps))
		w.launch()
		wantFrom := func(neighbour string) {
			t.Helper()
			before := w.way(neighbour, "z").Bytes()
			took := s.timeOf(w.Node("a"), "frame", size)
			crossed := w.way(neighbour, "z").Bytes() - before
			t.Logf("%v, with %d bytes from %s", took, crossed, neighbour)
			if crossed < size*9/10 || took > 30*time.Second {
				t.Errorf("want the payload from %s within 30s", neighbour)
			}
		}
		lose := func(relay string) {
			w.Node(relay).SetLinks(outage)
			if outage.Cut {
				w.Node(relay).Kill()
			}
		}
		wantFrom("north")
		lose("north")
		wantFrom("south")
		lose("south")
		wantFrom("a")

		if outage.Cut {
			w.Node("north").Start()
		}
		w.open(twoRoutes(80*mbps, 2*mbps)[:2]...)
		rig.Sleep(time.Minute)
		wantFrom("north")
	})
}

func TestWhatCrossedARelayBeforeItWasKilledIsKept(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const size = 5 * mB
		s, far := newSink(t), between("b", "c", 8*mbps)
		w := start(t, rig.Broker("grace: 0s")+s.trigger("scene", "c"), between("a", "b", 8*mbps), far)
		send(w.Node("a"), "scene", 0, size)
		rig.Sleep(far.wireTime(size) / 2)
		early := w.bytesOn(far)
		w.Node("b").Kill()
		rig.Sleep(time.Second)
		w.Node("b").Start()
		s.await(1)

		t.Logf("%d bytes crossed the second link, %d of them before the kill", w.bytesOn(far), early)
		if early < size/3 || w.bytesOn(far) > size*105/100 {
			t.Error("want a third before the kill, and at most 1.05 of the payload in all")
		}
		w.awaitEmpty()
	})
}

func TestANodeWithNoProcessIsCrossedByTheNetwork(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		// The route is a, dish, b, c. The network takes a as far as b, which relays.
		s := newSink(t)
		w := build(t, rig.Options{
			Nodes: []string{"a", "dish relay"}, Manifests: rig.Broker("grace: 0s") + s.trigger("near", "b") + s.trigger("far", "c"),
			Links: []string{between("a", "dish", 20*mbps).String(), between("dish", "b", 20*mbps).String()},
		}, between("b", "c", 20*mbps))
		w.open(between("a", "b", 20*mbps))
		w.launch()
		for _, eventType := range []string{"near", "far"} {
			took := s.timeOf(w.Node("a"), eventType, mB)
			if t.Logf("%s: %v", eventType, took); took > time.Second {
				t.Error("want at most 1s")
			}
		}
		w.awaitEmpty()
	})
}
