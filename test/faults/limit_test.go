package faults

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

const (
	megabyte = 1 << 20
	// roomForFour holds four payloads of a megabyte, with their queue entries.
	roomForFour = "--store-limit=4608KiB"
)

func TestAtTheLimitGraceGoesFirstAndThenSendersWait(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l, held := newLedger(t, each(megabyte)), newGate()
		quick, slow := rig.Subscribe(t, l.sink), rig.Subscribe(t, held.before(l.sink))
		n := rig.Single(t, rig.Options{Flags: []string{roomForFour}, Manifests: rig.Broker("grace: 1h") +
			rig.Trigger("quick", "done", quick.URL) + rig.Trigger("slow", "one", slow.URL, patient)})
		readable := func(call rig.Call) bool {
			_, _, ok := l.read(discarded{}, call)
			return ok
		}
		for number := range 4 {
			l.send(n, "done", number)
			awaitGrace(t, n, number+1)
			rig.Sleep(time.Second)
		}
		oldest, newest := quick.Calls()[0], quick.Calls()[3]

		if !l.offer(n, "one", 10) {
			t.Fatal("a sender was refused while states were only in their grace time")
		}
		if readable(oldest) || !readable(newest) {
			t.Error("the state to go was not the one whose grace time ends first")
		}
		if more := l.fill(n, "one", 11); more != 3 {
			t.Errorf("%d more were accepted, want 3", more)
		}
		if answer := n.Post("one", make([]byte, 5*megabyte)); answer.Status != http.StatusRequestEntityTooLarge {
			t.Errorf("a payload that can never fit got %d %s", answer.Status, answer.Body)
		}
		n.Kill()
		n.Start()
		if more := l.fill(n, "one", 14); more != 0 {
			t.Errorf("after a restart the full node accepted %d more", more)
		}

		held.open()
		l.awaitAll()
		l.send(n, "one", 14)
		l.awaitAll()
	})
}

func TestSmallEventsCountTowardTheLimit(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l, held := newLedger(t, each(50_000)), newGate()
		slow := rig.Subscribe(t, held.before(l.sink))
		n := rig.Single(t, rig.Options{Flags: []string{"--store-limit=1MB"}, Manifests: rig.Broker() + rig.Trigger("slow", "", slow.URL)})
		if count := l.fill(n, "one", 0); count != 19 {
			t.Errorf("%d events of 50 kB were accepted, want the 19 that fit with their attributes", count)
		}
		held.open()
		l.awaitAll()
		l.send(n, "one", 19)
	})
}

func TestRepliesPassAFullNode(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const growth = 5
		l, held := newLedger(t, each(megabyte)), newGate()
		growing := rig.Subscribe(t, held.before(func(w http.ResponseWriter, call rig.Call) {
			if _, data, ok := l.read(w, call); ok {
				rig.Reply(w, "two", bytes.Repeat(data, growth))
			}
		}))
		last := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if data, err := call.Data(); err != nil || len(data) != growth*megabyte {
				t.Errorf("read %d bytes and %v", len(data), err)
			} else {
				l.arrive(l.check(call.Attribute("workflowid"), data[(growth-1)*megabyte:]))
			}
		})
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Flags: []string{roomForFour}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("growing", "one", growing.URL, "node: a") + rig.Trigger("last", "two", last.URL, "node: b")})
		l.fill(c.Node("a"), "one", 0)
		held.open()
		l.awaitAll()
		awaitEmpty(t, c.Nodes...)
	})
}

