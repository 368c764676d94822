//go:build linux

package hosts

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
	"databelt.dev/databelt/test/internal/rig"
)

// behindNAT lets site dial cloud through a gateway. Nothing leads the other way.
func behindNAT(network *netns.Network, site, cloud *netns.Host) (outside *netns.Link) {
	gateway := network.Host("gateway")
	site.Route(cloud, network.Link(site, gateway, ordinary))
	outside = network.Link(gateway, cloud, ordinary)
	gateway.NAT(outside)
	return outside
}

// bothWaysThroughNAT runs a test from the site to the cloud, and another from the cloud to the site.
// Each gets nodes that have yet to start, so that neither profits from what the other has opened.
func bothWaysThroughNAT(t *testing.T, test func(t *testing.T, near, far *node)) {
	t.Parallel()
	for _, from := range []string{"site", "cloud"} {
		t.Run("from-"+from, func(t *testing.T) {
			t.Parallel()
			network := netns.New(t)
			site, cloud := newDialOutNode(t, network, "site"), newNode(t, network, "cloud")
			behindNAT(network, site.Host, cloud.Host)
			if from == "site" {
				test(t, site, cloud)
			} else {
				test(t, cloud, site)
			}
		})
	}
}

func TestEventsCrossNATAndAreFreed(t *testing.T) {
	bothWaysThroughNAT(t, func(t *testing.T, near, far *node) {
		s := far.subscribe()
		start(t, rig.Broker("grace: 0s")+trigger("photo", s), nil, near, far)
		handOffBothSizes(near, "photo", s)
		testenv.Eventually(t, func() error {
			var held adminapi.States
			if err := near.ask(&held, "states"); err != nil {
				return err
			}
			if waiting := near.metric("databelt_backlog"); len(held.States)+len(held.Unreachable) > 0 || waiting > 0 {
				return fmt.Errorf("%.0f deliveries wait, and the states are %+v", waiting, held)
			}
			return nil
		})
	})
}

func TestNamedStatesCrossNAT(t *testing.T) {
	bothWaysThroughNAT(t, func(t *testing.T, near, far *node) {
		s := far.subscribe()
		homes := fmt.Sprintf("states: kept-near=%s,kept-far=%s", near.Name, far.Name)
		start(t, rig.Broker(homes)+trigger("read", s, "needs: kept-near,kept-far"), nil, near, far)
		// One name crosses when it is read, and the other when it is published. The second versions must replace the first.
		for _, size := range []int{large, small} {
			published := map[string]sent{}
			for _, name := range []string{"kept-near", "kept-far"} {
				published[name] = near.send("publish", payload(size), "statename="+name)
			}
			parts := s.receive(near.send("read", payload(small))).parts
			for name, version := range published {
				if parts[name] != version.digest {
					t.Errorf("%s is not the version of %d bytes: the parts are %v", name, size, parts)
				}
			}
		}
	})
}

func TestAJoinMeetsAcrossNAT(t *testing.T) {
	bothWaysThroughNAT(t, func(t *testing.T, near, far *node) {
		s := far.subscribe()
		start(t, rig.Broker()+rig.Trigger("join", "", s.url, "node: "+far.Name, "join: radar,note,photo"), nil, near, far)
		want := map[string]string{
			"radar": near.send("radar", payload(large), "workflowid=w").digest,
			"note":  near.send("note", payload(small), "workflowid=w").digest,
			"photo": far.send("photo", payload(large), "workflowid=w").digest,
		}
		if got := s.await("the join", func(call) bool { return true }).parts; !maps.Equal(got, want) {
			t.Errorf("the parts are %v, want %v", got, want)
		}
	})
}

func TestAdminCommandsReachAcrossNAT(t *testing.T) {
	bothWaysThroughNAT(t, func(t *testing.T, near, far *node) {
		s := far.subscribe()
		s.refuses.Store(true)
		start(t, rig.Broker()+trigger("photo", s), nil, near, far)
		// The event never leaves far, so near can know of it only by asking.
		event := far.send("photo", payload(large), "workflowid=w")

		var letters adminapi.DeadLetters
		testenv.Eventually(t, func() error {
			if err := near.ask(&letters, "dead-letters", "list"); err != nil {
				return err
			}
			if len(letters.DeadLetters) != 1 || letters.DeadLetters[0].Node != far.Name {
				return fmt.Errorf("the dead letters are %+v", letters)
			}
			return nil
		})
		var held adminapi.States
		if err := near.ask(&held, "states"); err != nil || len(held.States) != 1 || held.States[0].Node != far.Name {
			t.Errorf("the states are %+v, %v", held, err)
		}
		var trace adminapi.Trace
		if err := near.ask(&trace, "trace", "w"); err != nil || !slices.ContainsFunc(trace.Entries, func(e adminapi.Entry) bool { return e.Node == far.Name }) {
			t.Errorf("the trace is %+v, %v", trace, err)
		}

		s.refuses.Store(false)
		var replayed adminapi.Settled
		if err := near.ask(&replayed, "dead-letters", "replay", letters.DeadLetters[0].ID); err != nil || replayed.Count != 1 {
			t.Fatalf("the replay gave %+v, %v", replayed, err)
		}
		s.receive(event)
	})
}
