package router

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/timers"
)

// A search for a way ends after longSearch while a link has yet to answer for the first
// time, and else after shortSearch. That is enough to dial again over any link on Earth.
const shortSearch, longSearch = 2 * time.Second, 15 * time.Second

var errNotListed = errors.New("the topology has no address for it")

// destination is a node that this one has had a use for. It needs the Router's lock.
type destination struct {
	name    string
	used    time.Time
	version int
	// routes are whole. With none, legacy says that the node can be called by protocol 1.
	routes []route.Route
	legacy bool
	// hops are those that its routes use or wait for, and gaps the ones of them that are not up.
	hops      [][2]string
	gaps      []route.Hop
	undecided bool
	custodian string

	// down is why the node counts as out of reach. Only a failure sets it, so that
	// a peer which restarted while it was not needed is simply dialled again.
	down      error
	downSince time.Time
	// search is set while callers wait for a way.
	search *search
}

type search struct {
	began time.Time
	// tries has the attempt that each of this node's links was asked for.
	tries map[*session.Link]int64
}

func (d *destination) usable() bool { return len(d.routes) > 0 || d.legacy }

// update works out a destination's routes, if anything has changed since it last did.
func (r *Router) update(d *destination) {
	version, _ := r.catchUp()
	if d.version == version {
		return
	}
	leaving := r.graph.Toward(r.Node, d.name)
	consulted := map[[2]string]bool{}
	found := route.Explore(r.Node, d.name, leaving, func(h *route.Hop) bool {
		c := r.hop(h)
		if c != unknown && h.From != r.Node {
			consulted[[2]string{h.From, h.To}] = true
		}
		return c == up
	})
	d.version, d.routes, d.hops, d.gaps, d.undecided = version, found.Whole, nil, nil, false
	for _, each := range slices.Concat(found.Whole, found.Blocked) {
		for i := range each {
			r.track(d, each[:i+1])
		}
	}
	// A hop that loses by its report stays watched. By its declared figures it might win again.
	d.hops = slices.AppendSeq(d.hops, maps.Keys(consulted))
	var stops []string
	for _, blocked := range found.Blocked {
		gap := blocked[len(blocked)-1]
		c := r.hop(&gap)
		if d.gaps, d.undecided = append(d.gaps, gap), d.undecided || c == unknown; c != unknown && gap.From != r.Node {
			stops = append(stops, gap.From)
		}
	}
	// The last resort is the node's own address, or a session that it has opened.
	direct := route.Route{{From: r.Node, To: d.name}}
	if len(d.routes) == 0 && !d.undecided && !slices.Contains(d.hops, [2]string{r.Node, d.name}) {
		r.track(d, direct)
		d.gaps = append(d.gaps, direct[0])
	}
	c := r.ownHop(&direct[0])
	if d.legacy = c == legacy; len(d.routes) == 0 && !d.undecided && c == up {
		d.routes = []route.Route{direct}
	}

	custodian := ""
	if !d.usable() && len(stops) > 0 {
		custodian = route.Custodian(r.Node, d.name, stops, leaving)
	}
	if d.usable() && d.down != nil {
		r.Log.Info("peer is back", "peer", d.name, "after", time.Since(d.downSince).Round(time.Millisecond))
		d.down = nil
		r.announce()
	} else if custodian != d.custodian && d.down != nil {
		r.announce()
	}
	if d.custodian = custodian; d.usable() {
		d.search = nil
	} else if d.down != nil && !errors.Is(d.down, session.ErrWrongSecret) && errors.Is(r.whyUnreachable(d), session.ErrWrongSecret) {
		d.down = session.ErrWrongSecret
		r.Log.Warn("peer is out of reach", "peer", d.name, "error", d.down)
	}
}

func (r *Router) hop(h *route.Hop) condition {
	if h.From == r.Node {
		return r.ownHop(h)
	}
	w := r.watches[[2]string{h.From, h.To}]
	switch {
	case w == nil || w.report == nil:
		return unknown
	case !w.report.Up:
		return down
	}
	h.Rate, h.Pace, h.Latency, h.Queued = cmp.Or(w.report.Rate, h.Rate), w.report.Pace, w.report.Latency, w.report.Queued
	return up
}

// track keeps the last hop of a route's start up, or watched.
func (r *Router) track(d *destination, start route.Route) {
	last := start[len(start)-1]
	if ends := [2]string{last.From, last.To}; !slices.Contains(d.hops, ends) {
		if d.hops = append(d.hops, ends); len(start) == 1 {
			r.plan(last.To, true)
		} else {
			r.watch(ends, start[:len(start)-1])
		}
	}
}

