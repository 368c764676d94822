package placer

import (
	"context"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/placement"
)

// OpLoad asks a node how busy and how hot it is.
const OpLoad rpc.Op[struct{}, loadReport] = "load"

const (
	// A node asks for reports every reportInterval, or less often if that would
	// mean more than one for each reportSpacing.
	reportInterval = time.Second
	reportSpacing  = 50 * time.Millisecond
	// reportLife is how long a report is believed after the next was due.
	reportLife = 30 * time.Second
)

// loadReport is a node's own account of itself. It has no times, since clocks may differ.
type loadReport struct {
	Runs        []reportedRun `json:"runs,omitempty"`
	Heat        float64       `json:"heat,omitempty"`
	Temperature *float64      `json:"temperature,omitempty"`
	SparePower  *float64      `json:"sparePower,omitempty"`
}

type reportedRun struct {
	Demand placement.Resources `json:"demand,omitzero"`
	Left   time.Duration       `json:"left"`
}

// peerLoad is the last that a peer told.
type peerLoad struct {
	status  placement.Status
	expires time.Time
	asking  bool
}

// AnswerLoad serves OpLoad.
func (p *Placer) AnswerLoad(context.Context, string, struct{}) (loadReport, error) {
	p.load.mu.Lock()
	defer p.load.mu.Unlock()
	now := time.Now()
	status := p.ownStatus(now)
	answer := loadReport{Heat: status.Heat, Temperature: status.Temperature, SparePower: status.SparePower}
	for _, run := range status.Runs {
		answer.Runs = append(answer.Runs, reportedRun{run.Demand, run.End.Sub(now)})
	}
	return answer, nil
}

// WatchLoad keeps the reports of other nodes fresh, so that no election has to wait for one.
func (p *Placer) WatchLoad(router *routing.Router, routesChanged group.Signal, running *group.Group) {
	// A peer that is starting at the same moment would count as down if it were asked at once.
	group.Sleep(running.Context(), reportSpacing)
	running.Loop(routesChanged, func(context.Context) time.Duration { return p.pollLoad(router.Table(), running) })
}

// pollLoad asks the nodes among which the scheduler may choose, and returns the time until the next round.
func (p *Placer) pollLoad(t *routing.Table, running *group.Group) time.Duration {
	var hosts []string
	for i := 0; t != nil && i < len(t.Triggers); i++ {
		r := t.Route(t.Triggers[i].ID())
		if r.IsScheduled() && len(r.Options.Replicas) == 0 {
			hosts = slices.Clone(t.Hosts)
			break
		}
		for _, replica := range r.Options.Replicas {
			hosts = append(hosts, replica.Node)
		}
	}
	if len(hosts) == 0 {
		// New routes start the next round.
		return time.Hour
	}
	slices.Sort(hosts)
	hosts = slices.Compact(hosts)
	interval := max(reportInterval, time.Duration(len(hosts))*reportSpacing)
	for _, host := range hosts {
		p.askForReport(running, host, interval+reportLife)
	}
	return interval
}

func (p *Placer) askForReport(running *group.Group, host string, life time.Duration) {
	if _, inReach := p.Snapshot().Route(p.Self, host, 0); host == p.Self || !inReach {
		return
	}
	l := &p.load
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.reports == nil {
		l.reports = map[string]*peerLoad{}
	}
	if l.reports[host] == nil {
		l.reports[host] = &peerLoad{}
	}
	r := l.reports[host]
	r.asking = r.asking || running.Go(func() {
		asked := time.Now()
		answer, err := OpLoad.Call(running.Context(), p.Peers, host, struct{}{})
		l.mu.Lock()
		defer l.mu.Unlock()
		if r.asking = false; err != nil {
			return
		}
		r.status, r.expires = answer.statusAt(time.Now()), time.Now().Add(life)
		if booked := l.booked[host]; len(booked) > 0 {
			l.booked[host] = slices.DeleteFunc(booked, func(run placement.Run) bool { return run.Start.Add(shortestRun).Before(asked) })
		}
	})
}

func (r loadReport) statusAt(now time.Time) placement.Status {
	status := placement.Status{Heat: r.Heat, HeatAt: now, Temperature: r.Temperature, SparePower: r.SparePower}
	for _, run := range r.Runs {
		// Until the next report, nothing says that the call is over.
		status.Runs = addRun(status.Runs, placement.Run{Demand: run.Demand, Start: now, End: now.Add(max(run.Left, reportInterval))})
	}
	return status
}
