package handoff

import (
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
	"databelt.dev/databelt/test/internal/rig"
)

func TestADamagedNameKeepsNoOtherStateFromBeingFreed(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		reading, far := rig.Subscribe(t, nil), rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "home"}, Manifests: rig.Broker("states: s=home", "grace: 0s") +
			rig.Trigger("read", "read", reading.URL, "needs: s/{subject}") + rig.Trigger("far", "far", far.URL, "node: home")})
		a, home := c.Node("a"), c.Node("home")
		versions := map[string][]byte{"damaged": rig.Payload(67, 1000), "sound": rig.Payload(68, 1000)}
		for name, data := range versions {
			home.Send("publish", data, "statename=s/"+name)
			a.Send("read", nil, "subject="+name)
		}
		a.AwaitNotes(activity.Fetched, len(versions))
		a.AwaitNotes(activity.Finished, len(versions))
		a.Stop()
		a.Alter(queue.Op{Verb: queue.Put, In: "names", Key: "default/default/s/damaged", Value: []byte("{not JSON")})
		for name := range versions {
			home.Send("publish", nil, "statename=s/"+name)
		}
		a.Start()
		a.AwaitLog("damaged row")

		// Node a keeps its copy of each of these until it has asked whether the other still needs it.
		const events = 5
		for number := range uint64(events) {
			a.Send("far", rig.Payload(number, 200_000))
		}
		far.Await(events)
		rig.SetPatience(t, 5*time.Minute)
		// The damaged row's own state may stay.
		isAnother := func(info state.Info) bool { return info.Digest != rig.Digest(versions["damaged"]) }
		a.AwaitContents(func(c rig.Contents) bool { return !slices.ContainsFunc(c.States, isAnother) })
		home.AwaitEmpty()
	})
}
