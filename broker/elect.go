package broker

import (
	"cmp"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// election says where a delivery goes from this node.
type election struct {
	// target is the node that calls the subscriber, at url if that is one of several.
	// It is empty while the scheduler has found none.
	target, url string
	// holder is the node that holds the state.
	holder string
	// handoff is how long that should take.
	handoff time.Duration
	reason  string
	// cutOff is set when the links that are up do not lead to the target for long enough.
	cutOff bool
}

// pace says whether an election may take the time to forecast links.
type pace bool

const (
	quickly    pace = false
	thoroughly pace = true
)

func (t *table) hasHost(name string) bool { return slices.Contains(t.hosts, name) }

func (n *node) isUp(name string) bool { return name == n.Name || n.Peers.Up(name) }

// resolve maps a node named in the routes to a host. Without a topology, every name means this node.
func (n *node) resolve(t *table, name string) string {
	if len(t.hosts) == 0 {
		return n.Name
	}
	return name
}

// elect decides where a delivery of size bytes goes, by the links that are up.
// It is quick enough for ingress: whatever needs a forecast is left to the send lane.
func (n *node) elect(t *table, r *route, d *record.Delivery, size int64) election {
	return n.electAt(quickly, t, r, d, size)
}

func (n *node) electAt(p pace, t *table, r *route, d *record.Delivery, size int64) election {
	e := n.electTarget(p, t, r, d, size)
	if e.target == "" {
		e.holder = n.Name
		return e
	}
	e.holder = e.target
	if len(t.hosts) == 0 || e.target == n.Name && (d.State == nil || r.Options.Policy == placement.Successor) {
		return e
	}
	request := placement.Request{
		Policy: placement.Successor, Source: n.Name, Subscriber: e.target, Size: size, SLO: r.Options.SLO,
		Margin: placement.NodeMargin, AtOnce: true,
	}
	if d.State != nil {
		request.Policy, request.Seed = r.Options.Policy, hashOf(d.State.ID)
		request.Last = t.graph.Load().LastNode(r.id)
	}
	snapshot := n.Snapshot()
	decision := snapshot.Compute(request)
	e.cutOff = !decision.Reachable && snapshot.Model().Changes()
	decision = snapshot.Offload(request, decision, n.isUp)
	e.handoff = decision.Handoff
	if d.State != nil {
		e.holder, e.reason = cmp.Or(decision.Node, n.Name), decision.Reason
	}
	return e
}

func (n *node) electTarget(p pace, t *table, r *route, d *record.Delivery, size int64) election {
	options := &r.Options
	// Events that must meet are spread by a hash alone, as every node has to
	// agree on it whatever each can reach.
	meeting := d.Order
	if len(options.Join) > 0 {
		meeting = d.Workflow()
	}
	switch {
	case len(options.Replicas) > 0 && meeting != "":
		replica := highest(options.Replicas, func(replica routes.Replica) uint64 { return hashOf(meeting, replica.Node) })
		return election{target: n.resolve(t, replica.Node), url: replica.URL, reason: "the replica where these events meet"}
	case r.isScheduled() && meeting == "":
		return n.schedule(t, r, d, size, p)
	case options.Node != "":
		return election{target: n.resolve(t, options.Node), reason: "the subscriber's node"}
	case meeting != "" && len(t.hosts) > 1:
		host := highest(t.hosts, func(host string) uint64 { return hashOf(meeting, host) })
		return election{target: host, reason: "the node where these events meet"}
	}
	return election{target: n.Name, reason: "the source, as the subscriber's node is not known"}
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

// assign writes an election into a delivery, and returns the stage that it starts in.
func (n *node) assign(t *table, r *route, d *record.Delivery, e election) stage {
	d.Target, d.URL, d.Routes = e.target, e.url, t.Version
	if d.State != nil {
		d.State.Node = e.holder
	}
	// A small event must not overtake a large one that goes by another holder.
	detour := d.Order != "" && r.Options.Policy != placement.Successor && len(t.hosts) > 1
	if e.target != n.Name || e.holder != n.Name || detour {
		return sendStage
	}
	return r.localStage(d)
}

// stageNow returns the stage of a delivery that has reached its target. If the
// routes have changed since that was elected, it elects again.
func (n *node) stageNow(t *table, r *route, d *record.Delivery) stage {
	if d.Routes != t.Version {
		e := n.elect(t, r, d, d.Size())
		if d.Target, d.URL, d.Routes = e.target, e.url, t.Version; e.target != n.Name {
			return sendStage
		}
	}
	return r.localStage(d)
}

// keepOrder puts a new delivery behind those with its key that are still in the
// stage where they started before the subscriber moved. It moves on as they do.
func (n *node) keepOrder(r *route, d *record.Delivery, start stage) stage {
	switch local := r.localStage(d); {
	case d.Order == "":
	case start == local && n.lane(string(sendStage)+d.Trigger).MayHold(d.Order):
		return sendStage
	case d.Target != n.Name && n.lane(string(local)+d.Trigger).MayHold(d.Order):
		d.Routes = ""
		return local
	}
	return start
}
