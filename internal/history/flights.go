package history

import (
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/internal/activity"
)

// maxFlights bounds the transfers kept, of those under way and of those that ended.
const maxFlights = 32

// Flight is a state on its way between two nodes, or one that has just arrived.
type Flight struct {
	Workflow, Key, From, To string
	Size                    int64
	// Ended is zero while it is under way.
	Began, Ended time.Time
}

type flights struct {
	mu             sync.Mutex
	active, landed []Flight
}

func flightOf(what *activity.Note) Flight {
	return Flight{Workflow: strings.Clone(what.Workflow), Key: what.Key, From: what.Node, To: what.Peer, Size: what.Size, Began: what.At}
}

func (f *flights) begin(what *activity.Note) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.active) < maxFlights {
		f.active = append(f.active, flightOf(what))
	}
}

func (f *flights) end(what *activity.Note) {
	flight := flightOf(what)
	flight.Began, flight.Ended = what.At.Add(-what.Took), what.At
	if what.Kind == activity.Fetched {
		flight.From, flight.To = flight.To, flight.From
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.active = slices.DeleteFunc(f.active, func(a Flight) bool { return a.Key == flight.Key && a.To == flight.To })
	if what.Detail == "" && what.Peer != "" {
		f.landed = append(slices.Delete(f.landed, 0, max(len(f.landed)+1-maxFlights, 0)), flight)
	}
}

// Flights returns transfers that are under way or ended after since.
func (h *History) Flights(since time.Time) []Flight {
	h.flights.mu.Lock()
	defer h.flights.mu.Unlock()
	return slices.DeleteFunc(slices.Concat(h.flights.active, h.flights.landed), func(f Flight) bool {
		return !f.Ended.IsZero() && f.Ended.Before(since)
	})
}
