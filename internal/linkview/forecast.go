package linkview

import (
	"cmp"
	"context"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
)

const (
	// A forecast looks this far ahead, or orbitHorizon if there are orbits to follow.
	horizon      = 7 * 24 * time.Hour
	orbitHorizon = 12 * time.Hour
	// forecastEffort is how long a forecast goes on looking further, and again how long
	// it goes on finding journeys. It is kept for forecastLife.
	forecastEffort = 500 * time.Millisecond
	forecastLife   = time.Minute
)

// linkID tells the links of one node apart.
type linkID struct{ peer, address string }

// forecast is the contacts to come of one node's own links. It never changes.
type forecast struct {
	model       *placement.Model
	from, until time.Time
	contacts    map[linkID][]contact
}

// newForecast looks ahead in steps that double, so that a large constellation
// gets a shorter forecast in place of a slower one.
func newForecast(ctx context.Context, model *placement.Model, self string, span time.Duration) *forecast {
	now := time.Now()
	f := &forecast{model: model, from: now, until: now, contacts: map[linkID][]contact{}}
	nodes := map[string]placement.Node{}
	for _, node := range model.Nodes() {
		if node.Runs() {
			nodes[node.Name] = node
		}
	}
	for step := 5 * time.Minute; span > 0 && ctx.Err() == nil && time.Since(now) < forecastEffort; step *= 2 {
		step = min(step, span)
		links, err := model.Forecast(self, f.until, f.until.Add(step))
		if err != nil {
			// The node is not in the topology, so it has no links.
			break
		}
		for _, link := range links {
			peer, address := link.To, link.ToAddress
			if peer == self {
				peer, address = link.From, link.FromAddress
			}
			if node, runs := nodes[peer]; runs && (!link.OneWay || link.From == self) {
				f.add(linkID{peer, cmp.Or(address, node.Address)}, contact{link.Opens, link.Closes, link.Bandwidth})
			}
		}
		f.until, span = f.until.Add(step), span-step
	}
	return f
}

// add joins a contact to the part of it that the step before found.
func (f *forecast) add(id linkID, c contact) {
	known := f.contacts[id]
	if c.opens.Equal(f.until) {
		if i := slices.IndexFunc(known, func(k contact) bool { return k.closes.Equal(c.opens) && k.rate == c.rate }); i >= 0 {
			known[i].closes = c.closes
			return
		}
	}
	f.contacts[id] = append(known, c)
}

// end returns when a contact closes, or zero if it outlasts the forecast.
func (f *forecast) end(c contact) time.Time {
	if c.closes.Before(f.until) {
		return c.closes.UTC()
	}
	return time.Time{}
}

// departure is how traffic will leave for a node to which there is no route now.
type departure struct {
	hop string
	// at is zero if it is not known.
	at time.Time
}

// depart finds the first node that runs Databelt on the way that arrives soonest once links open.
func depart(snapshot *placement.Snapshot, self, target string) departure {
	decision := snapshot.Compute(placement.Request{Policy: placement.Successor, Source: self, Subscriber: target})
	for _, name := range decision.Path {
		if node, _ := snapshot.Node(name); name != self && node.Runs() {
			return departure{name, decision.Leave}
		}
	}
	return departure{hop: target}
}
