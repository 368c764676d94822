package handoff

import (
	"bytes"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

// unlistedFor is how long a node that the Topology does not list counts as out of reach.
const unlistedFor = 15 * time.Minute

// newcomer is a node that sends to a node b, whose Topology has never listed it.
type newcomer struct {
	*rig.Node
	b          *rig.Node
	cluster    *rig.Cluster
	manifests  string
	subscriber *rig.Subscriber
}

// holdOnSource leaves the state on the sender, as no other node on the path meets the SLO.
var holdOnSource = []string{"policy: path", "slo: 1ms"}

// startNewcomer starts the nodes. The subscriber fails the test if it reads anything but the payload.
func startNewcomer(t *testing.T, payload []byte, options ...string) newcomer {
	subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
		if data, err := call.Data(); err != nil || !bytes.Equal(data, payload) {
			t.Errorf("read %d of %d bytes: %v", len(data), len(payload), err)
		}
	})
	manifests := rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL, append([]string{"node: b", "delivery: {retry: 0}"}, options...)...)
	c := rig.Start(t, rig.Options{Stopped: true, Nodes: []string{"new", "b"}, Manifests: manifests,
		Links: []string{"from: new, to: b, latency: 5ms, bandwidth: 80Mbps"}})
	both, err := os.ReadFile(c.File)
	if err == nil {
		err = os.WriteFile(c.File, regexp.MustCompile(`\{name: new,[^}]*\}, |\{from: new,[^}]*\}`).ReplaceAll(both, nil), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	c.Node("b").Start()
	c.Write(manifests)
	c.Node("new").Start()
	return newcomer{c.Node("new"), c.Node("b"), c, manifests, subscriber}
}

func (n newcomer) list() { n.cluster.Reload(n.manifests) }

// wantWaiting checks that b has taken so many deliveries, and has neither made nor given up any.
func (n newcomer) wantWaiting(t *testing.T, deliveries int) {
	t.Helper()
	if dead := n.b.Notes(activity.DeadLettered); len(dead) > 0 {
		t.Fatalf("after %v there is a dead letter: %s", dead[0].At.Sub(rig.Epoch), dead[0].Detail)
	}
	if taken, calls := len(n.b.Notes(activity.Received)), len(n.subscriber.Calls()); taken != deliveries || calls > 0 {
		t.Fatalf("node b has taken %d deliveries and made %d calls", taken, calls)
	}
	if kept := len(n.Contents().States); kept != deliveries {
		t.Fatalf("the holder has %d of %d states", kept, deliveries)
	}
}

func TestADeliveryWaitsUntilTheTopologyListsItsHolder(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		payload := rig.Payload(62, 1<<20)
		n := startNewcomer(t, payload, holdOnSource...)
		// The wait counts from the meeting, and not from b's start.
		rig.Sleep(time.Hour)
		n.Send("e", payload)
		rig.Sleep(unlistedFor - time.Minute)
		n.wantWaiting(t, 1)
		n.list()
		n.subscriber.Await(1)
		rig.SetPatience(t, 20*time.Minute)
		n.cluster.AwaitEmpty()
	})
}

func TestAHolderThatStaysUnlistedIsGoneSomeTimeAfterItsLastWork(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		payload := rig.Payload(63, 200_000)
		n := startNewcomer(t, payload, holdOnSource...)
		for sent := 1; sent <= 2; sent++ {
			n.Send("e", payload)
			rig.Sleep(unlistedFor - time.Minute)
			n.wantWaiting(t, sent)
		}
		rig.SetPatience(t, 3*time.Minute)
		for _, dead := range n.b.AwaitNotes(activity.DeadLettered, 2) {
			if !strings.Contains(dead.Detail, "gone") {
				t.Errorf("a delivery was given up because: %s", dead.Detail)
			}
		}
	})
}

func TestAHolderThatIsListedAndThenRemovedIsGoneAtOnce(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		payload := rig.Payload(64, 200_000)
		n := startNewcomer(t, payload, holdOnSource...)
		n.Send("e", payload)
		rig.Sleep(time.Minute)
		n.wantWaiting(t, 1)
		n.Kill()
		n.list()
		rig.Sleep(time.Minute)
		amend(t, n.b, func(document *routes.Document) {
			removeNode(document, "new")
			document.Topology.Links = nil
		})
		n.b.AwaitNotes(activity.DeadLettered, 1)
	})
}

func TestHalfATransferFromAnUnlistedNodeIsKept(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		payload := rig.Payload(65, 8*state.ChunkSize)
		n := startNewcomer(t, payload)
		link := n.LinkTo(n.b)
		link.Set(memnet.Condition{Rate: 1 << 20})
		link.SetAfter(len(payload)*3/4, memnet.Condition{Cut: true})
		n.Send("e", payload)
		rig.Sleep(unlistedFor - time.Minute)
		before := link.Bytes()
		n.list()
		link.Set(memnet.Condition{})
		n.subscriber.Await(1)
		if carried := link.Bytes() - before; carried > len(payload)/2 {
			t.Errorf("the last quarter of %d bytes took %d", len(payload), carried)
		}
		rig.SetPatience(t, 20*time.Minute)
		n.cluster.AwaitEmpty()
	})
}
