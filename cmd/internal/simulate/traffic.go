package simulate

import (
	"math"
	"slices"
	"time"

	"databelt.dev/databelt/placement"
)

// linkCheck is the longest time between two looks at whether a transfer's links are still up.
const linkCheck = time.Second

// traffic moves bytes as a fluid. Transfers that meet on a link share it fairly.
type traffic struct {
	*clock
	flows []*flow
	// settled is when the flows' bits were last counted, and epoch tells a current wake-up from stale ones.
	settled time.Time
	epoch   int
}

type flow struct {
	route placement.Route
	// stillUp asks the sky, not the forecast that the route was chosen by.
	stillUp    func(at time.Time) bool
	checked    time.Time
	bits, rate float64
	// end is told the bytes that did not arrive, if a link closed.
	end func(broken bool, left int64)
}

func (t *traffic) send(snapshot *placement.Snapshot, route placement.Route, size int64, end func(broken bool, left int64)) {
	t.count()
	t.flows = append(t.flows, &flow{
		route: route, bits: 8 * float64(size), checked: t.now, end: end,
		stillUp: func(at time.Time) bool { return snapshot.StillUp(route, at) },
	})
	t.replan()
}

func (t *traffic) count() {
	for _, f := range t.flows {
		if math.IsInf(f.rate, 1) {
			f.bits = 0
		} else {
			f.bits -= f.rate * t.now.Sub(t.settled).Seconds()
		}
	}
	t.settled = t.now
}

func (t *traffic) replan() {
	if t.epoch++; len(t.flows) == 0 {
		return
	}
	share(t.flows)
	epoch, seconds := t.epoch, linkCheck.Seconds()
	for _, f := range t.flows {
		seconds = min(seconds, max(f.bits, 0)/f.rate, (linkCheck - t.now.Sub(f.checked)).Seconds())
	}
	t.after(time.Duration(math.Ceil(seconds*1e9)), func() {
		if epoch == t.epoch {
			t.count()
			t.flows = slices.DeleteFunc(t.flows, t.isOver)
			t.replan()
		}
	})
}

func (t *traffic) isOver(f *flow) bool {
	if f.bits < 1 {
		t.after(f.route.Latency, func() { f.end(!f.stillUp(t.now), 0) })
		return true
	}
	since := t.now.Sub(f.checked)
	if since < linkCheck {
		return false
	}
	if f.checked = t.now; f.stillUp(t.now) {
		return false
	}
	// What was sent since the last look may not have arrived.
	t.after(0, func() { f.end(true, int64((f.bits+f.rate*since.Seconds())/8)) })
	return true
}

// share gives the flows max-min fair rates: the link that can give each of its
// flows least decides their rate, and what they leave elsewhere goes to the others.
func share(flows []*flow) {
	type pipe struct {
		free      float64
		undecided int
		flows     []*flow
	}
	var pipes []*pipe
	byEnds, pipesOf := map[[2]string]*pipe{}, map[*flow][]*pipe{}
	for _, f := range flows {
		f.rate = math.Inf(1)
		for _, link := range f.route.Links {
			if link.Bandwidth == 0 {
				continue
			}
			ends := [2]string{link.From, link.To}
			if byEnds[ends] == nil {
				byEnds[ends] = &pipe{free: link.Bandwidth}
				pipes = append(pipes, byEnds[ends])
			}
			p := byEnds[ends]
			p.undecided, p.flows, pipesOf[f] = p.undecided+1, append(p.flows, f), append(pipesOf[f], p)
		}
	}
	for len(pipes) > 0 {
		tightest, rate := pipes[0], math.Inf(1)
		for _, p := range pipes {
			if each := p.free / float64(p.undecided); each < rate {
				tightest, rate = p, each
			}
		}
		for _, f := range tightest.flows {
			if math.IsInf(f.rate, 1) {
				f.rate = rate
				for _, p := range pipesOf[f] {
					p.free, p.undecided = p.free-rate, p.undecided-1
				}
			}
		}
		pipes = slices.DeleteFunc(pipes, func(p *pipe) bool { return p.undecided == 0 })
	}
}
