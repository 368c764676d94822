package extender

import (
	"testing"
	"time"

	"databelt.dev/databelt/adapters/kubernetes/internal/admit"
	"databelt.dev/databelt/adapters/kubernetes/internal/locate"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

func TestRadiusCountsOnlyFromAKnownPredecessor(t *testing.T) {
	model, err := placement.Prepare(placement.Topology{Nodes: []placement.Node{
		{Name: "north", Position: &placement.Position{Lat: 60}}, {Name: "south", Position: &placement.Position{Lat: -60}},
	}})
	if err != nil {
		t.Fatal(err)
	}
	for name, c := range map[string]struct {
		first   routes.Options
		refused bool
	}{
		"on one machine": {routes.Options{Node: "north"}, true},
		"on both":        {routes.Options{Replicas: []routes.Replica{{Node: "north"}, {Node: "south"}}}, false},
		"scaled to zero": {routes.Options{}, false},
	} {
		c.first.Emits = []string{"found"}
		second := routes.Trigger{Namespace: "ns", Name: "second", Broker: "main", Options: routes.Options{RadiusKm: 100, Needs: []string{"map"}}}
		pods := admit.Workload{Namespace: "ns", Selector: map[string]string{"app": "second"}}
		plan := &admit.Plan{
			Document: &routes.Document{
				Brokers:  []routes.Broker{{Namespace: "ns", Name: "main", Homes: map[string]string{"map": "north"}}},
				Triggers: []routes.Trigger{{Namespace: "ns", Name: "first", Broker: "main", Options: c.first}, second},
			},
			Subscribers: []admit.Subscriber{{Workload: pods, Function: second.Options.Function(second.ID())}},
		}
		all, err := NewAdviser(plan, model, locate.Hosts{"north": true, "south": true}).advise("ns", pods.Selector, []string{"north", "south"}, time.Now())
		if err != nil || all["north"].refusal != "" || (all["south"].refusal != "") != c.refused {
			t.Errorf("with the step before %s: got %+v, %v", name, all, err)
		}
	}
}
