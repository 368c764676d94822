package placer

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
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
	// booked are the calls that this node has placed and their nodes have yet to tell of.
	booked  map[string][]placement.Run
	reports map[string]*peerLoad
	// refused has the Triggers whose calls wait for room.
	refused map[string]refusal

	turn atomic.Uint64
}

type refusal struct {
	class peering.Class
	at    time.Time
}

// outranked reports whether a call of a higher class waits for room. Such a call asks again at least once a second.
func (l *load) outranked(class peering.Class, now time.Time) (outranked bool) {
	for trigger, r := range l.refused {
		if now.Sub(r.at) > 3*time.Second {
			delete(l.refused, trigger)
		} else if r.class > class {
			outranked = true
		}
	}
	return outranked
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

func (p *Placer) statusOf(hosts []string, now time.Time) map[string]placement.Status {
	l := &p.load
	l.mu.Lock()
	defer l.mu.Unlock()
	status := make(map[string]placement.Status, len(hosts))
	for _, host := range hosts {
		var s placement.Status
		if host == p.Self {
			s = p.ownStatus(now)
		} else if r := l.reports[host]; r != nil && now.Before(r.expires) {
			s = r.status
		}
		s.Down, s.Runs = !p.isUp(host), slices.Concat(s.Runs, l.booked[host])
		s.Runs = slices.DeleteFunc(s.Runs, func(r placement.Run) bool { return r.End.Before(now) && !r.End.After(s.HeatAt) })
		status[host] = s
	}
	return status
}

// ownStatus brings this node's heat up to now. It needs the lock.
func (p *Placer) ownStatus(now time.Time) placement.Status {
	l, snapshot := &p.load, p.Snapshot()
	status := placement.Status{Heat: l.heat, HeatAt: l.heatAt}
	for _, run := range l.running {
		status.Runs = addRun(status.Runs, placement.Run{Demand: run.Demand, Start: run.Start, End: now.Add(max(run.End.Sub(now), shortestRun))})
	}
	status = snapshot.Model().Settle(p.Self, status, now)
	l.heat, l.heatAt = status.Heat, status.HeatAt
	if p.Readings == nil {
		return status
	}
	readings := p.Readings()
	status.Temperature = readings.Celsius
	if self, _ := snapshot.Node(p.Self); readings.Watts != nil && self.Capacity.Power > 0 {
		status.SparePower = new(self.Capacity.Power - *readings.Watts)
	}
	return status
}

// Capacity is the condition on which calls wait for their node to have room.
const Capacity = "capacity"

// StartRun counts a call against this node until end is called. A call with demands
// gets a lane.Wait while the node is too busy or too hot, since other nodes choose from old news.
func (p *Placer) StartRun(r *routing.Route, d *record.Delivery) (end func(), err error) {
	if len(r.Table.Hosts) == 0 || len(r.Options.Replicas) == 0 && r.Options.Demand == (placement.Resources{}) {
		return func() {}, nil
	}
	run, reason := p.tryRun(r)
	if p.noteRefusal(r, run == nil); run != nil {
		return func() { p.endRun(run) }, nil
	}
	if time.Since(d.Started) >= time.Second && p.Report.Allows("no room "+r.ID) {
		p.Report.Log.Warn("calls wait for this node to have room", "trigger", r.ID, "reason", reason)
		p.Report.Tell(d, activity.Note{Kind: activity.Waiting, Detail: "this node cannot run it yet: " + reason})
	}
	return nil, lane.Wait{For: Capacity}
}

func (p *Placer) noteRefusal(r *routing.Route, refused bool) {
	l, others := &p.load, p.Lanes.Get(record.CallStage.Lane(r.ID)).HasParked(Capacity)
	l.mu.Lock()
	_, waited := l.refused[r.ID]
	if l.refused == nil {
		l.refused = map[string]refusal{}
	}
	if l.refused[r.ID] = (refusal{r.Options.Priority, time.Now()}); !refused && !others {
		delete(l.refused, r.ID)
	}
	l.mu.Unlock()
	if waited && !refused && !others {
		// Lower classes may have been kept from room that is free.
		p.Lanes.WakeOne(Capacity)
	}
}

func (p *Placer) tryRun(r *routing.Route) (run *placement.Run, reason string) {
	l, snapshot := &p.load, p.Snapshot()
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	status := p.ownStatus(now)
	if demand := r.Options.Demand; demand != (placement.Resources{}) {
		if l.outranked(r.Options.Priority, now) {
			return nil, "calls of a higher priority are waiting for room"
		}
		self, _ := snapshot.Node(p.Self)
		// A call that is larger than the node runs alone, as waiting would not help it.
		demand = placement.Resources{
			CPU: atMost(demand.CPU, self.Capacity.CPU), Memory: atMost(demand.Memory, self.Capacity.Memory), Power: atMost(demand.Power, self.Capacity.Power),
		}
		function := placement.Function{Demand: demand, Runtime: r.Options.Runtime, Candidates: []string{p.Self}, At: now}
		if verdict := snapshot.Explain(function, map[string]placement.Status{p.Self: status})[0]; verdict.Refusal != "" {
			return nil, verdict.Reason
		}
	}
	if booked := l.booked[p.Self]; len(booked) > 0 {
		l.booked[p.Self] = booked[1:]
	}
	run = &placement.Run{Demand: r.Options.Demand, Start: now, End: now.Add(r.Options.Runtime)}
	l.running = append(l.running, run)
	return run, ""
}

func atMost[T int64 | float64](demand, capacity T) T {
	if capacity == 0 {
		return demand
	}
	return min(demand, capacity)
}

func (p *Placer) endRun(run *placement.Run) {
	l := &p.load
	l.mu.Lock()
	p.ownStatus(time.Now())
	l.running = slices.DeleteFunc(l.running, func(other *placement.Run) bool { return other == run })
	l.mu.Unlock()
	if run.Demand != (placement.Resources{}) {
		p.Lanes.WakeOne(Capacity)
	}
}
