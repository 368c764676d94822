package placer

import (
	"cmp"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
)

// maxForecastCandidates bounds the replicas out of reach whose ways are compared.
const maxForecastCandidates = 16

// schedule picks the node for a delivery. It keeps to an earlier choice while that
// is in reach, since the state may be on its way there.
func (p *Placer) schedule(r *routing.Route, d *record.Delivery, size int64, lookAhead bool) Election {
	t, replicas, snapshot := r.Table, r.Options.Replicas, p.Snapshot()
	if len(t.Hosts) == 0 {
		return p.electOn(r, p.Self, "the only node")
	}
	earlier := routes.Replica{Node: d.Target, URL: d.URL}
	if (slices.Contains(replicas, earlier) || len(replicas) == 0 && d.URL == "" && t.HasHost(d.Target)) && p.isUp(d.Target) {
		if _, found := snapshot.Route(p.Self, d.Target, 0); found {
			return Election{Target: d.Target, url: d.URL, Reason: "the scheduler's choice"}
		}
	}
	if !lookAhead && len(r.Options.Reach) > 0 && snapshot.Model().Changes() {
		return Election{Reason: "the scheduler has to look ahead first"}
	}

	function := r.Options.Function(r.ID)
	function.Inputs, function.Margin, function.At = []placement.Input{{Node: p.Self, Size: size}}, placement.NodeMargin, time.Now()
	for _, need := range r.Options.Needs {
		// The size of a named state is not known here, but every call has to ask its home.
		if home, named := r.Broker.Home(need); named && p.isUp(home) {
			function.Inputs = append(function.Inputs, placement.Input{Node: home})
		}
	}
	hosts := function.Candidates
	if len(hosts) == 0 {
		hosts = t.Hosts
	}
	status := p.statusOf(hosts, function.At)
	p.addDelays(snapshot, status, r.Options.Priority, size)
	verdict, found := snapshot.Schedule(function, status)
	if !found {
		if busy, ok := leastBusy(snapshot, function, status); ok {
			verdict, found = busy, true
		}
	}
	switch {
	case found:
		p.load.book(verdict.Node, verdict.Run)
		return p.electOn(r, verdict.Node, "the scheduler's choice")
	case len(replicas) == 0:
		return Election{Target: p.Self, Reason: "the source, as " + verdict.Reason}
	case lookAhead && snapshot.Model().Changes():
		if host := p.soonestInReach(t, snapshot, function, status); host != "" {
			return p.electOn(r, host, "the replica that comes into reach first")
		}
	}
	for _, each := range replicas {
		if lookAhead && !p.isUp(each.Node) && p.Peers.Custodian(each.Node) != "" {
			return p.electOn(r, each.Node, "a replica that a custodian leads to")
		}
	}
	return Election{Reason: verdict.Reason}
}

// addDelays corrects the Topology's figures by the measured rates, and by what is queued for each node.
func (p *Placer) addDelays(snapshot *placement.Snapshot, status map[string]placement.Status, class peering.Class, size int64) {
	// Less than noticeable is noise, which would keep calls from spreading over equal nodes.
	const mostCandidates, noticeable = 256, 10 * time.Millisecond
	if len(status) > mostCandidates {
		return
	}
	for host, s := range status {
		way, known := p.Peers.Known(host)
		if !known || way.Rate == 0 {
			continue
		}
		declared, _ := snapshot.Route(p.Self, host, size)
		sending := time.Duration(float64(size+p.Queues.Backlog(host, class)) / way.Rate * float64(time.Second))
		if s.Delay = p.Peers.Wait(host, class) + sending - (declared.Time(size) - declared.Latency); s.Delay.Abs() >= noticeable {
			status[host] = s
		}
	}
}

// electOn takes turns among the replicas of one node.
func (p *Placer) electOn(r *routing.Route, host, reason string) Election {
	e := Election{Target: host, Reason: reason}
	var urls []string
	for _, replica := range r.Options.Replicas {
		if replica.Node == host {
			urls = append(urls, replica.URL)
		}
	}
	if len(urls) > 0 {
		e.url = urls[p.load.turn.Add(1)%uint64(len(urls))]
	} else if len(r.Options.Replicas) > 0 {
		e.url = r.Options.Replicas[0].URL
	}
	return e
}

// leastBusy finds a node that could take the call once its other calls are over.
// The call then waits its turn there, where its node knows when that is.
func leastBusy(snapshot *placement.Snapshot, function placement.Function, status map[string]placement.Status) (placement.Verdict, bool) {
	idle := make(map[string]placement.Status, len(status))
	for host, s := range status {
		s.Runs = nil
		idle[host] = s
	}
	able := slices.DeleteFunc(snapshot.Explain(function, idle), func(v placement.Verdict) bool {
		return v.Refusal != "" && v.Refusal != placement.RefusedSLO
	})
	if len(able) == 0 {
		return placement.Verdict{}, false
	}
	return slices.MinFunc(able, func(a, b placement.Verdict) int {
		return cmp.Compare(len(status[a.Node].Runs), len(status[b.Node].Runs))
	}), true
}

// soonestInReach returns the replica that the input gets to first, among those
// that fail only for want of a route.
func (p *Placer) soonestInReach(t *routing.Table, snapshot *placement.Snapshot, function placement.Function, status map[string]placement.Status) string {
	for host, s := range status {
		// A node that is out of reach looks down whether or not it is.
		_, inReach := snapshot.Route(p.Self, host, 0)
		s.Down = s.Down && inReach
		status[host] = s
	}
	cutOff := slices.DeleteFunc(snapshot.Explain(function, status), func(v placement.Verdict) bool { return v.Refusal != placement.RefusedRoute })
	var best string
	var soonest time.Time
	for _, v := range cutOff[:min(len(cutOff), maxForecastCandidates)] {
		if f := p.forecast(t, snapshot, v.Node, function.Inputs[0].Size, false); f.found() && (best == "" || f.Arrive.Before(soonest)) {
			best, soonest = v.Node, f.Arrive
		}
	}
	return best
}
