package faults

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// pair is two nodes: events are posted to a, and cross link to a sink on b.
type pair struct {
	*ledger
	a, b     *rig.Node
	link     *proxy
	function *rig.Subscriber
}

// startPair gives the Trigger no retries, so a fault that used one up would lose the test its event.
func startPair(t *testing.T, store rig.StoreKind, size func(int) int) pair {
	l := newLedger(t, size)
	function := rig.Subscribe(t, l.sink)
	c := rig.Start(t, rig.Options{
		Store: store, Nodes: []string{"a", "b"}, Stopped: true,
		Manifests: rig.Broker("grace: 0s") + rig.Trigger("far", "", function.URL, "node: b", "delivery: {retry: 0}"),
	})
	p := pair{l, c.Node("a"), c.Node("b"), behindProxy(t, c, c.Node("b")), function}
	startAll(c)
	return p
}

// awaitReceived waits until the node has stored so many bytes of its only state.
func awaitReceived(t *testing.T, n *rig.Node, bytes int) {
	t.Helper()
	awaitStored(t, n, 1)
	id := storedIDs(t, n)[0]
	testenv.Eventually(t, func() error {
		var stored int64
		if n.Redis != nil {
			stored = n.Redis.Do("hlen", redisKey(n, "state:"+id)).(int64) * state.ChunkSize
		} else if file, err := os.Stat(filepath.Join(n.Store, "states", id)); err == nil {
			stored = file.Size()
		}
		if stored < int64(bytes) {
			return fmt.Errorf("node %s has stored %d bytes, want %d", n.Name, stored, bytes)
		}
		return nil
	})
}

func TestABrokenTransferResumes(t *testing.T) {
	t.Parallel()
	// Nodes on a busy machine answer late, as over a long link, and may have more
	// than a tenth of the payload in flight. So the receiver catches up at restAt.
	const size, restAt, breakAt = 40_000_000, 24_000_000, 25_000_000
	kill := func(p pair, victim *rig.Node) {
		p.link.awaitBytes(breakAt)
		victim.Kill()
		p.link.set(condition{cut: true})
		victim.Start()
	}
	faults := map[string]struct {
		condition
		meanwhile func(pair)
	}{
		"cut": {condition{cut: true}, func(p pair) { p.a.AwaitLog("peer is out of reach") }},
		"silent": {condition{stalled: true}, func(p pair) {
			p.a.AwaitLog("nothing arrived for")
			p.link.set(condition{cut: true})
		}},
		"sender killed":   {condition{stalled: true}, func(p pair) { kill(p, p.a) }},
		"receiver killed": {condition{stalled: true}, func(p pair) { kill(p, p.b) }},
	}
	for name, fault := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if name != "cut" {
				skipIfShort(t)
			}
			rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
				p := startPair(t, store, each(size))
				p.link.setAfter(restAt, condition{rate: 50_000})
				p.send(p.a, "one", 0)
				awaitReceived(t, p.b, restAt-state.ChunkSize)
				p.link.setAfter(breakAt, fault.condition)
				p.link.set(condition{})
				fault.meanwhile(p)
				p.link.set(condition{})
				p.awaitAll()
				resent := p.link.bytes() - size
				t.Logf("resent %.1f%%", 100*float64(resent)/size)
				if resent <= 0 || resent > size/10 {
					t.Errorf("the link carried %d bytes for a payload of %d", p.link.bytes(), size)
				}
				awaitEmpty(t, p.a, p.b)
			})
		})
	}
}

