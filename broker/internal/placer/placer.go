// Package placer picks the node that makes each delivery and the node that holds
// its state. The rules are in package placement; this gives them what the node knows.
package placer

import (
	"cmp"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// Placer is safe for concurrent use.
type Placer struct {
	Self   string
	Peers  peering.Network
	Queues *link.Queues
	Lanes  *lane.Set
	Report *report.Reporter
	// Snapshot and Readings are as in dataplane.Config.
	Snapshot func() *placement.Snapshot
	Readings func() dataplane.Readings

	forecasts forecasts
	load      load
}

// Election says where a delivery goes from this node.
type Election struct {
	// Target is the node that calls the subscriber. It is empty while the scheduler has found none.
	Target string
	// Holder is the node that holds the state.
	Holder string
	// Handoff is how long that should take.
	Handoff time.Duration
	Reason  string

	// url is the subscriber's, if it has several.
	url string
	// cutOff is set when the links that are up do not lead to the target for long enough.
	cutOff bool
}

func (p *Placer) isUp(name string) bool { return name == p.Self || p.Peers.Up(name) }

// Elect decides where a delivery of size bytes goes, by the links that are up.
// It is quick enough for ingress: whatever needs a forecast is left to Depart.
func (p *Placer) Elect(r *routing.Route, d *record.Delivery, size int64) Election {
	return p.elect(r, d, size, false)
}

// Depart elects again for a delivery that is about to be sent, and returns the node
// that takes it now: its target, or a custodian on the way there.
func (p *Placer) Depart(r *routing.Route, d *record.Delivery) (e Election, next string, err error) {
	switch e = p.elect(r, d, d.Size(), true); {
	case e.Target == "":
		return e, "", lane.Wait{For: lane.LinkPrefix, Reason: "no replica can take it: " + e.Reason}
	case e.cutOff:
		e.Holder, err = p.nextStop(r.Table, e.Target, d.Size(), d.Order != "")
		return e, e.Holder, err
	case !p.isUp(e.Target):
		// As in nextStop, an ordered delivery takes no custodian.
		if e.Holder = p.Peers.Custodian(e.Target); e.Holder == "" || d.Order != "" {
			return e, "", &peering.UnreachableError{Node: e.Target}
		}
		return e, e.Holder, nil
	}
	return e, e.Target, nil
}

func (p *Placer) elect(r *routing.Route, d *record.Delivery, size int64, lookAhead bool) Election {
	e := p.electTarget(r, d, size, lookAhead)
	e.Holder = cmp.Or(e.Target, p.Self)
	if e.Target == "" || len(r.Table.Hosts) == 0 || e.Target == p.Self && (d.State == nil || r.Options.Policy == placement.Successor) {
		return e
	}
	request := placement.Request{
		Policy: placement.Successor, Source: p.Self, Subscriber: e.Target, Size: size, SLO: r.Options.SLO,
		Margin: placement.NodeMargin, AtOnce: true,
	}
	if d.State != nil {
		request.Policy, request.Seed, request.Last = r.Options.Policy, record.Hash(d.State.ID), r.Table.Graph().LastNode(r.ID)
	}
	snapshot := p.Snapshot()
	decision := snapshot.Compute(request)
	e.cutOff = !decision.Reachable && snapshot.Model().Changes()
	decision = snapshot.Offload(request, decision, p.isUp)
	if e.Handoff = decision.Handoff; d.State != nil {
		e.Holder, e.Reason = cmp.Or(decision.Node, p.Self), decision.Reason
	}
	return e
}

// Target returns the node that should make a delivery.
func (p *Placer) Target(r *routing.Route, d *record.Delivery) string {
	return p.electTarget(r, d, 0, false).Target
}

func (p *Placer) electTarget(r *routing.Route, d *record.Delivery, size int64, lookAhead bool) Election {
	t, options := r.Table, &r.Options
	// Events that must meet are spread by a hash alone, as every node has to
	// agree on it whatever each can reach.
	meeting := d.Order
	if len(options.Join) > 0 {
		meeting = d.Workflow()
	}
	switch {
	case len(options.Replicas) > 0 && meeting != "":
		chosen := highest(options.Replicas, func(each routes.Replica) uint64 { return record.Hash(meeting, each.Node) })
		return Election{Target: t.Resolve(chosen.Node), url: chosen.URL, Reason: "the replica where these events meet"}
	case r.IsScheduled() && meeting == "":
		return p.schedule(r, d, size, lookAhead)
	case options.Node != "":
		return Election{Target: t.Resolve(options.Node), Reason: "the subscriber's node"}
	case meeting != "" && len(t.Hosts) > 1:
		host := highest(t.Hosts, func(host string) uint64 { return record.Hash(meeting, host) })
		return Election{Target: host, Reason: "the node where these events meet"}
	}
	return Election{Target: p.Self, Reason: "the source, as the subscriber's node is not known"}
}

// highest is rendezvous hashing: a change of the candidates moves only the keys
// of those that came or went.
func highest[T any](candidates []T, score func(T) uint64) T {
	best, top := candidates[0], score(candidates[0])
	for _, candidate := range candidates[1:] {
		if s := score(candidate); s > top {
			best, top = candidate, s
		}
	}
	return best
}

// Assign writes an election into a delivery.
func (e Election) Assign(r *routing.Route, d *record.Delivery) {
	if d.Target, d.URL, d.Routes = e.Target, e.url, r.Table.Version; d.State != nil {
		d.State.Node = e.Holder
	}
}

// FirstStage returns the stage in which a new delivery starts, once it is assigned.
func (p *Placer) FirstStage(r *routing.Route, d *record.Delivery, e Election) record.Stage {
	local := r.LocalStage(d)
	isLocal := e.Target == p.Self && e.Holder == p.Self
	if d.Order != "" {
		// It goes behind those with its key that started elsewhere before the subscriber moved.
		if e.Target != p.Self && p.Lanes.Get(local.Lane(r.ID)).MayHold(d.Order) {
			d.Routes = ""
			return local
		}
		// Nor may a small event overtake a large one that goes by another holder.
		detour := r.Options.Policy != placement.Successor && len(r.Table.Hosts) > 1
		isLocal = isLocal && !detour && !p.Lanes.Get(record.SendStage.Lane(r.ID)).MayHold(d.Order)
	}
	if isLocal {
		return local
	}
	return record.SendStage
}

// StageNow returns the stage of a delivery that has reached its target. If the
// routes have changed since that was elected, it elects again.
func (p *Placer) StageNow(r *routing.Route, d *record.Delivery) record.Stage {
	if d.Routes != r.Table.Version {
		e := p.electTarget(r, d, d.Size(), false)
		if d.Target, d.URL, d.Routes = e.Target, e.url, r.Table.Version; e.Target != p.Self {
			return record.SendStage
		}
	}
	return r.LocalStage(d)
}
