package links

import (
	"context"
	"fmt"
	"net"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

func wantSpread(t *testing.T, w network, s *sink, one link) {
	t.Helper()
	const size = 20 * mB
	took := s.timeOf(w.Node("a"), "scene", size)
	t.Logf("%v, which is %.2f of one route's time", took, took.Seconds()/one.wireTime(size).Seconds())
	if took > one.wireTime(size)*65/100 {
		t.Error("want at most 0.65")
	}
}

func TestALargePayloadIsSpreadOverSeparateRoutes(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		s, links := newSink(t), twoRoutes(20*mbps, 20*mbps)
		w := start(t, rig.Broker("grace: 0s")+s.trigger("scene", "z"), links...)
		wantSpread(t, w, s, links[0])
		w.awaitEmpty()
	})
}

func TestSuccessorBeatsRandomWithManyWorkflowsAtOnce(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		const count = 50
		s := newSink(t)
		w := start(t, rig.Broker("grace: 0s")+s.trigger("successor", "z", "policy: successor")+s.trigger("random", "z", "policy: random"),
			twoRoutes(20*mbps, 20*mbps)...)
		meanOf := func(policy string) (mean time.Duration) {
			before, began := len(s.all()), time.Now()
			sendMany(w.Node("a"), policy, count, 400*kB)
			arrivals := s.await(before + count)[before:]
			for _, a := range arrivals {
				mean += a.done.Sub(began) / count
			}
			t.Logf("%s: %v on average, and %v for the last", policy, mean, arrivals[count-1].done.Sub(began))
			w.awaitEmpty()
			return mean
		}
		if meanOf("successor") >= meanOf("random") {
			t.Error("want successor to be faster on average")
		}
	})
}

// parallelLinks starts a and z with a wire, and a radio on which each has another address.
func parallelLinks(t *testing.T, s *sink) (w network, wire link, setRadio func(memnet.Condition)) {
	t.Helper()
	wire, hosts := between("a", "z", 20*mbps), rig.Network(t)
	radio := wire
	radio.more = `addresses: {a: "http://a.radio:80", z: "http://z.radio:80"}`
	w = build(t, rig.Options{
		Manifests: rig.Broker() + s.trigger("scene", "z"),
		Configure: func(n *rig.Node, settings *node.Settings) {
			hosts.Alias(n.Name+".radio:80", settings.Listen)
			byWire, byRadio := settings.Dial, hosts.Dialer(n.Name+".radio")
			settings.Dial = func(ctx context.Context, kind, address string) (net.Conn, error) {
				if strings.HasSuffix(address, ".radio:80") {
					return byRadio(ctx, kind, address)
				}
				return byWire(ctx, kind, address)
			}
		},
	}, wire, radio)
	setRadio = func(condition memnet.Condition) { hosts.Set("a.radio", "z.radio", condition) }
	setRadio(radio.condition())
	return w.launch(), wire, setRadio
}

func TestALargePayloadIsSpreadOverParallelLinks(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		s := newSink(t)
		w, wire, _ := parallelLinks(t, s)
		wantSpread(t, w, s, wire)
	})
}

func TestEitherOfTwoParallelLinksIsEnough(t *testing.T) {
	eachCase(t, outages, func(t *testing.T, outage memnet.Condition) {
		s := newSink(t)
		w, wire, setRadio := parallelLinks(t, s)
		wantArrival := func(by string) {
			t.Helper()
			took := s.timeOf(w.Node("a"), "scene", 5*mB)
			if t.Logf("%v by %s", took, by); took > 30*time.Second {
				t.Error("want at most 30s")
			}
		}
		setRadio(outage)
		wantArrival("wire")
		setRadio(wire.condition())
		w.set(wire, outage)
		wantArrival("radio")
	})
}

// twoReplicas starts a function on x and on y, and a Trigger for each node alone that has its name.
func twoReplicas(t *testing.T, x, y link) (w network, replicas, pinned *sink) {
	t.Helper()
	replicas, pinned = newSink(t), newSink(t)
	return start(t, rig.Broker()+pinned.trigger("x", "x")+pinned.trigger("y", "y")+
		rig.Trigger("detect", "frame", replicas.URL, fmt.Sprintf("replicas: x=%s/x,y=%[1]s/y", replicas.URL)), x, y), replicas, pinned
}

func wantFramesOn(t *testing.T, w network, replicas *sink, path string) {
	t.Helper()
	for range 3 {
		took := replicas.timeOf(w.Node("a"), "frame", 500*kB)
		all := replicas.all()
		got := all[len(all)-1].Path
		if t.Logf("%v to %s", took, got); got != path {
			t.Errorf("want %s", path)
		}
	}
}

func TestTheSchedulerPrefersTheLinkThatIsReallyFaster(t *testing.T) {
	type rates struct{ x, y int }
	eachCase(t, map[string]rates{
		"x is slower than declared": {4 * mbps, 20 * mbps}, "y is faster than declared": {40 * mbps, 200 * mbps},
	}, func(t *testing.T, actual rates) {
		w, replicas, pinned := twoReplicas(t, between("a", "x", 40*mbps), between("a", "y", 20*mbps))
		w.open(between("a", "x", actual.x), between("a", "y", actual.y))
		// Only traffic shows a link's rate.
		pinned.timeOf(w.Node("a"), "x", 5*mB)
		pinned.timeOf(w.Node("a"), "y", 10*mB)
		rig.Sleep(3 * time.Second)
		wantFramesOn(t, w, replicas, "/y")
	})
}

func TestTheSchedulerPrefersTheLinkWithTheShorterQueue(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		w, replicas, pinned := twoReplicas(t, between("a", "x", 20*mbps), between("a", "y", 10*mbps))
		sendMany(w.Node("a"), "x", 20, mB)
		rig.Sleep(time.Second)
		wantFramesOn(t, w, replicas, "/y")
		pinned.await(20)
		rig.Sleep(3 * time.Second)
		wantFramesOn(t, w, replicas, "/x")
	})
}

func TestALongAndNarrowSecondRouteNeverSlowsAPayload(t *testing.T) {
	eachCase(t, map[string]int{"3MB": 3 * mB, "7MB": 7 * mB, "10MB": 10 * mB}, func(t *testing.T, size int) {
		// The second route's first hop is wide, so bytes can pile up at its relay.
		s, direct, far := newSink(t), between("a", "z", 80*mbps), between("relay", "z", 30*mbps)
		far.delay = 100 * time.Millisecond
		w := start(t, rig.Broker("grace: 0s")+s.trigger("scene", "z"), direct, between("a", "relay", 80*mbps), far)
		s.timeOf(w.Node("a"), "scene", 100*kB)
		took := s.timeOf(w.Node("a"), "scene", size)
		t.Logf("%.2f of the direct link's time", took.Seconds()/direct.wireTime(size).Seconds())
		if most := direct.wireTime(size) + 50*time.Millisecond; took > most || size == 10*mB && took > most*9/10 {
			t.Errorf("it took %v", took)
		}
	})
}
