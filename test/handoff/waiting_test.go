package handoff

import (
	"net/http"
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/test/internal/rig"
)

func TestCallsThatWaitForANamedStateHoldUpNoOther(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const waiting = 1000
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "home"}, Manifests: rig.Broker("states: s=home") +
			rig.Trigger("t", "e", subscriber.URL, "node: a", "needs: s/{subject}", "concurrency: 1", "delivery: {retry: 0}")})
		c.Node("home").Kill()
		for range waiting {
			c.Node("a").Send("e", nil, "subject=far")
		}
		// With no subject, this event names no state.
		sent := time.Now()
		c.Node("a").Send("e", nil, "id=free")
		if call := subscriber.Next(); call.Attribute("id") != "free" || call.At.Sub(sent) > time.Second {
			t.Errorf("the first call came after %v, with %v", call.At.Sub(sent), call.Header)
		}
		c.Node("home").Start()
		subscriber.Await(waiting + 1)
	})
}

func TestRepliesThatWaitForTheirHomeHoldUpNoOtherCall(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const waiting = 20
		function := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			if call.Attribute("id") != "free" {
				rig.Reply(w, "written", []byte("x"), "statename=s")
			}
		})
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "home"}, Manifests: rig.Broker("states: s=home") +
			rig.Trigger("t", "e", function.URL, "node: a", "concurrency: 2", "delivery: {retry: 0}")})
		a := c.Node("a")
		c.Node("home").Kill()
		for range waiting {
			a.Send("e", nil)
		}
		a.Send("e", nil, "id=free")
		if finished := a.AwaitNotes(activity.Finished, 1); len(finished) != 1 || finished[0].Event != "free" {
			t.Errorf("these have finished: %+v", finished)
		}
		rig.Sleep(time.Minute)
		c.Node("home").Start()
		a.AwaitNotes(activity.Finished, waiting+1)
		if calls, versions := len(function.Calls()), len(c.Node("home").Notes(activity.Published)); calls != waiting+1 || versions != waiting {
			t.Errorf("%d calls published %d versions", calls, versions)
		}
	})
}

func TestCallsThatComeOneAtATimeEachReadTheLastReplyAlsoWhenItsHomeIsAway(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		const events = 10
		appender := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			parts, _ := call.Group()
			rig.Reply(w, "written", append(parts["s"].Data, 'x'), "statename=s")
		})
		reader := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{Nodes: []string{"a", "home"}, Manifests: rig.Broker("states: s=home") +
			rig.Trigger("t", "e", appender.URL, "node: a", "needs: s", "concurrency: 1") + rig.Trigger("read", "read", reader.URL, "needs: s")})
		a := c.Node("a")
		a.Send("publish", []byte("x"), "statename=s")
		groupOf(t, a, reader, "read")
		c.Node("home").Kill()
		for range events {
			a.Send("e", nil)
		}
		rig.Sleep(time.Minute)
		c.Node("home").Start()
		a.AwaitNotes(activity.Finished, 1+events)
		if got := groupOf(t, a, reader, "read")["s"].Data; len(got) != 1+events {
			t.Errorf("the state is %q", got)
		}
	})
}
