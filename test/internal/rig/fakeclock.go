package rig

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
)

// Epoch is the time at which a test on the fake clock begins.
var Epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// FakeClock runs a test in a bubble of testing/synctest. Clusters and Subscribers
// that it starts live in memory, with their stores and the network between them.
//
// Time passes only while every goroutine waits, so work takes no time, and a load
// with no end needs a delay somewhere or it stops the clock. So does a goroutine
// that waits for a mutex. A goroutine that outlives the nodes fails the test.
func FakeClock(t *testing.T, test func(*testing.T)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(Epoch))
		newBubble(t)
		test(t)
	})
}

// Sleep lets time pass on the fake clock, and then lets all that has become due be done.
func Sleep(duration time.Duration) {
	time.Sleep(duration)
	synctest.Wait()
}

// SetPatience replaces testenv.Patience for the rig's waits in a test on the fake clock.
func SetPatience(tb testing.TB, patience time.Duration) { mustBubble(tb).patience = patience }

// Network returns the network of a test on the fake clock. Node.Host names its hosts.
func Network(tb testing.TB) *memnet.Network { return mustBubble(tb).network }

// TestHost returns the host of the senders and Subscribers of a test on the fake clock.
func TestHost(tb testing.TB) string { return mustBubble(tb).testHost() }

// bubble is what the clusters of one test on the fake clock share.
type bubble struct {
	// domain ends the names of its hosts, so that a URL alone leads to its network.
	domain    string
	network   *memnet.Network
	medium    *emulate.Medium
	transport *http.Transport
	patience  time.Duration
	lastPort  atomic.Int64
}

var (
	// A test is known by its context, which a type that embeds a *testing.T shares with it.
	bubbleByTest, bubbleByDomain sync.Map
	lastBubble                   atomic.Int64
)

func newBubble(t *testing.T) {
	b := &bubble{
		domain: fmt.Sprintf("net%d.test", lastBubble.Add(1)), network: memnet.New(),
		medium: emulate.NewMedium(), patience: testenv.Patience,
	}
	b.transport = &http.Transport{MaxIdleConnsPerHost: idleConnections, DialContext: b.network.Dialer(b.testHost())}
	bubbleByTest.Store(t.Context(), b)
	bubbleByDomain.Store(b.domain, b)
	t.Cleanup(func() {
		b.network.Kill(b.testHost())
		// The clock stops with the test, and a handler that still sleeps would pass for a leak.
		time.Sleep(24 * time.Hour)
		bubbleByTest.Delete(t.Context())
		bubbleByDomain.Delete(b.domain)
	})
}

// bubbleOf returns nil for a test on the real clock.
func bubbleOf(tb testing.TB) *bubble {
	found, _ := bubbleByTest.Load(tb.Context())
	b, _ := found.(*bubble)
	return b
}

func mustBubble(tb testing.TB) *bubble {
	tb.Helper()
	b := bubbleOf(tb)
	if b == nil {
		tb.Fatal("this needs rig.FakeClock")
	}
	return b
}

// bubbleAt returns nil for a real host.
func bubbleAt(host string) *bubble {
	labels := strings.Split(host, ".")
	found, _ := bubbleByDomain.Load(strings.Join(labels[max(0, len(labels)-2):], "."))
	b, _ := found.(*bubble)
	return b
}

func (b *bubble) testHost() string { return b.domain }

func (b *bubble) freeAddress(host string) string {
	return fmt.Sprint(host, ":", 1000+b.lastPort.Add(1))
}

// eitherNetwork sends a request over the network that its host is in.
type eitherNetwork struct{ *http.Transport }

func (e eitherNetwork) RoundTrip(request *http.Request) (*http.Response, error) {
	if b := bubbleAt(request.URL.Hostname()); b != nil {
		return b.transport.RoundTrip(request)
	}
	return e.Transport.RoundTrip(request)
}

// Dial opens a connection to the host of an http URL, and closes it when the test ends.
func Dial(tb testing.TB, url string) net.Conn {
	tb.Helper()
	dial := new(net.Dialer).DialContext
	if b := bubbleOf(tb); b != nil {
		dial = b.transport.DialContext
	}
	connection, err := dial(context.Background(), "tcp", hostOf(url))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = connection.Close() })
	return connection
}

// Eventually is testenv.Eventually, with the patience of SetPatience.
func Eventually(tb testing.TB, check func() error) {
	tb.Helper()
	patience := testenv.Patience
	if b := bubbleOf(tb); b != nil {
		patience = b.patience
	}
	testenv.Within(tb, patience, check)
}
