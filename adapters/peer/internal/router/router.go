// Package router knows which nodes are in reach, and by which routes. It keeps this
// node's own links up, and has the relays on its routes report on theirs.
package router

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/exchange"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/timers"
	"databelt.dev/databelt/placement"
)

// maxKept is the most neighbours with which a node keeps sessions that nothing has needed yet.
const maxKept = 16

// Config describes a node to its Router.
type Config struct {
	Node     string
	Sessions *session.Manager
	Mux      *exchange.Mux
	Log      *slog.Logger
}

// Router is safe for concurrent use.
type Router struct {
	Config
	ctx   context.Context
	stop  context.CancelFunc
	tasks sync.WaitGroup
	woken chan struct{}

	// news has a lock of its own, since sessions must not wait for a search of routes.
	news struct {
		sync.Mutex
		// version rises whenever routes may differ, and stirred is closed then.
		version int
		stirred chan struct{}
		links   []*session.Link
	}

	mu    sync.Mutex
	graph *route.Graph
	// changed is as in peering.Client.
	changed      chan struct{}
	destinations map[string]*destination
	watches      map[[2]string]*watch
	// watchers counts, by neighbour, the other nodes that are watching the link to it.
	watchers map[string]int
	// links has those to each peer.
	links map[string][]*session.Link
	// warned has the neighbours whose absence is in the log, although nothing has needed them.
	warned map[string]bool
}

// New returns a Router, which the caller must close.
func New(config Config, snapshot *placement.Snapshot) *Router {
	r := &Router{
		Config: config, graph: route.NewGraph(snapshot), woken: make(chan struct{}, 1), changed: make(chan struct{}),
		destinations: map[string]*destination{}, watches: map[[2]string]*watch{}, watchers: map[string]int{},
		links: map[string][]*session.Link{}, warned: map[string]bool{},
	}
	r.news.stirred = make(chan struct{})
	r.ctx, r.stop = context.WithCancel(context.Background())
	return r
}

// Start begins to keep the links up.
func (r *Router) Start() { r.tasks.Go(r.run) }

// Close stops the Router.
func (r *Router) Close() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.tasks.Wait()
}

// Follow puts another snapshot of the Topology in force.
func (r *Router) Follow(snapshot *placement.Snapshot) {
	graph := route.NewGraph(snapshot)
	// On a large constellation this takes a while, which no request should wait for.
	neighbours := graph.Links(r.Node)
	r.mu.Lock()
	defer r.mu.Unlock()
	sameEnds := func(a, b []route.Link) bool {
		return slices.EqualFunc(a, b, func(a, b route.Link) bool { return a.Key == b.Key && a.Address == b.Address })
	}
	before := r.graph
	r.graph = graph
	if r.stir(); !before.SameHosts(graph) || !maps.EqualFunc(before.Links(r.Node), neighbours, sameEnds) {
		r.announce()
	}
}

// Notice says that a link has changed. It may be nil if it is one that the Router knows.
func (r *Router) Notice(l *session.Link) {
	r.news.Lock()
	if l != nil {
		r.news.links = append(r.news.links, l)
	}
	r.news.Unlock()
	r.stir()
}

// catchUp takes in the links that sessions have told of. It returns the version that
// this is at least, and a channel that is closed at the next.
func (r *Router) catchUp() (version int, stirred <-chan struct{}) {
	r.news.Lock()
	defer r.news.Unlock()
	for _, l := range r.news.links {
		r.adopt(l)
	}
	r.news.links = nil
	return r.news.version, r.news.stirred
}

// Changed implements peering.Client.
func (r *Router) Changed() <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.changed
}

// Announce closes the channel of Changed.
func (r *Router) Announce() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.announce()
}

func (r *Router) announce() {
	close(r.changed)
	r.changed = make(chan struct{})
}

func (r *Router) stir() {
	r.news.Lock()
	defer r.news.Unlock()
	r.news.version++
	close(r.news.stirred)
	r.news.stirred = make(chan struct{})
	select {
	case r.woken <- struct{}{}:
	default:
	}
}

// run brings every destination up to date after each change, for those that nobody is asking about.
func (r *Router) run() {
	for {
		began := time.Now()
		again := r.review()
		// With hundreds of links changing at once, this takes a tenth of a core at most.
		select {
		case <-timers.After(10 * time.Since(began)):
		case <-r.ctx.Done():
		}
		select {
		case <-r.woken:
		case <-timers.After(again):
		case <-r.ctx.Done():
			return
		}
	}
}

// review returns when it is next due if nothing changes.
func (r *Router) review() time.Duration {
	const forgetAfter = 10 * time.Minute
	r.mu.Lock()
	defer r.mu.Unlock()
	r.catchUp()
	wanted, watched := map[string]bool{}, map[[2]string]bool{}
	for name, d := range r.destinations {
		if _, listed := r.graph.Host(name); !listed || d.down == nil && time.Since(d.used) > forgetAfter {
			delete(r.destinations, name)
			continue
		}
		r.update(d)
		for _, hop := range d.hops {
			if watched[hop] = true; hop[0] == r.Node {
				wanted[hop[1]] = true
			}
		}
	}
	for hop, w := range r.watches {
		if !watched[hop] {
			w.stop()
			delete(r.watches, hop)
		}
	}
	self, _ := r.graph.Host(r.Node)
	neighbours := r.graph.Links(r.Node)
	for name := range neighbours {
		other, _ := r.graph.Host(name)
		if self.DialOut || len(neighbours) <= maxKept || other.DialOut {
			wanted[name] = true
		}
	}
	for name := range r.watchers {
		wanted[name] = true
	}
	for name := range wanted {
		r.plan(name, true)
	}
	for name := range r.links {
		if !wanted[name] {
			r.plan(name, false)
		}
	}
	if self.DialOut && r.warnOfAbsent(neighbours) {
		return time.Second
	}
	return forgetAfter
}
