package placement

import (
	"math/rand/v2"
	"time"
)

// NodeMargin is the Margin of a running node's elections. It covers the age of
// its snapshot, and the hand-over that follows a transfer.
const NodeMargin = 2 * time.Second

// Request asks where a state should be held.
type Request struct {
	// Policy defaults to Successor.
	Policy Policy
	// Source is the node that has the state.
	Source string
	// Subscriber is the node that will read it, or "" if that is unknown.
	Subscriber string
	// Last is the workflow's last node, or "" if it has no single end.
	Last string
	// Size is in bytes.
	Size int64
	// SLO is the handoff time to meet, or 0 for none.
	SLO time.Duration
	// Seed decides the choice of Random.
	Seed uint64
	// Margin is how long links must outlast a transfer. It covers the age of the
	// snapshot and other traffic on the links.
	Margin time.Duration
	// AtOnce considers only the links that are up. A forecast of the others can take seconds.
	AtOnce bool
	// Avoid names nodes that are not to be custodians.
	Avoid []string
}

// Decision is the outcome of an election.
type Decision struct {
	// Node holds the state.
	Node string
	// Path leads from the source to Node, both included.
	Path []string
	// Handoff runs from the producer's first byte to the consumer's last: the
	// state is stored on Node, then read from there. It includes any wait for
	// links to open, and is 0 if no way to the subscriber is known.
	Handoff time.Duration
	// MeetsSLO is false when no way to the subscriber is known, even with no SLO.
	MeetsSLO bool
	// Reachable says whether the subscriber can get the state now.
	Reachable bool
	// Leave and Arrive are set when the subscriber is out of reach now, but not
	// for good. Node is then the next custodian: the state sets out for it at
	// Leave, is elected again there, and reaches the subscriber at Arrive.
	Leave, Arrive time.Time
	// Reason is for people; its wording may change.
	Reason string
}

// election is a request whose nodes have been looked up.
type election struct {
	*Snapshot
	request Request
	source  int32
	// reader is the subscriber's node, or -1 if that is unknown.
	reader int32
}

// Compute elects the node that holds a state.
func (s *Snapshot) Compute(request Request) Decision {
	e, known := s.open(request)
	if !known {
		return outsideTopology(request)
	}
	d := e.byPolicy()
	if !d.Reachable {
		return e.onceLinksOpen(d)
	}
	return d
}

func (e *election) byPolicy() Decision {
	switch e.request.Policy {
	case Path:
		return e.alongPath()
	case Random:
		return e.atRandom()
	case Central:
		return e.inCloud()
	default:
		return e.atSuccessor()
	}
}

// Offload confirms an election against the nodes that are up. If the elected
// node is down, the state stays at the source. A nil up counts every node as up.
func (s *Snapshot) Offload(request Request, elected Decision, up func(node string) bool) Decision {
	isUp := func(node string) bool { return up == nil || node == "" || node == request.Source || up(node) }
	if !isUp(elected.Node) {
		if e, known := s.open(request); known {
			elected = e.stay("the elected node is down")
		} else {
			elected = outsideTopology(request)
		}
	}
	// A subscriber that waits for links to open looks down too, so that plan stands.
	if elected.Reachable && !isUp(request.Subscriber) {
		elected.Reachable, elected.MeetsSLO, elected.Handoff = false, false, 0
		elected.Reason = "the subscriber's node is down"
	}
	return elected
}

func (s *Snapshot) open(request Request) (election, bool) {
	request.Margin = bounded(request.Margin)
	e := election{Snapshot: s, request: request, reader: -1}
	var known bool
	if e.source, known = s.model.index[request.Source]; known && request.Subscriber != "" {
		e.reader, known = s.model.index[request.Subscriber]
	}
	return e, known
}

func outsideTopology(request Request) Decision {
	d := Decision{Node: request.Source, Path: []string{request.Source}}
	if request.Subscriber == "" || request.Subscriber == request.Source {
		d.Reachable, d.MeetsSLO, d.Reason = true, true, "the source is the only node known"
	} else {
		d.Reason = "the source or the subscriber's node is not in the topology"
	}
	return d
}

