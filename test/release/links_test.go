package release

import (
	"encoding/json"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/test/internal/rig"
)

func TestLinksNamesTheNodesOfTheRelease(t *testing.T) {
	t.Parallel()
	c := releasedCluster(t, rig.Options{Nodes: []string{"new", "old"}, Links: []string{"from: new, to: old, latency: 1ms, bandwidth: 1Gbps"}, Manifests: rig.Broker()})
	c.Node("new").Program = ""
	startInTurn(c)

	var all adminapi.Links
	must(t, json.Unmarshal(databelt(t, c.Node("new"), "links"), &all))
	if len(all.Links) != 1 || len(all.Unreachable) > 0 || len(all.Gaps) != 1 || !strings.Contains(all.Gaps[0], "node old runs an older release") {
		t.Errorf("%+v", all)
	}

	client, err := adminapi.NewClient(c.Node("old").AdminURL, "", nil)
	must(t, err)
	defer client.Close()
	if _, err := client.Links(t.Context()); err == nil || !strings.Contains(err.Error(), "older release") {
		t.Errorf("asking the release gave %v", err)
	}
}
