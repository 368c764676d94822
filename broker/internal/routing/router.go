package routing

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
)

// UnknownNodeTimeout is how long a node that the Topology does not list counts as
// out of reach, before it counts as gone. New routes reach nodes at different
// times, so such a node is often a new one that has the only copy of a state.
const UnknownNodeTimeout = 15 * time.Minute

// Router holds the routes in force on node Self.
type Router struct {
	Self string
	// Applying, if set, is told of routes just before they are in force. It must not block.
	Applying func(*Table)

	table atomic.Pointer[Table]
	// runtimes holds the origins that have announced themselves as fusion runtimes.
	runtimes sync.Map

	// mu orders the changes of table.
	mu sync.Mutex
	// goneAt has, for nodes that are not listed, the time from which each counts as gone.
	goneAt map[string]time.Time
}

// Table returns the routes in force, or nil before the first Apply.
func (r *Router) Table() *Table { return r.table.Load() }

// Apply puts routes in force. After an error the old ones stay.
func (r *Router) Apply(document *routes.Document) error {
	next, err := compile(r.Self, document)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.buildGraph(next); err != nil {
		return err
	}
	if r.Applying != nil {
		r.Applying(next)
	}
	if previous := r.table.Swap(next); previous != nil {
		for _, host := range previous.Hosts {
			r.setGoneAt(host, time.Now())
		}
	}
	for _, host := range next.Hosts {
		delete(r.goneAt, host)
	}
	return nil
}

// Gone reports whether to stop waiting for a node: it was removed from the
// Topology, or has been unknown for UnknownNodeTimeout.
func (r *Router) Gone(node string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if t := r.Table(); t == nil || t.HasHost(node) {
		return false
	}
	if _, met := r.goneAt[node]; !met {
		r.setGoneAt(node, time.Now().Add(UnknownNodeTimeout))
	}
	return !time.Now().Before(r.goneAt[node])
}

// Expect starts the UnknownNodeTimeout of a node afresh, because new work names it.
func (r *Router) Expect(node string) {
	if !r.Table().HasHost(node) {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.setGoneAt(node, time.Now().Add(UnknownNodeTimeout))
	}
}

func (r *Router) setGoneAt(node string, at time.Time) {
	if r.goneAt == nil {
		r.goneAt = map[string]time.Time{}
	}
	r.goneAt[node] = at
}

// Receive returns the Trigger of a delivery that a peer offers, or says why there is none.
func (r *Router) Receive(from string, d *record.Delivery) (*Route, error) {
	if d == nil {
		return nil, errors.New("the message has no delivery")
	}
	if slices.ContainsFunc(d.Parts, func(part *record.Delivery) bool { return part == nil || len(part.Parts) > 0 }) {
		return nil, errors.New("a part of the delivery is empty, or has parts of its own")
	}
	route := r.Table().RouteOf(d)
	if route == nil {
		return nil, fmt.Errorf("the routes here have no Trigger %s yet", d.Trigger)
	}
	r.Expect(from)
	for _, ref := range d.States() {
		r.Expect(ref.Node)
	}
	return route, nil
}

// Runtimes returns the origins that have announced themselves as fusion runtimes.
func (r *Router) Runtimes() []string {
	var origins []string
	for origin := range r.runtimes.Range {
		origins = append(origins, origin.(string))
	}
	return origins
}

// LearnRuntime records what a subscriber's answer showed it to be. Asking would
// mean sending ordinary functions a request that they do not expect.
func (r *Router) LearnRuntime(origin string, isRuntime bool) error {
	if r.isRuntime(origin) == isRuntime {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if isRuntime {
		r.runtimes.Store(origin, true)
	} else {
		r.runtimes.Delete(origin)
	}
	return r.buildGraph(r.Table())
}

func (r *Router) isRuntime(origin string) bool {
	_, announced := r.runtimes.Load(origin)
	return announced
}

func (r *Router) buildGraph(t *Table) error {
	graph, err := workflow.Build(t.Document, r.isRuntime)
	if err == nil {
		t.graph.Store(graph)
	}
	return err
}