func TestTwoFullNodesThatSendToEachOtherBothEmpty(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"states": 200_000, "small events": 50_000} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				l := newLedger(t, each(size))
				function := rig.Subscribe(t, l.sink)
				c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Flags: []string{"--store-limit=1MiB"},
					Manifests: rig.Broker("grace: 0s") + rig.Trigger("on-a", "for-a", function.URL, "node: a") + rig.Trigger("on-b", "for-b", function.URL, "node: b")})
				a, b := c.Node("a"), c.Node("b")
				a.SetLinks(memnet.Condition{Cut: true})
				startAll(c)
				l.fill(a, "for-b", 0)
				l.fill(b, "for-a", 1000)
				a.SetLinks(memnet.Condition{})
				l.awaitAll()
				awaitEmpty(t, a, b)
			})
		})
	}
}

func TestAFullNodeMakesItsPeersWait(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l, held := newLedger(t, each(megabyte)), newGate()
		function := rig.Subscribe(t, held.before(l.sink))
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true,
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("far", "", function.URL, "node: b", "delivery: {retry: 0}")})
		a, b := c.Node("a"), c.Node("b")
		b.Flags = []string{roomForFour}
		startAll(c)
		for number := range 8 {
			l.send(a, "one", number)
		}
		function.Await(4)
		a.AwaitLog("store is full")
		rig.Sleep(5 * time.Second)
		if stored := len(storedIDs(t, b)); stored > 5 {
			t.Errorf("the node with room for 4 states, and one more before its first call, has %d", stored)
		}
		held.open()
		l.awaitAll()
		awaitEmpty(t, a, b)
	})
}

func TestAnAcceptedPayloadAboveAPeersLimitIsStillDelivered(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		l := newLedger(t, each(2*megabyte))
		function := rig.Subscribe(t, l.sink)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true,
			Manifests: rig.Broker("grace: 1h") + rig.Trigger("far", "", function.URL, "node: b")})
		c.Node("b").Flags = []string{"--store-limit=1MiB"}
		startAll(c)
		for number := range 3 {
			l.send(c.Node("a"), "one", number)
		}
		l.awaitAll()
	})
}

// fillAndDrain fills a node whose store itself is small, from several senders at
// once, and then has each function reply with as much as it got.
func fillAndDrain(t *testing.T, size int, prepare func(*rig.Node), options rig.Options) {
	l, held := newLedger(t, each(size)), newGate()
	first, last := rig.Subscribe(t, held.before(l.relay("two"))), rig.Subscribe(t, l.sink)
	options.Stopped, options.Manifests = true, rig.Broker("grace: 1h")+
		rig.Trigger("first", "one", first.URL, "delivery: {retry: 0}")+rig.Trigger("last", "two", last.URL, "delivery: {retry: 0}")
	n := rig.Single(t, options)
	prepare(n)
	n.Start()
	stop := l.load("one", 100_000, 100_000, n)
	l.awaitRefusals(16)
	stop()
	n.AwaitLog("store is full")
	n.AwaitReady()

	held.open()
	l.awaitAll()
	l.send(n, "one", 100_000)
	l.awaitAll()
}

var fillers = map[string]int{"states": megabyte, "small events": 50_000}

func TestRedisAtItsMaxmemory(t *testing.T) {
	t.Parallel()
	for name, size := range fillers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			fillAndDrain(t, size, func(n *rig.Node) { useRedis(t, n, "--maxmemory", "32mb") }, rig.Options{})
		})
	}
}

func TestAPayloadIsJudgedBeforeItsUploadAndNotAgain(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, hang)
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "", function.URL)})
		n.Disk.SetCapacity(4 * megabyte)
		rig.Sleep(time.Second)
		header := rig.Event("e")
		header.Set("Expect", "100-continue")
		mustAnswer(t, open(t, n.URL, announcement(header, 4*megabyte)), http.StatusRequestEntityTooLarge)

		// It takes more than half of the store, and outlasts its reservation.
		slow := open(t, n.URL, announcement(rig.Event("e"), 3*megabyte))
		for range 3 {
			rig.Sleep(2 * time.Second)
			_, err := slow.Write(make([]byte, megabyte))
			must(t, err)
		}
		mustAnswer(t, slow, http.StatusAccepted)
	})
}
