package protocol1

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/certstest"
)

func TestSlownessIsNoFailure(t *testing.T) {
	const pause = 5 * time.Minute
	for name, test := range map[string]func(*world){
		"link": func(w *world) {
			w.rate = 12500
			mustPush(w, w.a, noise(600<<10))
			if _, err := w.a.Call(w.Context(), "b", "op", noise(300<<10)); err != nil {
				w.Error(err)
			}
		},
		"link that TLS streams share": func(w *world) {
			w.rate = 12500
			authority := certstest.NewAuthority(w)
			w.serverTLS = authority.Issue(w, "b.test").Server()
			w.startB("secret")
			w.a.config.TLS = authority.Client
			w.a.config.Address = func(string) (string, bool) { return "https://b.test", true }
			var streams sync.WaitGroup
			for range 16 {
				streams.Go(func() { mustPush(w, w.a, noise(160<<10)) })
			}
			streams.Wait()
		},
		"server": func(w *world) {
			w.service.answer = func(context.Context, []byte) ([]byte, error) {
				time.Sleep(pause)
				return []byte("a op hello"), nil
			}
			mustCall(w, w.a)
		},
		"producer and receiver": func(w *world) {
			w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
				time.Sleep(2 * pause)
				_, err := io.Copy(io.Discard, stream)
				return nil, err
			}
			if _, err := w.a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
				time.Sleep(pause)
				return nil, writeAll(into, noise(10<<20))
			}); err != nil {
				w.Error(err)
			}
		},
		"supplier and consumer": func(w *world) {
			w.service.supply = func(_ context.Context, into io.Writer) error {
				time.Sleep(pause)
				return writeAll(into, noise(1<<20))
			}
			slow := writerFunc(func(p []byte) (int, error) { time.Sleep(pause); return len(p), nil })
			if err := w.a.Pull(w.Context(), "b", "get", nil, slow); err != nil {
				w.Error(err)
			}
		},
	} {
		t.Run(name, func(t *testing.T) { inWorld(t, test) })
	}
}

func TestBlackHoleIsNoticedOnBothEnds(t *testing.T) {
	inWorld(t, func(w *world) {
		w.rate = 1e6
		noticed := make(chan time.Time, 1)
		w.service.receive = func(ctx context.Context, stream peering.Stream) ([]byte, error) {
			_, err := io.Copy(io.Discard, stream)
			<-ctx.Done()
			noticed <- time.Now()
			return nil, err
		}
		cut := time.Now().Add(2500 * time.Millisecond)
		time.AfterFunc(time.Until(cut), func() { w.silent.Store(true) })
		_, err := w.a.Push(w.Context(), "b", "put", nil, sending(noise(16<<20)))
		caller, callee := time.Since(cut), (<-noticed).Sub(cut)
		if !errors.Is(err, peering.ErrUnreachable) || w.a.Up("b") || max(caller, callee) > 15*time.Second {
			w.Fatalf("error %v, up %t, noticed after %v and %v", err, w.a.Up("b"), caller, callee)
		}
		time.Sleep(time.Minute)
		changed := w.a.Changed()
		w.silent.Store(false)
		if took := timed(func() { <-changed }); took > 2*time.Second || !w.a.Up("b") {
			w.Errorf("up %t after %v", w.a.Up("b"), took)
		}
	})
}

func TestOutageIsProbedAndLoggedOnceEachWay(t *testing.T) {
	inWorld(t, func(w *world) {
		w.refusing.Store(true)
		changed := w.a.Changed()
		for range 10 {
			if _, err := w.a.Call(w.Context(), "b", "op", nil); !errors.Is(err, peering.ErrUnreachable) {
				w.Fatal(err)
			}
		}
		<-changed
		time.Sleep(100 * time.Second)
		if dials := w.dials.Load(); w.a.Up("b") || dials < 100 || dials > 120 {
			w.Errorf("up %t, %d dials", w.a.Up("b"), dials)
		}
		changed = w.a.Changed()
		w.refusing.Store(false)
		if took := timed(func() { <-changed }); took > maxProbeGap+2*w.latency || !w.a.Up("b") {
			w.Errorf("up %t after %v", w.a.Up("b"), took)
		}
		dials := w.dials.Load()
		time.Sleep(time.Minute)
		mustCall(w, w.a)
		if w.dials.Load() != dials || w.logA.lines() != 2 || !strings.Contains(w.logA.String(), "peer is back") {
			w.Errorf("%d more dials, log:\n%s", w.dials.Load()-dials, &w.logA)
		}
	})
}

func TestPeerThatCallsUsIsUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.b.config.Address = func(string) (string, bool) { return "not a URL", true }
		for range 3 {
			if _, err := w.b.Call(w.Context(), "a", "op", nil); !errors.Is(err, peering.ErrUnreachable) || w.b.Up("a") {
				w.Fatalf("error %v, up %t", err, w.b.Up("a"))
			}
			if mustCall(w, w.a); !w.b.Up("a") {
				w.Error("a caller is still down")
			}
		}
		if w.logB.lines() != 1 {
			w.Errorf("log:\n%s", &w.logB)
		}
	})
}

func TestOnlyNodesOfTheTopologyAreContacted(t *testing.T) {
	inWorld(t, func(w *world) {
		if _, err := w.a.Call(w.Context(), "z", "op", nil); !errors.Is(err, peering.ErrUnreachable) || w.a.Up("z") || w.dials.Load() != 0 {
			w.Errorf("error %v, up %t, %d dials", err, w.a.Up("z"), w.dials.Load())
		}
		mustCall(w, w.a)
		w.a.config.Address = func(string) (string, bool) { return "http://moved.test/", true }
		changed := w.a.Changed()
		w.a.Refresh()
		<-changed
		if mustCall(w, w.a); !strings.Contains(w.toB.String(), "GET /_api/v1/peer/connect HTTP/1.1\r\nHost: moved.test") {
			w.Error("the new address was not used")
		}
	})
}

func TestRestartedPeerFailsNoExchange(t *testing.T) {
	inWorld(t, func(w *world) {
		for _, size := range []int{0, 1000, 9 << 20} {
			mustCall(w, w.a)
			mustPush(w, w.a, noise(size))
			w.startB("secret")
			served := w.service.served.Load()
			mustCall(w, w.a)
			mustPush(w, w.a, noise(size))
			if again := w.service.served.Load() - served; again != 2 {
				w.Errorf("served %d requests", again)
			}
		}
		// The long stream is timed on a connection of its own.
		if w.dials.Load() != 9 || w.logA.lines() != 0 {
			w.Errorf("%d dials, log:\n%s", w.dials.Load(), &w.logA)
		}
	})
}

func TestIdleConnectionsAreSilentAndExpire(t *testing.T) {
	inWorld(t, func(w *world) {
		mustCall(w, w.a)
		before := len(w.toB.String() + w.toA.String())
		time.Sleep(callerIdle + 2*tick)
		if extra, kept := len(w.toB.String()+w.toA.String())-before, w.a.remote("b").take(false, "http://b.test"); extra != 0 || kept != nil {
			w.Errorf("%d bytes while idle, kept %t", extra, kept != nil)
		}
	})
}
