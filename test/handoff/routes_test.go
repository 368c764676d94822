package handoff

import (
	"net/http"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/test/internal/rig"
)

// amend changes the routes of one node alone, until the next Reload.
func amend(t *testing.T, n *rig.Node, change func(*routes.Document)) {
	t.Helper()
	document := *n.Inside.Routes()
	document.Version += " amended"
	document.Brokers, document.Triggers = slices.Clone(document.Brokers), slices.Clone(document.Triggers)
	document.Topology.Nodes = slices.Clone(document.Topology.Nodes)
	change(&document)
	if err := n.Inside.Apply(&document); err != nil {
		t.Fatal(err)
	}
}

// pause does to a Trigger what the controller does when its subscriber is not ready.
func pause(t *testing.T, n *rig.Node, trigger string) {
	t.Helper()
	amend(t, n, func(document *routes.Document) {
		named := func(candidate routes.Trigger) bool { return candidate.Name == trigger }
		document.Triggers[slices.IndexFunc(document.Triggers, named)].Paused = "its subscriber is not ready"
	})
}

func removeNode(document *routes.Document, name string) {
	document.Topology.Nodes = slices.DeleteFunc(document.Topology.Nodes, func(n placement.Node) bool { return n.Name == name })
}

func TestAFailingSubscriberIsLoggedOnceAndNotQuoted(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		failing := rig.Subscribe(t, func(w http.ResponseWriter, _ rig.Call) { http.Error(w, "its own words", http.StatusBadGateway) })
		n := rig.Single(t, rig.Options{
			Manifests: rig.Broker() + rig.Trigger("t", "", failing.URL, "delivery: {retry: 3, backoffDelay: PT0.001S}")})
		n.Send("e", nil)
		n.AwaitLog("keeping a dead letter")
		if log := n.Log(); strings.Count(log, "will be retried") != 1 || strings.Count(log, "status 502") != 2 || strings.Contains(log, "its own words") {
			t.Errorf("the log is\n%s", log)
		}
	})
}
