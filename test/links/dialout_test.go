package links

import (
	"bytes"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

var uplinks = []link{between("site", "cloud", 20*mbps), between("farm", "cloud", 20*mbps)}

// behindNAT starts two nodes with no address, which can dial only the cloud.
func behindNAT(t *testing.T, manifests string) network {
	t.Helper()
	return build(t, rig.Options{Nodes: sites, Manifests: manifests}, uplinks...).launch()
}

var sites = []string{"site dialOut: true", "farm dialOut: true", "cloud type: cloud"}

type ends struct{ from, to string }

var everyWay = map[string]ends{
	"to the cloud": {"site", "cloud"}, "from the cloud": {"cloud", "site"}, "between two sites": {"site", "farm"},
}

func TestEventsReachAndLeaveADialOutNode(t *testing.T) {
	eachCase(t, everyWay, func(t *testing.T, e ends) {
		const size = 10 * mB
		s := newSink(t)
		w := behindNAT(t, rig.Broker("grace: 0s")+s.trigger("frame", e.to))
		small, large := s.timeOf(w.Node(e.from), "frame", 100), s.timeOf(w.Node(e.from), "frame", size)
		t.Logf("%v for a small event, and %v for a large one", small, large)
		if wire := uplinks[0].wireTime(size); small > time.Second || large > wire*115/100 {
			t.Errorf("want at most 1s, and 1.15 times %v", wire)
		}
		w.awaitEmpty()
	})
}

func TestDialOutNodesNeedNoDeclaredLinks(t *testing.T) {
	eachCase(t, everyWay, func(t *testing.T, e ends) {
		s := newSink(t)
		w := build(t, rig.Options{Nodes: sites, Manifests: rig.Broker("grace: 0s") + s.trigger("frame", e.to)})
		w.open(uplinks...)
		w.launch()
		t.Log(s.timeOf(w.Node(e.from), "frame", mB))
		w.awaitEmpty()
	})
}

func TestNamedStatesReachAndLeaveADialOutNode(t *testing.T) {
	eachCase(t, everyWay, func(t *testing.T, e ends) {
		function := rig.Subscribe(t, nil)
		w := behindNAT(t, rig.Broker("states: model="+e.from)+rig.Trigger("detect", "frame", function.URL, "node: "+e.to, "needs: model"))
		for version, publisher := range []string{e.from, e.to} {
			model := rig.Payload(uint64(version), mB)
			w.Node(publisher).Send("publish", model, "statename=model")
			w.Node(e.to).Send("frame", nil)
			wantModel(t, function, model)
		}
	})
}

func TestAJoinGathersPartsFromDialOutNodes(t *testing.T) {
	eachCase(t, map[string]string{"on the cloud": "cloud", "on a site": "site"}, func(t *testing.T, where string) {
		function, open := gated(t)
		w := behindNAT(t, rig.Broker("grace: 0s")+rig.Trigger("merge", "", function.URL, "node: "+where, "join: site,farm,cloud"))
		for i, n := range w.Nodes {
			n.Send(n.Name, rig.Payload(uint64(i), 200*kB), "workflowid=one")
		}
		parts, err := function.Next().Group()
		for i, n := range w.Nodes {
			if !bytes.Equal(parts[n.Name].Data, rig.Payload(uint64(i), 200*kB)) {
				t.Errorf("the part from %s has %d wrong bytes: %v", n.Name, len(parts[n.Name].Data), err)
			}
		}
		open()
		w.awaitEmpty()
	})
}

// The site has nothing to send, so nothing but its own watch on the session makes it dial again.
func TestAnIdleDialOutNodeCanBeReachedAgainAfterAnOutage(t *testing.T) {
	flicker := func(outage memnet.Condition) func(network) {
		return func(w network) {
			w.set(uplinks[0], outage)
			rig.Sleep(time.Second)
			w.open(uplinks[0])
		}
	}
	eachCase(t, map[string]func(network){
		"a reset":                     flicker(cut),
		"the NAT forgets the session": flicker(blackHole),
		"the cloud restarts":          func(w network) { w.Node("cloud").Kill(); w.Node("cloud").Start() },
	}, func(t *testing.T, outage func(network)) {
		s := newSink(t)
		w := behindNAT(t, rig.Broker()+s.trigger("command", "site"))
		rig.Sleep(10 * time.Minute)
		outage(w)
		took := s.timeOf(w.Node("cloud"), "command", 100)
		if t.Log(took); took > time.Minute {
			t.Error("want at most a minute")
		}
	})
}
