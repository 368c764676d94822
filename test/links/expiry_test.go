package links

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/test/internal/rig"
)

const (
	frames, frameSize = 10, 200 * kB
	maxAge            = "max-age: 20s"
	// pastAge leaves a node a few seconds to notice.
	pastAge = 25 * time.Second
)

// wantDroppedAtTheirAge is called as soon as the frames have been sent.
func wantDroppedAtTheirAge(t *testing.T, n *rig.Node) {
	t.Helper()
	rig.Sleep(pastAge - 7*time.Second)
	if early := len(n.Notes(activity.Expired)); early > 0 {
		t.Errorf("node %s dropped %d events before their time", n.Name, early)
	}
	rig.Sleep(7 * time.Second)
	if dropped := len(n.Notes(activity.Expired)); dropped != frames {
		t.Errorf("node %s has dropped %d of %d events that are too old", n.Name, dropped, frames)
	}
}

// wantOnlyAFreshFrame sends one in the first pass, which shows that the link could have carried the others.
func wantOnlyAFreshFrame(t *testing.T, w network, s *sink, sender string, p passes) {
	t.Helper()
	sleepUntil(p.opens(0).Add(p.length * 3 / 4))
	crossed := w.bytesOn(p.link)
	t.Logf("%d bytes crossed, and %d old frames were delivered", crossed, len(s.all()))
	if crossed > frameSize/4 || len(s.all()) > 0 {
		t.Error("want no frame to cross")
	}
	s.timeOf(w.Node(sender), "frame", 100)
}

func onePass(from, to string, g gaps) passes {
	return passes{between(from, to, 8*mbps), g, time.Minute, 40 * time.Second, 0, 1}
}

func TestEventsPastMaxAgeAreDroppedWhileTheLinkIsDown(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s, p := newSink(t), onePass("sat", "ground", g)
		w := build(t, rig.Options{Manifests: rig.Broker("grace: 0s") + s.trigger("frame", "ground", maxAge)}, p.inTopology()).launchWith(p)
		sendMany(w.Node("sat"), "frame", frames, frameSize)
		wantDroppedAtTheirAge(t, w.Node("sat"))
		wantOnlyAFreshFrame(t, w, s, "sat", p)
		w.wantNoDeadLetters()
		w.awaitEmpty()
	})
}

func TestEventsPastMaxAgeAreDroppedByTheirCustodian(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		s := newSink(t)
		w, _, far := carried(t, gaps{true, cut}, rig.Broker("grace: 0s")+s.trigger("frame", "c", maxAge))
		sendMany(w.Node("a"), "frame", frames, frameSize)
		wantDroppedAtTheirAge(t, w.Node("b"))
		wantOnlyAFreshFrame(t, w, s, "b", far)
		w.wantNoDeadLetters()
		w.awaitEmpty()
	})
}

func TestEventsPastMaxAgeAreDroppedBehindAHigherClass(t *testing.T) {
	onFakeClock(t, func(t *testing.T) {
		s, l := newSink(t), between("sat", "ground", mbps)
		w := start(t, rig.Broker("grace: 0s")+s.trigger("frame", "ground", maxAge)+s.trigger("scene", "ground", "priority: urgent"), l)
		send(w.Node("sat"), "scene", 0, 40*l.rate)
		rig.Sleep(time.Second)
		sendMany(w.Node("sat"), "frame", frames, frameSize)
		wantDroppedAtTheirAge(t, w.Node("sat"))
		w.awaitEmpty()
		if crossed := w.bytesOn(l) - 40*l.rate; crossed > frameSize || len(s.all()) != 1 {
			t.Errorf("%d bytes crossed beside the scene, and there were %d calls", crossed, len(s.all()))
		}
	})
}

func TestEventsPastMaxAgeAreDroppedWhileEveryWorkerIsBusy(t *testing.T) {
	eachCase(t, map[string]string{"sent to the same node": "b", "handed over": "a"}, func(t *testing.T, sender string) {
		function, open := gated(t)
		w := start(t, rig.Broker("grace: 0s")+rig.Trigger("t", "frame", function.URL, "node: b", maxAge, "concurrency: 1", patient), between("a", "b", 80*mbps))
		w.Node("b").Send("frame", nil)
		function.Await(1)
		sendMany(w.Node(sender), "frame", frames, frameSize)
		wantDroppedAtTheirAge(t, w.Node("b"))
		open()
		w.awaitEmpty()
		if calls := len(function.Calls()); calls != 1 {
			t.Errorf("%d calls, want only the one that was under way", calls)
		}
	})
}

func TestEventsPastTheirExpiryTimeBecomeDeadLettersOnTheSender(t *testing.T) {
	eachCase(t, everyGap, func(t *testing.T, g gaps) {
		s, p := newSink(t), onePass("sat", "ground", g)
		w := build(t, rig.Options{Manifests: rig.Broker() + s.trigger("frame", "ground")}, p.inTopology()).launchWith(p)
		sendMany(w.Node("sat"), "frame", frames, frameSize, "expirytime="+time.Now().Add(20*time.Second).Format(time.RFC3339))
		rig.Sleep(pastAge)
		if dead := len(w.Node("sat").DeadLetters()); dead != frames {
			t.Errorf("the sender has %d dead letters while the link is down, want %d", dead, frames)
		}
		wantOnlyAFreshFrame(t, w, s, "sat", p)
		if dead := len(w.Node("ground").DeadLetters()); dead > 0 {
			t.Errorf("the receiver has %d dead letters", dead)
		}
	})
}