// hold stores the state at the end of a way, and has the subscriber read it from there.
func (e *election) hold(store way, reason string) Decision {
	d := Decision{Node: e.model.nodes[store.to].Name, Path: e.path(store), Handoff: store.time, Reason: reason}
	if e.reader >= 0 {
		read := e.lasting(store.to, e.reader, e.request.Size, store.time+e.request.Margin)
		if !read.found() {
			d.Handoff, d.Reason = 0, "no route to the subscriber's node is up for long enough"
			return d
		}
		d.Handoff += read.time
	}
	d.Reachable = true
	d.MeetsSLO = e.request.SLO <= 0 || d.Handoff <= e.request.SLO
	return d
}

func (e *election) stay(reason string) Decision {
	return e.hold(way{from: e.source, to: e.source}, reason)
}

// holdOrStay keeps a state from going where its subscriber cannot follow.
func (e *election) holdOrStay(store way, reason string) Decision {
	if store.found() {
		if d := e.hold(store, reason); d.Reachable {
			return d
		}
	}
	return e.stay("no lasting route leads through the policy's choice")
}

func (e *election) toward(node int32) way {
	return e.lasting(e.source, node, e.request.Size, e.request.Margin)
}

// upTo cuts a way short at one of its nodes.
func (e *election) upTo(w way, node int32) way {
	w.to, w.time = node, w.tree[node].latency+sendTime(e.request.Size, w.tree[node].narrowest)
	return w
}

func (e *election) atSuccessor() Decision {
	if e.reader < 0 {
		return e.stay("the subscriber's node is unknown")
	}
	w := e.toward(e.reader)
	if w.found() && e.model.holds[e.reader] {
		return e.hold(w, "the subscriber runs there")
	}
	// Stopping part of the way would send the bytes twice, which is never faster.
	return e.stay("the subscriber's node only relays, so it cannot hold a state")
}

func (e *election) alongPath() Decision {
	last, known := e.model.index[e.request.Last]
	if !known {
		last = e.reader
	}
	if last < 0 {
		return e.stay("the workflow's last node is unknown")
	}
	const reason = "it is the farthest node toward the workflow's end that the SLO allows"
	w := e.fastest(e.source, last, 0)
	switch {
	case !w.found():
		return e.stay("there is no route to the workflow's last node")
	case w.tree == nil && e.model.holds[last]:
		return e.holdOrStay(w, reason)
	}
	for n := last; w.tree != nil && n != e.source; n = w.tree[n].parent {
		store := e.upTo(w, n)
		withinSLO := e.request.SLO <= 0 || store.time+w.tree[n].latency <= e.request.SLO
		if !withinSLO || !e.model.holds[n] || !e.wayLasts(store, store.time+e.request.Margin) {
			continue
		}
		if d := e.hold(store, reason); d.Reachable {
			return d
		}
	}
	return e.stay("no node toward the workflow's end is within the SLO")
}

func (e *election) atRandom() Decision {
	var reachable []int32
	if e.model.mesh {
		reachable = e.model.holders
	} else {
		t := e.tree(e.source, 0)
		for _, n := range e.model.holders {
			if t[n].latency != never {
				reachable = append(reachable, n)
			}
		}
	}
	if len(reachable) == 0 {
		return e.stay("no other node is in reach")
	}
	draw := rand.NewPCG(e.request.Seed, 0x9e3779b97f4a7c15).Uint64()
	return e.holdOrStay(e.toward(reachable[draw%uint64(len(reachable))]), "it was drawn at random")
}

func (e *election) inCloud() Decision {
	nearest := way{time: never}
	for _, cloud := range e.model.clouds {
		if w := e.toward(cloud); w.time < nearest.time {
			nearest = w
		}
	}
	if !nearest.found() {
		return e.stay("no cloud node is in reach")
	}
	return e.holdOrStay(nearest, "it is the nearest cloud node")
}
