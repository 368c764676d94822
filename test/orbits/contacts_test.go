// Package orbits_test runs real nodes over emulated links that open and close, on the fake clock.
package orbits_test

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// at returns a time of the contact plan, which starts with the fake clock.
func at(seconds int) time.Time { return rig.Epoch.Add(time.Duration(seconds) * time.Second) }

func second(n int) string { return at(n).Format(time.RFC3339) }

func link(from, to, bandwidth, windows string) string {
	spec := fmt.Sprintf("from: %s, to: %s, latency: 5ms, bandwidth: %s", from, to, bandwidth)
	if windows != "" {
		spec += ", windows: [" + windows + "]"
	}
	return spec
}

// passes repeats a window.
func passes(first, length, period int) string {
	var windows []string
	for opens := first; opens < 120; opens += period {
		windows = append(windows, fmt.Sprintf("{opens: %s, closes: %s}", second(opens), second(opens+length)))
	}
	return strings.Join(windows, ", ")
}

func start(t *testing.T, options rig.Options) *rig.Cluster {
	options.Flags = append(options.Flags, "--emulate-links")
	return rig.Start(t, options)
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func during(call rig.Call, opens, closes int) bool {
	return !call.At.Before(at(opens)) && call.At.Before(at(closes))
}

func wantData(t *testing.T, call rig.Call, want []byte) {
	t.Helper()
	if got, err := call.Data(); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d of %d bytes, error %v", len(got), len(want), err)
	}
}

func TestWorkflowOutlastsAClosedGroundLink(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		frames, found := rig.Payload(1, 1<<20), rig.Payload(2, 1<<20)
		closed := make(chan struct{})
		detect := rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
			wantData(t, call, frames)
			select {
			case <-closed:
				rig.Reply(w, "found", found)
			case <-call.Ended:
			}
		})
		alarm := rig.Subscribe(t, nil)
		c := start(t, rig.Options{
			Nodes: []string{"ground", "sat type: satellite"},
			Links: []string{link("ground", "sat", "80Mbps", "{closes: "+second(10)+"}, {opens: "+second(600)+"}")},
			Manifests: rig.Broker("grace: 0s") + rig.Trigger("detect", "frames", detect.URL, "node: sat") +
				rig.Trigger("alarm", "found", alarm.URL, "node: ground", "delivery: {retry: 0}"),
		})
		c.Node("ground").Send("frames", frames)
		detect.Await(1)
		rig.Sleep(time.Until(at(12)))
		close(closed)

		rig.SetPatience(t, time.Hour)
		if call := alarm.Next(); !during(call, 600, 605) {
			t.Errorf("the reply came down %v after the link opened", call.At.Sub(at(600)))
		} else if call.Attribute("statedigest") != rig.Digest(found) {
			t.Error("another state came down")
		}
		c.AwaitEmpty()
		if len(detect.Calls()) != 1 || len(alarm.Calls()) != 1 {
			t.Errorf("%d and %d calls, want one each", len(detect.Calls()), len(alarm.Calls()))
		}
	})
}

func TestStateCrossesInPiecesWhenNoPassIsLongEnough(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink, sixSeconds := rig.Subscribe(t, nil), rig.Payload(3, 3_000_000)
		c := start(t, rig.Options{
			Nodes:     []string{"ground", "sat"},
			Links:     []string{link("ground", "sat", "4Mbps", passes(0, 5, 7))},
			Manifests: rig.Broker() + rig.Trigger("sink", "", sink.URL, "node: ground", "delivery: {retry: 0}"),
		})
		c.Node("sat").Send("scene", sixSeconds)
		call := sink.Next()
		if wantData(t, call, sixSeconds); !during(call, 7, 12) {
			t.Errorf("the state was down after %v, not in the second pass", call.At.Sub(at(0)))
		}
	})
}

func TestCustodianCarriesWhatHasNoEndToEndPath(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink, scene := rig.Subscribe(t, nil), rig.Payload(4, 1<<20)
		c := start(t, rig.Options{
			Nodes:     []string{"edge", "sat type: satellite", "cloud"},
			Links:     []string{link("edge", "sat", "80Mbps", passes(0, 5, 14)), link("sat", "cloud", "80Mbps", passes(7, 5, 14))},
			Manifests: rig.Broker() + rig.Trigger("sink", "", sink.URL, "node: cloud", "delivery: {retry: 0}"),
		})
		c.Node("edge").Send("large", scene)
		c.Node("edge").Send("small", []byte("note"))
		// Custody must outlast a crash.
		rig.Sleep(time.Until(at(5)))
		c.Node("sat").Kill()
		c.Node("sat").Start()

		for _, call := range sink.Await(2) {
			if call.Attribute("type") == "small" {
				wantData(t, call, []byte("note"))
			} else if wantData(t, call, scene); !strings.HasPrefix(call.Attribute("dataref"), c.Node("cloud").URL) {
				t.Errorf("the call did not come from cloud: %s", call.Attribute("dataref"))
			}
			if !during(call, 7, 12) {
				t.Errorf("a call came after %v, not in the satellite's first pass over the cloud", call.At.Sub(at(0)))
			}
		}
	})
}

func TestDeliveryGoesRoundACustodianThatIsDown(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink := rig.Subscribe(t, nil)
		c := start(t, rig.Options{
			Nodes: []string{"edge", "first", "second", "cloud"},
			Links: []string{
				link("edge", "first", "80Mbps", "{closes: "+second(3000)+"}"), link("first", "cloud", "80Mbps", "{opens: "+second(3010)+"}"),
				link("edge", "second", "80Mbps", "{closes: "+second(3000)+"}"), link("second", "cloud", "80Mbps", "{opens: "+second(3020)+"}"),
			},
			Manifests: rig.Broker() + rig.Trigger("sink", "", sink.URL, "node: cloud"),
		})
		c.Node("first").Kill()
		c.Node("edge").Send("note", []byte("note"))
		c.Node("second").AwaitLog("it leaves for cloud at")
	})
}

func TestWaitingStateLeavesItsHolderInTime(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		gone := make(chan struct{})
		sink := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			select {
			case <-gone:
			case <-call.Ended:
			}
		})
		c := start(t, rig.Options{
			Nodes:     []string{"cloud type: cloud", "sat"},
			Links:     []string{link("cloud", "sat", "80Mbps", "{closes: "+second(10)+"}")},
			Manifests: rig.Broker() + rig.Trigger("sink", "", sink.URL, "node: sat", "policy: central", "concurrency: 1"),
		})
		waiting := rig.Payload(5, 1<<20)
		c.Node("cloud").Send("blocker", nil)
		sink.Next()
		c.Node("cloud").Send("scene", waiting)
		rig.Sleep(time.Until(at(12)))
		close(gone)

		call := sink.Next()
		if wantData(t, call, waiting); !strings.Contains(call.Attribute("statekey"), ":cloud:") {
			t.Errorf("the state was not held on cloud: %s", call.Attribute("statekey"))
		}
	})
}
