package peer

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
)

func TestBothEndsDialAtOnce(t *testing.T) {
	for lag := time.Duration(0); lag <= 4*latency; lag += latency / 2 {
		inWorld(t, "ab", func(w *world) {
			w.net.Set("a", "b", memnet.Condition{Cut: true})
			a := w.start("a", "secret")
			time.Sleep(lag)
			b, back := w.start("b", "secret"), make(chan error, 1)
			w.setLinks(memnet.Condition{Delay: latency})
			go func() { back <- push(b, "a", noise(100e3)) }()
			w.must(errors.Join(push(a, "b", noise(100e3)), <-back))
			since := a.Links()[0].Since
			if time.Sleep(2 * time.Minute); len(a.Links()) != 1 || a.Links()[0].Since != since || a.log.String()+b.log.String() != "" {
				w.Errorf("%v apart: links %+v %s %s", lag, a.Links(), &a.log, &b.log)
			}
		})
	}
}

func TestEveryByteOfANewSessionIsCountedAtBothEnds(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		var sent, received atomic.Int64
		w.adjust = func(c *Config) {
			c.Moved = func(_ string, out, in int64) {
				sent.Add(out)
				received.Add(in)
			}
		}
		w.start("b", "secret")
		w.must(push(w.start("a", "secret"), "b", noise(100e3)))
		if time.Sleep(time.Second / 2); sent.Load() < 100e3 || received.Load() != sent.Load() {
			w.Errorf("%d bytes were sent, and %d received", sent.Load(), received.Load())
		}
	})
}

func TestASlowFirstHandshakeLeavesAnIdleSessionNoSpareConnections(t *testing.T) {
	inWorld(t, "ab", func(w *world) {
		w.topology.Links[0].Bandwidth = 100e6
		w.setLinks(memnet.Condition{Delay: 200 * time.Millisecond})
		w.start("b", "secret")
		a := w.start("a", "secret")
		for len(a.Links()) == 0 || !a.Links()[0].Up {
			time.Sleep(time.Millisecond)
		}
		w.setLinks(memnet.Condition{Delay: time.Millisecond})
		if time.Sleep(5 * time.Minute); a.Links()[0].Connections < 1 || a.Links()[0].Connections > 2 {
			w.Errorf("links %+v", a.Links())
		}
	})
}

func TestARestartBetweenExchangesFailsNone(t *testing.T) {
	onEachWay(t, func(w *world, _, _ *node, oneWay time.Duration) {
		for _, n := range w.topology.Nodes {
			w.start(n.Name, "secret")
			// A neighbour waits for the new session. Beyond a relay, the node is down until the relay has one.
			if time.Sleep(latency); oneWay > latency {
				time.Sleep(200 * time.Millisecond)
			}
			if err := errors.Join(w.nodes["a"].call("b"), w.nodes["b"].call("a")); err != nil {
				w.Errorf("after a restart of %s: %v", n.Name, err)
			}
		}
	})
}

func TestAnOutageIsAnnouncedAndLoggedOnceEachWay(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		w.kill("b")
		for range 10 {
			w.wantUnreachable("call", a.call("b"))
			time.Sleep(time.Second)
		}
		if a.Up("b") || !a.log.only("out of reach") {
			w.Errorf("up %t, log %s", a.Up("b"), &a.log)
		}
		changed := a.Changed()
		w.start("b", "secret")
		if took := timed(func() { <-changed }); took > time.Second || !a.Up("b") || strings.Count(a.log.String(), "\n") != 2 {
			w.Errorf("after %v: up %t, log %s", took, a.Up("b"), &a.log)
		}
	})
}

func TestABlackHoleIsNoticedOnBothEnds(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		ended, began, last := w.blockServer(), time.Now(), w.topology.Links[len(w.topology.Links)-1]
		time.AfterFunc(time.Second, func() { w.net.Set(last.From, last.To, memnet.Condition{BlackHole: true}) })
		for _, err := range eachKind(w.Context(), a) {
			w.wantUnreachable("in a black hole", err)
		}
		if time.Sleep(time.Second); len(ended) != 3 || time.Since(began) > 17*time.Second {
			w.Errorf("%d ended on the server after %v", len(ended), time.Since(began))
		}
		if w.wantUnreachable("afterwards", a.call("b")); a.Up("b") {
			w.Error("b is up")
		}
		w.setLinks(memnet.Condition{Delay: latency})
		if time.Sleep(3 * time.Second); !a.Up("b") {
			w.Error("b is still down after the link has come back")
		}
	})
}

func TestAnIdleLinkCostsLittleAndStaysUp(t *testing.T) {
	onEachWay(t, func(w *world, a, _ *node, _ time.Duration) {
		time.Sleep(time.Second)
		link := a.Links()[0]
		moved := func() int { return w.net.Bytes("a", link.Peer) + w.net.Bytes(link.Peer, "a") }
		before := moved()
		time.Sleep(5 * time.Minute)
		if rate := (moved() - before) / 300; rate > 25 || !a.Links()[0].Up || a.Links()[0].Since != link.Since {
			w.Errorf("%d bytes a second, links %+v", rate, a.Links())
		}
	})
}