func TestAReceiverThatHangsAndDiesLosesLittleOfATransfer(t *testing.T) {
	t.Parallel()
	const size, hangAt = 40_000_000, 20_000_000
	p := startPair(t, rig.Folder, each(size))
	p.link.set(condition{rate: 10_000_000})
	p.link.arm(hangAt, func([]byte) {
		p.b.Signal(syscall.SIGSTOP)
		p.link.setLocked(condition{})
	})
	p.send(p.a, "one", 0)
	p.link.awaitBytes(hangAt)
	let(time.Second)
	p.b.Kill()
	p.link.set(condition{cut: true})
	p.b.Start()
	p.link.set(condition{})
	p.awaitAll()
	resent := p.link.bytes() - size
	if t.Logf("resent %.1f%%", 100*float64(resent)/size); resent > size/10 {
		t.Errorf("the link carried %d bytes for a payload of %d", p.link.bytes(), size)
	}
}

func TestAChunkCorruptedOnTheWireIsSentAgain(t *testing.T) {
	t.Parallel()
	const size, flipAt = 8_000_000, 6_000_000
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		p := startPair(t, store, each(size))
		p.link.corruptAfter(flipAt)
		p.send(p.a, "one", 0)
		p.awaitAll()
		// What was on its way behind the damage is lost with it, and nothing before it.
		if resent := p.link.bytes() - size; resent < 16<<10 || resent > size-flipAt+2*state.ChunkSize {
			t.Errorf("the link carried %d bytes for a payload of %d", p.link.bytes(), size)
		}
		awaitEmpty(t, p.a, p.b)
	})
}

func TestASlowLinkIsNoFailure(t *testing.T) {
	t.Parallel()
	skipIfShort(t)
	// Not even one frame crosses within the 13 s after which a silent link is given up.
	const size, rate = 270_000, 16_000
	p := startPair(t, rig.Folder, each(size))
	p.link.set(condition{rate: rate})
	p.send(p.a, "one", 0)
	p.awaitAll()
	if carried := p.link.bytes(); carried > size*11/10 || strings.Contains(p.a.Log(), "out of reach") {
		t.Errorf("the transfer broke: the link carried %d bytes for a payload of %d", carried, size)
	}
}

func TestSmallEventsAndProbesPassBulkTransfers(t *testing.T) {
	t.Parallel()
	// At this rate the bulk takes far longer than any wait of the test.
	const bulk, bulkSize, rate, small = 4, 8 << 20, 200_000, 5
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		p := startPair(t, store, func(number int) int {
			if number < bulk {
				return bulkSize
			}
			return 100
		})
		p.link.set(condition{rate: rate})
		for number := range bulk {
			p.send(p.a, "one", number)
		}
		p.link.awaitBytes(rate / 2)
		for number := range small {
			p.send(p.a, "one", bulk+number)
		}
		for _, call := range p.function.Await(small) {
			if call.Attribute("statekey") != "" {
				t.Error("a bulk transfer ended before the small events arrived")
			}
		}
		for _, url := range []string{p.a.URL + "/healthz", p.a.URL + "/readyz", p.b.URL + "/readyz"} {
			if answer := rig.Do(t, http.MethodGet, url, nil, nil); answer.Status != http.StatusOK {
				t.Errorf("%s answers %d", url, answer.Status)
			}
		}
		if carried := p.link.bytes(); carried >= bulk*bulkSize || strings.Contains(p.a.Log(), "out of reach") {
			t.Errorf("the link was not both busy and up: it has carried %d bytes", carried)
		}
		p.link.set(condition{})
		p.awaitAll()
	})
}

func TestDeliveriesWaitOutACutLinkAndUseNoRetry(t *testing.T) {
	t.Parallel()
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) {
		p := startPair(t, store, func(number int) int { return 100 + number%2*100_000 })
		p.link.set(condition{cut: true})
		for number := range 20 {
			p.send(p.a, "one", number)
		}
		p.a.AwaitLog("peer is out of reach")
		let(2 * time.Second)
		p.link.set(condition{})
		p.awaitAll()
		if lines := strings.Count(p.a.Log(), "out of reach"); lines != 1 {
			t.Errorf("one outage is logged %d times", lines)
		}
		awaitEmpty(t, p.a, p.b)
	})
}
