package faults

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/node"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// pair is two nodes: events are posted to a, and cross link to a sink on b.
type pair struct {
	*ledger
	a, b     *rig.Node
	link     rig.Link
	function *rig.Subscriber
}

func startPair(t *testing.T, size func(int) int) pair { return startPairWith(t, size, nil) }

// startPairWith gives the Trigger no retries, so a fault that used one up would lose the test its event.
func startPairWith(t *testing.T, size func(int) int, configure func(*rig.Node, *node.Settings)) pair {
	l := newLedger(t, size)
	function := rig.Subscribe(t, l.sink)
	c := rig.Start(t, rig.Options{
		Nodes: []string{"a", "b"}, Configure: configure,
		Manifests: rig.Broker("grace: 0s") + rig.Trigger("far", "", function.URL, "node: b", "delivery: {retry: 0}"),
	})
	a, b := c.Node("a"), c.Node("b")
	return pair{l, a, b, a.LinkTo(b), function}
}

func (p pair) awaitBytes(count int) {
	p.t.Helper()
	testenv.Eventually(p.t, func() error {
		if carried := p.link.Bytes(); carried < count {
			return fmt.Errorf("the link has carried %d bytes, want %d", carried, count)
		}
		return nil
	})
}

func TestAChunkCorruptedOnTheWireIsSentAgain(t *testing.T) {
	t.Parallel()
	const size, flipAt = 8_000_000, 6_000_000
	rig.FakeClock(t, func(t *testing.T) {
		p := startPair(t, each(size))
		p.link.FlipBitAfter(flipAt)
		p.send(p.a, "one", 0)
		p.awaitAll()
		// What was on its way behind the damage is lost with it, and nothing before it.
		if resent := p.link.Bytes() - size; resent < 16<<10 || resent > size-flipAt+2*state.ChunkSize {
			t.Errorf("the link carried %d bytes for a payload of %d", p.link.Bytes(), size)
		}
		awaitEmpty(t, p.a, p.b)
	})
}

func TestASlowLinkIsNoFailure(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		// Not even one frame crosses within the 13 s after which a silent link is given up.
		const size, rate = 270_000, 16_000
		p := startPair(t, each(size))
		p.link.Set(memnet.Condition{Rate: rate})
		p.send(p.a, "one", 0)
		p.awaitAll()
		if carried := p.link.Bytes(); carried > size*11/10 || strings.Contains(p.a.Log(), "out of reach") {
			t.Errorf("the transfer broke: the link carried %d bytes for a payload of %d", carried, size)
		}
	})
}

func TestSmallEventsAndProbesPassBulkTransfers(t *testing.T) {
	t.Parallel()
	// At this rate the bulk takes far longer than any wait of the test.
	const bulk, bulkSize, rate, small = 4, 2 << 20, 50_000, 5
	rig.FakeClock(t, func(t *testing.T) {
		p := startPair(t, func(number int) int {
			if number < bulk {
				return bulkSize
			}
			return 100
		})
		p.link.Set(memnet.Condition{Rate: rate})
		for number := range bulk {
			p.send(p.a, "one", number)
		}
		p.awaitBytes(rate / 2)
		sent := time.Now()
		for number := range small {
			p.send(p.a, "one", bulk+number)
		}
		for _, call := range p.function.Await(small) {
			if took := call.At.Sub(sent); call.Attribute("statekey") != "" || took > time.Second {
				t.Errorf("after %v a call came with the key %q, want a small event within a second", took, call.Attribute("statekey"))
			}
		}
		for _, url := range []string{p.a.URL + "/healthz", p.a.URL + "/readyz", p.b.URL + "/readyz"} {
			if answer := rig.Do(t, http.MethodGet, url, nil, nil); answer.Status != http.StatusOK {
				t.Errorf("%s answers %d", url, answer.Status)
			}
		}
		if carried := p.link.Bytes(); carried >= bulk*bulkSize || strings.Contains(p.a.Log(), "out of reach") {
			t.Errorf("the link was not both busy and up: it has carried %d bytes", carried)
		}
		p.link.Set(memnet.Condition{})
		p.awaitAll()
	})
}

func TestDeliveriesWaitOutACutLinkAndUseNoRetry(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		p := startPair(t, func(number int) int { return 100 + number%2*100_000 })
		p.link.Set(memnet.Condition{Cut: true})
		for number := range 20 {
			p.send(p.a, "one", number)
		}
		p.a.AwaitLog("peer is out of reach")
		rig.Sleep(time.Minute)
		p.link.Set(memnet.Condition{})
		p.awaitAll()
		if lines := strings.Count(p.a.Log(), "out of reach"); lines != 1 {
			t.Errorf("one outage is logged %d times", lines)
		}
		awaitEmpty(t, p.a, p.b)
	})
}
