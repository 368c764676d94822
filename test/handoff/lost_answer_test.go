package handoff

import (
	"bytes"
	"net/http"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

func TestADuplicateLeftByALostAnswerStillFindsItsState(t *testing.T) {
	// In the first case b takes the hand-over and is then cut off. In the second it gets it when all is over.
	for name, delay := range map[string]time.Duration{"the answer is lost": time.Second, "the hand-over is late": 150 * time.Second} {
		t.Run(name, func(t *testing.T) {
			rig.FakeClock(t, func(t *testing.T) {
				payload := rig.Payload(1, 1<<20)
				subscriber := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
					if data, err := call.Data(); err != nil || !bytes.Equal(data, payload) {
						t.Errorf("read %d of %d bytes: %v", len(data), len(payload), err)
					}
				})
				on := func(node string) string {
					return rig.Broker("grace: 0s") + rig.Trigger("t", "e", subscriber.URL, append([]string{"node: " + node}, holdOnSource...)...) +
						rig.Trigger("first", "first", rig.Subscribe(t, nil).URL, "node: b")
				}
				c := rig.Start(t, rig.Options{Nodes: []string{"a", "b", "c"}, Manifests: on("b"), Links: []string{
					"from: a, to: b, latency: 5ms, bandwidth: 80Mbps", "from: a, to: c, latency: 5ms, bandwidth: 80Mbps",
				}})
				a, b := c.Node("a"), c.Node("b")
				a.Send("first", nil)
				a.AwaitNotes(activity.Forwarded, 1)

				a.LinkTo(b).Set(memnet.Condition{Delay: delay})
				a.Send("e", payload)
				rig.Sleep(1500 * time.Millisecond)
				b.SetLinks(memnet.Condition{Stalled: true, Delay: delay})
				rig.Sleep(20 * time.Second)
				c.Reload(on("c"))
				subscriber.Await(1)
				rig.Sleep(40 * time.Second)
				b.SetLinks(memnet.Condition{})
				rig.Sleep(10 * time.Minute)

				for _, n := range c.Nodes {
					if dead := n.DeadLetters(); len(dead) > 0 {
						t.Fatalf("node %s has a dead letter: %s", n.Name, dead[0].Reason)
					}
				}
				c.AwaitEmpty()
			})
		})
	}
}
