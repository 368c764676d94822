package routing

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

func document(hosts ...string) *routes.Document {
	d := &routes.Document{Brokers: []routes.Broker{{Namespace: "ns", Name: "b"}}}
	for _, host := range hosts {
		d.Topology.Nodes = append(d.Topology.Nodes, placement.Node{Name: host, Address: "http://" + host})
	}
	return d
}

func apply(t *testing.T, r *Router, d *routes.Document) {
	t.Helper()
	if err := r.Apply(d); err != nil {
		t.Fatal(err)
	}
}

func TestARemovedNodeIsGoneAtOnceAndAnUnknownOneAfterAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &Router{Self: "a"}
		expect := func(when string, gone ...string) {
			t.Helper()
			for _, node := range []string{"a", "removed", "new"} {
				if got := r.Gone(node); got != slices.Contains(gone, node) {
					t.Errorf("%s, %s is gone: %t", when, node, got)
				}
			}
		}
		expect("with no routes")
		apply(t, r, document("a", "removed"))
		apply(t, r, document("a"))
		expect("at first", "removed")
		time.Sleep(UnknownNodeTimeout - time.Second)
		expect("just before the timeout", "removed")
		time.Sleep(time.Second)
		expect("at the timeout", "removed", "new")
		r.Expect("removed")
		apply(t, r, document("a", "new"))
		expect("once one has sent work and the other is listed")
	})
}

func TestAJoinTakesOnlyItsTypesAndBadRoutesChangeNothing(t *testing.T) {
	r, d := &Router{Self: "a"}, document()
	d.Triggers = []routes.Trigger{{Namespace: "ns", Name: "t", Broker: "b", Options: routes.Options{Join: []string{"left", "right"}}}}
	apply(t, r, d)
	if r.Apply(&routes.Document{Triggers: d.Triggers}) == nil {
		t.Error("a Trigger with no Broker was taken")
	}
	for eventType, want := range map[string]int{"left": 1, "other": 0} {
		if got := r.Table().Broker("ns/b").Match(event.Attributes{event.Text("type", eventType)}); len(got) != want {
			t.Errorf("%s matches %d Triggers", eventType, len(got))
		}
	}
}