func (r *Router) whyUnreachable(d *destination) error {
	if len(d.gaps) == 0 {
		return errors.New("no route leads to it")
	}
	switch gap := d.gaps[0]; {
	case gap.From != r.Node:
		return fmt.Errorf("the link from %s to %s is down", gap.From, gap.To)
	case gap.To != d.name:
		return fmt.Errorf("the way leads through %s: %w", gap.To, r.whyDown(gap.To))
	}
	return r.whyDown(d.name)
}

func (r *Router) markDown(d *destination, cause error) {
	if d.search = nil; d.down == nil && r.ctx.Err() == nil {
		d.down, d.downSince = cause, time.Now()
		r.Log.Warn("peer is out of reach", "peer", d.name, "error", cause)
		r.announce()
	}
}

// Up reports whether a node is worth trying, as in peering.Client, and whether it runs the first release.
func (r *Router) Up(node string) (isUp, isLegacy bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, listed := r.graph.Host(node)
	if d := r.destinations[node]; d != nil && listed {
		r.update(d)
		return d.down == nil, d.legacy
	}
	return listed, false
}

// Custodian implements peering.Network.
func (r *Router) Custodian(node string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	d := r.destinations[node]
	if d == nil {
		return ""
	}
	r.update(d)
	return d.custodian
}

// Failed says that an exchange with a node has broken off.
func (r *Router) Failed(node string, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.destinations[node]; d != nil && d.down == nil {
		// The exchanges of a session hear of its end before the Router does.
		r.stir()
		if r.update(d); d.usable() {
			r.announce()
		} else {
			r.markDown(d, cause)
		}
	}
}

// Known returns the whole routes to a node. With none, isLegacy says that it can be called by protocol 1.
func (r *Router) Known(node string) (routes []route.Route, isLegacy bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, listed := r.graph.Host(node); !listed || node == r.Node {
		return nil, false
	}
	d := r.destinations[node]
	if d == nil {
		r.catchUp()
		direct := route.Route{{From: r.Node, To: node}}
		if declared := r.graph.Links(r.Node)[node]; declared != nil && r.ownHop(&direct[0]) == up {
			return []route.Route{direct}, false
		}
		return nil, false
	}
	r.update(d)
	return d.routes, d.legacy
}

// Reach is Known once there is a way. It fails at once for a node that is down.
func (r *Router) Reach(ctx context.Context, node string) (_ []route.Route, isLegacy bool, _ error) {
	for {
		r.mu.Lock()
		_, stirred := r.catchUp()
		d, giveUpAt, err := r.seek(node)
		if err != nil {
			r.mu.Unlock()
			return nil, false, &peering.UnreachableError{Node: node, Cause: err.Error()}
		} else if d.usable() {
			defer r.mu.Unlock()
			return d.routes, d.legacy, nil
		}
		r.mu.Unlock()
		select {
		case <-stirred:
		case <-timers.After(time.Until(giveUpAt)):
		case <-r.ctx.Done():
		case <-ctx.Done():
			return nil, false, ctx.Err()
		}
	}
}

// seek takes the search for a way one step further.
func (r *Router) seek(node string) (_ *destination, giveUpAt time.Time, _ error) {
	if _, listed := r.graph.Host(node); !listed || node == r.Node {
		return nil, giveUpAt, errNotListed
	} else if r.ctx.Err() != nil {
		return nil, giveUpAt, session.ErrClosed
	}
	d := r.destinations[node]
	if d == nil {
		d = &destination{name: node, version: -1}
		r.destinations[node] = d
	}
	d.used = time.Now()
	if r.update(d); d.usable() || d.down != nil {
		return d, giveUpAt, d.down
	}
	if d.search == nil || time.Since(d.search.began) > longSearch+shortSearch {
		d.search = &search{began: time.Now(), tries: map[*session.Link]int64{}}
	}
	hopeful := false
	for _, gap := range d.gaps {
		hopeful = gap.From == r.Node && r.try(d.search, gap.To) || hopeful
	}
	if giveUpAt = d.search.began.Add(shortSearch); d.undecided {
		giveUpAt = d.search.began.Add(longSearch)
	}
	if !hopeful && !d.undecided || !time.Now().Before(giveUpAt) {
		r.markDown(d, r.whyUnreachable(d))
	}
	return d, giveUpAt, d.down
}

// try has the links to a neighbour dial, once in a search. It reports whether one may yet come up.
func (r *Router) try(s *search, peer string) (hopeful bool) {
	for _, l := range r.links[peer] {
		if _, asked := s.tries[l]; !asked {
			s.tries[l] = l.Try()
		}
		hopeful = hopeful || l.Plan().Address != "" && l.Status().Tries < s.tries[l]
	}
	// A neighbour that dials out does so twice a second.
	host, _ := r.graph.Host(peer)
	return hopeful || host.DialOut && r.graph.Links(r.Node)[peer] != nil
}
