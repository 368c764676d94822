package simulation

import (
	"maps"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

var (
	// Order holds only on one node, so the subscriber of `ordered` stays where it is.
	movable  = []string{"note", "relay", "keep", "second", "pass", "archive", "north", "south", "join", "tally", "count", "audit", "reject"}
	pausable = append([]string{"ordered", "first"}, movable...)
	policies = []placement.Policy{placement.Successor, placement.Path, placement.Random, placement.Central}
)

func edited(old *routes.Document, edit func(*routes.Document)) *routes.Document {
	next := *old
	next.Triggers, next.Brokers = slices.Clone(old.Triggers), slices.Clone(old.Brokers)
	next.Brokers[0].Homes = maps.Clone(old.Brokers[0].Homes)
	// Seal sorts these in place, while nodes read the old ones.
	next.Topology.Nodes, next.Topology.Links = slices.Clone(old.Topology.Nodes), slices.Clone(old.Topology.Links)
	edit(&next)
	knative.Seal(&next)
	return &next
}

func trigger(d *routes.Document, name string) *routes.Trigger {
	return &d.Triggers[slices.IndexFunc(d.Triggers, func(t routes.Trigger) bool { return t.Name == name })]
}

func deleteExtra(d *routes.Document) {
	d.Triggers = slices.DeleteFunc(d.Triggers, func(t routes.Trigger) bool { return t.Name == "extra" })
}

func (r *run) setFirstManifest(base *routes.Document) {
	random := r.plan.random
	r.document = edited(base, func(d *routes.Document) {
		d.Brokers[0].Options.Grace = r.plan.grace
		for i := range d.Triggers {
			d.Triggers[i].Options.Grace = r.plan.grace
		}
		for range 4 {
			trigger(d, pick(random, pausable)).Options.Policy = pick(random, policies)
			trigger(d, pick(random, pausable)).Options.Concurrency = 1 + random.IntN(8)
			// `second` starts beside `first`, so that every seed fuses.
			if name := pick(random, movable); name != "second" {
				trigger(d, name).Options.Node = pick(random, nodeNames)
			}
		}
		r.plan.layout.edit(d)
		r.extra = *trigger(d, "extra")
		for _, t := range d.Triggers {
			r.firstNodes[t.ID()] = t.Options.Node
		}
		deleteExtra(d)
	})
}

// change edits the manifest, and returns once every node has the edit. Each gets it after its own lag.
func (r *run) change(f *fault, edit func(*routes.Document)) {
	r.mu.Lock()
	r.document, r.edition = edited(r.document, edit), r.edition+1
	document, edition := r.document, r.edition
	r.mu.Unlock()
	var arrivals sync.WaitGroup
	for i, name := range nodeNames {
		arrivals.Go(func() {
			time.Sleep(f.lags[i])
			h := r.hosts[name]
			r.mu.Lock()
			if edition > h.edition {
				h.document, h.edition = document, edition
			}
			r.mu.Unlock()
			defer h.lock()()
			h.apply()
		})
	}
	arrivals.Wait()
}

func (r *run) moveSubscriber(f *fault) {
	name := movable[f.choice%len(movable)]
	r.noteFault("Trigger %s moves to node %s", name, f.node)
	r.change(f, func(d *routes.Document) { trigger(d, name).Options.Node = f.node })
}

func (r *run) changePolicy(f *fault) {
	name, policy := pausable[f.choice%len(pausable)], policies[f.choice/len(pausable)%len(policies)]
	r.noteFault("Trigger %s gets policy %v", name, policy)
	r.change(f, func(d *routes.Document) { trigger(d, name).Options.Policy = policy })
}

func (r *run) pauseTrigger(f *fault) {
	name := pausable[f.choice%len(pausable)]
	r.noteFault("Trigger %s is paused", name)
	r.change(f, func(d *routes.Document) { trigger(d, name).Paused = "its subscriber is not ready" })
	time.Sleep(f.lasts)
	if r.hasWork(name) {
		r.counts.add(pausedWithWork, 1)
	}
	r.change(f, func(d *routes.Document) { trigger(d, name).Paused = "" })
}

func (r *run) hasWork(step string) bool {
	for _, h := range r.hosts {
		if slices.ContainsFunc(deliveriesIn(h.store.Contents()), func(d held) bool { return d.step() == step }) {
			return true
		}
	}
	return false
}

func (r *run) addAndDeleteTrigger(f *fault) {
	r.change(f, func(d *routes.Document) { d.Triggers = append(d.Triggers, r.extra) })
	time.Sleep(f.lasts)
	r.change(f, deleteExtra)
}

func (r *run) moveHome(f *fault) {
	r.change(f, func(d *routes.Document) {
		// Only a replicated name can move while it is being updated.
		for root, home := range d.Brokers[0].Homes {
			switch {
			case root != f.idleRoot && !r.plan.layout.replicatedNames:
			case home == f.node:
				d.Brokers[0].Homes[root] = f.other
			default:
				d.Brokers[0].Homes[root] = f.node
			}
		}
	})
}

func (r *run) homeOf(name string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	home, _ := r.document.Brokers[0].Home(name)
	return home
}
