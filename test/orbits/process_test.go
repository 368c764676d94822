package orbits_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// The other tests set these in code. This one shows that serve's flags reach them.
func TestProcessesEmulateLinksAndReadTheirSensors(t *testing.T) {
	t.Parallel()
	const latency = 150 * time.Millisecond
	sink := rig.Subscribe(t, nil)
	c := start(t, rig.Options{
		Nodes: []string{"edge", "hot type: satellite", "busy type: satellite, capacity: {power: 100W}", "far type: satellite"},
		Links: []string{link("edge", "hot", "80Mbps", ""), link("edge", "busy", "80Mbps", ""), "from: edge, to: far, bandwidth: 80Mbps, latency: " + latency.String()},
		Manifests: rig.Broker() + rig.Trigger("detect", "", sink.URL, "power: 30W",
			fmt.Sprintf("replicas: far=%s/far,hot=%[1]s/hot,busy=%[1]s/busy", sink.URL)),
		Stopped: true,
	})
	heat, power := filepath.Join(t.TempDir(), "temp"), filepath.Join(t.TempDir(), "power")
	must(t, os.WriteFile(heat, []byte("81C"), 0o600))
	must(t, os.WriteFile(power, []byte("90W"), 0o600))
	c.Node("hot").Flags, c.Node("busy").Flags = []string{"--temperature-file", heat}, []string{"--power-file", power}
	for _, name := range []string{"far", "hot", "busy", "edge"} {
		c.Node(name).Start()
	}
	// Until the readings have spread, an event may go to a node that then holds it back.
	rig.Eventually(t, func() error {
		c.Node("edge").Send("frame", nil, "sent="+time.Now().Format(time.RFC3339Nano))
		time.Sleep(latency)
		if len(sink.Calls()) == 0 {
			return errors.New("no call has come")
		}
		return nil
	})
	call := sink.Next()
	if sent, err := time.Parse(time.RFC3339, call.Attribute("sent")); err != nil || call.Path != "/far" || call.At.Sub(sent) < latency {
		t.Errorf("a call came to %s after %v: %v", call.Path, call.At.Sub(sent), err)
	}
}
