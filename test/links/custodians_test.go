package links

import (
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// carried starts a, b and c, of which b has contacts with a and with c in turns.
func carried(t *testing.T, g gaps, manifests string) (w network, near, far passes) {
	t.Helper()
	near, far = inTurns(between("a", "b", 20*mbps), between("b", "c", 20*mbps), g)
	// The docs ask for a takeover time above the longest gap.
	options := rig.Options{Manifests: manifests, Flags: []string{"--takeover-after=10m"}}
	return build(t, options, near.inTopology(), far.inTopology()).launchWith(near, far), near, far
}

func sendSmallAndLarge(from *rig.Node) {
	send(from, "frame", 0, 100)
	send(from, "frame", 1, mB)
}

// wantCarriedOnce wants both events by the end of a pass, no call again, and nothing left behind.
func wantCarriedOnce(t *testing.T, w network, s *sink, far passes, pass int) {
	t.Helper()
	sleepUntil(far.closes(pass))
	if got := len(s.all()); got != 2 {
		t.Fatalf("%d calls by the end of the custodian's contact with c, want 2", got)
	}
	t.Logf("the last arrived %v into the contact", s.all()[1].done.Sub(far.opens(pass)))
	sleepUntil(far.closes(pass + 3))
	w.awaitEmpty()
	if got := slices.Sorted(slices.Values(numbers(s.all()))); !slices.Equal(got, []int{0, 1}) {
		t.Errorf("the calls were for %v", got)
	}
}

func TestACustodianCarriesEventsBetweenLinksThatAreUpInTurns(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s := newSink(t)
		w, _, far := carried(t, g, rig.Broker("grace: 0s")+s.trigger("frame", "c"))
		sendSmallAndLarge(w.Node("a"))
		wantCarriedOnce(t, w, s, far, 0)
	})
}

func TestACustodianCollectsWhatWasSentWithBothLinksDown(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s := newSink(t)
		w, _, far := carried(t, g, rig.Broker("grace: 0s")+s.trigger("frame", "c"))
		sleepUntil(far.closes(0).Add(time.Second))
		sendSmallAndLarge(w.Node("a"))
		wantCarriedOnce(t, w, s, far, 1)
	})
}

func TestCustodyOutlastsRestarts(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s := newSink(t)
		w, near, far := carried(t, g, rig.Broker("grace: 0s")+s.trigger("frame", "c"))
		sendSmallAndLarge(w.Node("a"))
		sleepUntil(near.closes(0).Add(time.Second))
		for _, n := range w.Nodes {
			n.Kill()
			n.Start()
		}
		wantCarriedOnce(t, w, s, far, 0)
	})
}

func TestACustodianCarriesReplicatedEvents(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s := newSink(t)
		w, _, far := carried(t, g, rig.Broker("grace: 0s", "durability: replicated")+s.trigger("frame", "c"))
		sendSmallAndLarge(w.Node("a"))
		wantCarriedOnce(t, w, s, far, 0)
	})
}
