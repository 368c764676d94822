package router

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// condition is what is known of a hop.
type condition int

const (
	unknown condition = iota
	down
	up
	// legacy leads to a node of the first release, which can be called and relays nothing.
	legacy
)

func (r *Router) adopt(l *session.Link) {
	if !slices.Contains(r.links[l.Peer], l) {
		r.links[l.Peer] = append(r.links[l.Peer], l)
	}
}

// plan tells the links to a peer where to dial, and whether to keep trying. A peer
// that is no neighbour now has one link, to its own address.
func (r *Router) plan(peer string, keep bool) {
	host, listed := r.graph.Host(peer)
	declared := r.graph.Links(r.Node)[peer]
	if declared == nil && listed {
		declared = []route.Link{{Address: host.Address}}
	}
	for _, each := range declared {
		if keep {
			r.adopt(r.Sessions.Link(peer, each.Key))
		}
	}
	for _, l := range r.links[peer] {
		var plan session.Plan
		if i := slices.IndexFunc(declared, func(each route.Link) bool { return each.Key == l.Key }); i >= 0 {
			plan = session.Plan{Address: declared[i].Address, Rate: declared[i].Rate, Keep: keep}
		}
		l.SetPlan(plan)
	}
}

// ownHop returns the condition of the hop to a neighbour, and gives it what has been measured.
func (r *Router) ownHop(h *route.Hop) condition {
	var best session.Figures
	c, tried := unknown, len(r.links[h.To]) > 0
	for _, l := range r.links[h.To] {
		switch status := l.Status(); {
		case status.Session != nil:
			figures := status.Session.Figures()
			if figures.Rate = cmp.Or(figures.Measured, l.Plan().Rate); c != up || figures.Rate > best.Rate {
				best = figures
			}
			c = up
		case status.Legacy && c != up:
			c = legacy
		case status.Since.IsZero() && l.Plan().Address != "":
			tried = false
		}
	}
	if c == up {
		h.Rate, h.Pace, h.Latency = cmp.Or(best.Rate, h.Rate), best.Pace, best.RoundTrip/2
	} else if c == unknown && tried {
		c = down
	}
	return c
}

// whyDown returns the reason that a neighbour has no session.
func (r *Router) whyDown(peer string) error {
	if host, _ := r.graph.Host(peer); host.DialOut {
		return errors.New("it dials out, and has no session with this node")
	}
	for _, l := range r.links[peer] {
		if err := l.Status().Err; err != nil {
			return err
		}
	}
	return errors.New("it has not answered yet")
}

// warnOfAbsent logs the neighbours that a node which dials out cannot reach, as nobody
// else can tell why that node is missing. It reports whether any is still to be logged.
func (r *Router) warnOfAbsent(neighbours map[string][]route.Link) (pending bool) {
	const grace = 3 * time.Second
	for name := range neighbours {
		switch isDown := r.ownHop(&route.Hop{To: name}) == down; {
		case !isDown && r.warned[name]:
			r.Log.Info("the link is up", "peer", name)
			delete(r.warned, name)
		case !isDown || r.warned[name]:
		case time.Since(r.links[name][0].Status().Since) < grace:
			pending = true
		default:
			r.Log.Warn("cannot dial out", "peer", name, "error", r.whyDown(name))
			r.warned[name] = true
		}
	}
	return pending
}

// Links implements peering.Links.
func (r *Router) Links() []peering.LinkStatus {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.catchUp()
	var all []peering.LinkStatus
	for peer, declared := range r.graph.Links(r.Node) {
		for _, each := range declared {
			if !slices.ContainsFunc(r.links[peer], func(l *session.Link) bool { return l.Key == each.Key }) {
				all = append(all, peering.LinkStatus{Peer: peer, Address: each.Address, Declared: 8 * each.Rate})
			}
		}
	}
	for peer, links := range r.links {
		_, relayed := r.Mux.Queued(peer)
		for _, l := range links {
			declared := slices.ContainsFunc(r.graph.Links(r.Node)[peer], func(each route.Link) bool { return each.Key == l.Key })
			if s := describe(l); declared || s.Up || s.RoundTrip > 0 {
				if s.Up {
					s.Relayed, relayed = relayed, nil
				}
				all = append(all, s)
			}
		}
	}
	slices.SortFunc(all, func(a, b peering.LinkStatus) int {
		return cmp.Or(strings.Compare(a.Peer, b.Peer), strings.Compare(a.Address, b.Address))
	})
	return all
}

func describe(l *session.Link) peering.LinkStatus {
	status, plan := l.Status(), l.Plan()
	s, figures := peering.LinkStatus{Peer: l.Peer, Address: plan.Address, Since: status.Since, Declared: 8 * plan.Rate}, status.Last
	switch {
	case status.Session != nil:
		s.Up, s.Protocol, s.Connections, figures = true, 2, status.Session.Connections(), status.Session.Figures()
	case status.Legacy:
		s.Up, s.Protocol = true, 1
	case status.Err != nil:
		s.Error = status.Err.Error()
	}
	s.Measured, s.RoundTrip = 8*figures.Measured, figures.RoundTrip
	return s
}

// NextHop implements peering.Links.
func (r *Router) NextHop(node string) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	if d := r.destinations[node]; d != nil {
		if r.update(d); len(d.routes) > 0 {
			return d.routes[0][0].To
		}
	}
	if _, listed := r.graph.Host(node); listed {
		if best := route.Best(r.Node, node, route.Large, r.graph.Toward(r.Node, node)); best != nil {
			return best[0].To
		}
	}
	return ""
}

// LegacyAddress returns the address at which a node of the first release was found, or else its own.
func (r *Router) LegacyAddress(node string) (string, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	host, listed := r.graph.Host(node)
	for _, l := range r.links[node] {
		if l.Status().Legacy && l.Plan().Address != "" && listed {
			return l.Plan().Address, true
		}
	}
	return host.Address, listed
}

// Recheck dials the nodes of the first release again, since one may have been upgraded.
func (r *Router) Recheck() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, links := range r.links {
		for _, l := range links {
			if l.Status().Legacy {
				l.Try()
			}
		}
	}
}
