package handoff

import (
	"slices"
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
