package linkview

import (
	"cmp"
	"context"
	"maps"
	"time"

	"databelt.dev/databelt/internal/dataplane"
)

const (
	// Fewer than manyEvents are cheap to count, however long a busy machine took over it.
	manyEvents = 500
	// rest keeps counting to a tenth of a core.
	rest = 10
)

// survey is what takes time to find out. It never changes once it is made.
type survey struct {
	forecast *forecast
	// departures are by target, and are kept as long as the forecast.
	departures map[string]departure
	queues     dataplane.Queues
	// counted is zero if the store could not be read.
	counted  time.Time
	restTill time.Time
}

// latest starts a survey if one is due, and waits for it until ctx ends. After
// that the survey goes on, and the one before it is returned.
func (v *View) latest(ctx context.Context) *survey {
	v.mu.Lock()
	if last := v.last.Load(); v.running == nil && v.ctx.Err() == nil && !time.Now().Before(last.restTill) {
		done := make(chan struct{})
		v.running = done
		v.surveying.Go(func() {
			v.last.Store(v.survey(last))
			v.mu.Lock()
			defer v.mu.Unlock()
			v.running = nil
			close(done)
		})
	}
	running := v.running
	v.mu.Unlock()
	if running != nil {
		select {
		case <-running:
		case <-ctx.Done():
		}
	}
	return v.last.Load()
}

func (v *View) survey(last *survey) *survey {
	snapshot := v.config.Snapshot()
	s := &survey{forecast: last.forecast, departures: maps.Clone(last.departures)}
	if s.forecast.model != snapshot.Model() || time.Since(s.forecast.from) >= forecastLife {
		span := horizon
		if document := v.config.Node.Routes(); document != nil && len(document.Topology.Constellations) > 0 {
			span = orbitHorizon
		}
		s.forecast, s.departures = newForecast(v.ctx, snapshot.Model(), v.config.Self, span), map[string]departure{}
	}

	// A target keeps its hop for the whole count, and is looked up once.
	hops, searched := map[string]string{}, time.Duration(0)
	nextHop := func(target string) string {
		if hops[target] == "" {
			hops[target] = v.config.Links.NextHop(target)
		}
		if hops[target] != "" {
			return hops[target]
		}
		if _, known := s.departures[target]; !known && searched < forecastEffort {
			began := time.Now()
			s.departures[target] = depart(snapshot, v.config.Self, target)
			searched += time.Since(began)
		}
		hops[target] = cmp.Or(s.departures[target].hop, target)
		return hops[target]
	}
	began := time.Now()
	queues, err := v.config.Node.Outbound(v.ctx, nextHop)
	if err != nil {
		// The node logs the faults of its store. Here they cost only the count.
		return s
	}
	s.queues, s.counted = queues, began
	events := 0
	for _, classes := range queues {
		for _, queued := range classes {
			events += queued.Events
		}
	}
	if events >= manyEvents {
		s.restTill = began.Add(rest * time.Since(began))
	}
	return s
}
