package faults

import (
	"net/http"
	"testing"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/test/internal/rig"
)

// damagedRows returns a row of each table that timers read, with a timer for it that is long due.
func damagedRows(key, value string) (ops []queue.Op) {
	for timers, table := range map[string]string{
		"timers/ask": "holds", "timers/move": "holds", "timers/joins": "joins",
		"timers/dead-letters": "dead-letters", "timers/replicas": "replicas",
	} {
		ops = append(ops,
			queue.Op{Verb: queue.Put, In: table, Key: key, Value: []byte(value)},
			queue.Op{Verb: queue.Put, In: timers, Key: "0000000000000001/" + key})
	}
	return ops
}

func TestADamagedRowHoldsUpNoOtherWork(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { w.WriteHeader(http.StatusBadRequest) })
		c := rig.Start(t, rig.Options{Stopped: true, Flags: []string{"--store-limit=10MiB"}, Manifests: rig.Broker("grace: 0s") +
			rig.Trigger("brief", "brief", failing.URL, "retention: 1ms") +
			rig.Trigger("both", "", failing.URL, "join: left,right", "join-timeout: 1ms")})
		n := c.Nodes[0]
		n.Alter(append(damagedRows("cut", `{"delivery":{"tri`), damagedRows("renamed", `{"eelivery":{}}`)...)...)
		n.Start()

		n.Send("brief", rig.Payload(1, 100<<10))
		n.AwaitLog("keeping a dead letter")
		awaitDeadLetters(t, n, 0)
		n.Send("left", nil)
		if letter := awaitDeadLetters(t, n, 1)[0]; letter.Trigger != "default/both" {
			t.Errorf("the dead letter is %+v, want that of the join", letter)
		}
		heldStates(t, n)

		for _, table := range []string{"holds", "joins", "dead-letters", "replicas"} {
			n.AwaitLog("table=" + table + " row=cut")
		}
		n.AwaitContents(func(c rig.Contents) bool {
			return len(c.States) == 0 && c.Rows["holds"] == 2 && c.Rows["replicas"] == 2 && c.Rows["dead-letters"] == 3
		})

		n.Stop()
		n.Alter(queue.Op{Verb: queue.Put, In: "dead-letters", Key: "no-reason", Value: []byte(`{"delivery":{"trigger":"default/both"}}`)})
		n.Start()
		awaitDeadLetters(t, n, 2)
	})
}
