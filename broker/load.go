package broker

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/placement"
)

const (
	// maxRuns bounds the runs that are told apart on one node. Any more are added to the last.
	maxRuns = 64
	// shortestRun is how long a call is taken to go on at least, also one that is overdue.
	shortestRun = 100 * time.Millisecond
)

// load is what this node knows of the work on each node, itself included.
type load struct {
	mu sync.Mutex
	// running are the calls on this node, and heat what those that are over left at heatAt.
	running []*placement.Run
	heat    float64
	heatAt  time.Time
	// freed is closed when a call ends.
	freed chan struct{}
	// booked are the calls that this node has placed and their nodes have yet to tell of.
	booked  map[string][]placement.Run
	reports map[string]*report

	turn atomic.Uint64
}

func addRun(runs []placement.Run, run placement.Run) []placement.Run {
	if len(runs) < maxRuns {
		return append(runs, run)
	}
	last := &runs[len(runs)-1]
	last.Demand.CPU += run.Demand.CPU
	last.Demand.Memory = min(last.Demand.Memory+run.Demand.Memory, 1<<60)
	last.Demand.Power += run.Demand.Power
	if run.End.After(last.End) {
		last.End = run.End
	}
	return runs
}

func (l *load) book(host string, run placement.Run) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.booked == nil {
		l.booked = map[string][]placement.Run{}
	}
	now := time.Now()
	run.End = run.Start.Add(max(run.End.Sub(run.Start), shortestRun))
	l.booked[host] = addRun(slices.DeleteFunc(l.booked[host], func(r placement.Run) bool { return r.End.Before(now) }), run)
}

func (n *node) statusOf(hosts []string, now time.Time) map[string]placement.Status {
	l := &n.load
	l.mu.Lock()
	defer l.mu.Unlock()
	status := make(map[string]placement.Status, len(hosts))
	for _, host := range hosts {
		var s placement.Status
		if host == n.Name {
			s = n.ownStatus(now)
		} else if r := l.reports[host]; r != nil && now.Before(r.expires) {
			s = r.status
		}
		s.Down, s.Runs = !n.isUp(host), slices.Concat(s.Runs, l.booked[host])
		s.Runs = slices.DeleteFunc(s.Runs, func(r placement.Run) bool { return r.End.Before(now) && !r.End.After(s.HeatAt) })
		status[host] = s
	}
	return status
}

// ownStatus brings this node's heat up to now. It needs the lock.
func (n *node) ownStatus(now time.Time) placement.Status {
	l, snapshot := &n.load, n.Snapshot()
	status := placement.Status{Heat: l.heat, HeatAt: l.heatAt}
	for _, run := range l.running {
		status.Runs = addRun(status.Runs, placement.Run{Demand: run.Demand, Start: run.Start, End: now.Add(max(run.End.Sub(now), shortestRun))})
	}
	status = snapshot.Model().Settle(n.Name, status, now)
	l.heat, l.heatAt = status.Heat, status.HeatAt
	if n.Readings == nil {
		return status
	}
	readings := n.Readings()
	status.Temperature = readings.Celsius
	if self, _ := snapshot.Node(n.Name); readings.Watts != nil && self.Capacity.Power > 0 {
		status.SparePower = new(self.Capacity.Power - *readings.Watts)
	}
	return status
}

// startRun counts a call against this node. One with demands first waits until the
// node has room for it and is cool enough, since other nodes choose from old news.
func (n *node) startRun(t *table, r *route, d *record.Delivery) (end func(), err error) {
	if len(t.hosts) == 0 || len(r.Options.Replicas) == 0 && r.Options.Demand == (placement.Resources{}) {
		return func() {}, nil
	}
	// The wait is here and not in the lane, so that the next call starts the moment that one ends.
	for waited := time.Now(); ; {
		run, freed, refusal := n.tryRun(r)
		if run != nil {
			return func() { n.endRun(run) }, nil
		}
		if time.Since(waited) >= setbackPause && n.throttle.allows("no room "+r.id) {
			n.Log.Warn("calls wait for this node to have room", "trigger", r.id, "reason", refusal)
			n.tell(d, activity.Note{Kind: activity.Waiting, Detail: "this node cannot run it yet: " + refusal})
		}
		select {
		case <-freed:
		case <-time.After(setbackPause):
		case <-t.replaced:
			return nil, notYet("the routes have changed")
		case <-n.working.Done():
			return nil, context.Canceled
		}
	}
}

func (n *node) tryRun(r *route) (run *placement.Run, freed <-chan struct{}, refusal string) {
	l, snapshot := &n.load, n.Snapshot()
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	status := n.ownStatus(now)
	if demand := r.Options.Demand; demand != (placement.Resources{}) {
		self, _ := snapshot.Node(n.Name)
		// A call that is larger than the node runs alone, as waiting would not help it.
		demand = placement.Resources{
			CPU: atMost(demand.CPU, self.Capacity.CPU), Memory: atMost(demand.Memory, self.Capacity.Memory), Power: atMost(demand.Power, self.Capacity.Power),
		}
		function := placement.Function{Demand: demand, Runtime: r.Options.Runtime, Candidates: []string{n.Name}, At: now}
		if verdict := snapshot.Explain(function, map[string]placement.Status{n.Name: status})[0]; verdict.Refusal != "" {
			if l.freed == nil {
				l.freed = make(chan struct{})
			}
			return nil, l.freed, verdict.Reason
		}
	}
	if booked := l.booked[n.Name]; len(booked) > 0 {
		l.booked[n.Name] = booked[1:]
	}
	run = &placement.Run{Demand: r.Options.Demand, Start: now, End: now.Add(r.Options.Runtime)}
	l.running = append(l.running, run)
	return run, nil, ""
}

func atMost[T int64 | float64](demand, capacity T) T {
	if capacity == 0 {
		return demand
	}
	return min(demand, capacity)
}

func (n *node) endRun(run *placement.Run) {
	l := &n.load
	l.mu.Lock()
	defer l.mu.Unlock()
	n.ownStatus(time.Now())
	l.running = slices.DeleteFunc(l.running, func(other *placement.Run) bool { return other == run })
	if l.freed != nil {
		close(l.freed)
		l.freed = nil
	}
}
