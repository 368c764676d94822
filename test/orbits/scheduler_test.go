package orbits_test

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func TestReplicasFollowReadings(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink := rig.Subscribe(t, nil)
		c := start(t, rig.Options{
			Nodes: []string{"edge", "near type: satellite, capacity: {power: 100W}", "far type: satellite"},
			Links: []string{link("edge", "near", "80Mbps", ""), link("near", "far", "80Mbps", ""), "from: edge, to: far, latency: 200ms, bandwidth: 80Mbps"},
			Manifests: rig.Broker() + rig.Trigger("detect", "", sink.URL, "power: 30W",
				fmt.Sprintf("replicas: far=%s/far,near=%[1]s/near", sink.URL)),
			Stopped: true,
		})
		heat, power := filepath.Join(t.TempDir(), "temp"), filepath.Join(t.TempDir(), "power1_input")
		report := func(temperature, draw string) {
			must(t, os.WriteFile(heat, []byte(temperature+"\n"), 0o600))
			must(t, os.WriteFile(power, []byte(draw+"\n"), 0o600))
		}
		report("40000", "10W")
		c.Node("near").Flags = []string{"--temperature-file=" + heat, "--power-file=" + power}
		for _, name := range []string{"near", "far", "edge"} {
			c.Node(name).Start()
		}
		settlesOn := func(path string) {
			t.Helper()
			// Until the news has spread, a call may go to a node that then holds it back.
			deadline, streak := time.Now().Add(time.Minute), 0
			for seen := len(sink.Calls()); streak < 5; time.Sleep(200 * time.Millisecond) {
				if time.Now().After(deadline) {
					t.Fatalf("the calls did not settle on %s", path)
				}
				c.Node("edge").Send("frame", []byte("x"))
				for _, call := range sink.Calls()[seen:] {
					if seen, streak = seen+1, streak+1; call.Path != path {
						streak = 0
					}
				}
			}
		}
		settlesOn("/near")
		report("81000", "10W")
		settlesOn("/far")
		report("40C", "10W")
		settlesOn("/near")
		report("40C", "90000000")
		settlesOn("/far")
		report("40C", "10W")
		settlesOn("/near")
		c.Node("near").Kill()
		settlesOn("/far")
	})
}

func TestUnplacedFunctionRunsWhereItFits(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		var running, most atomic.Int32
		sink := rig.Subscribe(t, func(http.ResponseWriter, rig.Call) {
			if now := running.Add(1); now > most.Load() {
				most.Store(now)
			}
			time.Sleep(200 * time.Millisecond)
			running.Add(-1)
		})
		c := start(t, rig.Options{
			Nodes:     []string{"drone capacity: {cpu: 1}", "big capacity: {cpu: 4}"},
			Links:     []string{link("drone", "big", "800Mbps", "")},
			Manifests: rig.Broker() + rig.Trigger("detect", "", sink.URL, "cpu: 2"),
		})
		for i := range 10 {
			c.Node("drone").Send("frame", rig.Payload(uint64(i), 100_000))
		}
		for _, call := range sink.Await(10) {
			if !strings.HasPrefix(call.Attribute("dataref"), c.Node("big").URL) {
				t.Errorf("a call did not come from big: %s", call.Attribute("dataref"))
			}
		}
		if most.Load() > 2 {
			t.Errorf("%d calls of two cores ran at once on four", most.Load())
		}
	})
}

func TestReplicaOutOfReachIsFoundThroughACustodian(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		sink := rig.Subscribe(t, nil)
		c := start(t, rig.Options{
			Nodes: []string{"edge", "sat", "late", "soon"},
			Links: []string{
				link("edge", "sat", "80Mbps", passes(0, 5, 14)),
				link("sat", "soon", "80Mbps", passes(7, 5, 14)), link("sat", "late", "80Mbps", "{opens: "+second(3000)+"}"),
			},
			Manifests: rig.Broker() + rig.Trigger("detect", "", sink.URL, fmt.Sprintf("replicas: late=%s/late,soon=%[1]s/soon", sink.URL)),
		})
		c.Node("edge").Send("frame", []byte("x"))
		if call := sink.Next(); call.Path != "/soon" {
			t.Errorf("the call went to %s", call.Path)
		}
	})
}
