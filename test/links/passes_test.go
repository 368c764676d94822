package links

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/test/internal/rig"
)

// gaps says whether the Topology has the times of a link, and how the link is down between them.
type gaps struct {
	declared bool
	outage   memnet.Condition
}

var everyGap = map[string]gaps{
	"declared, reset": {true, cut}, "declared, silence": {true, blackHole},
	"unannounced, reset": {false, cut}, "unannounced, silence": {false, blackHole},
}

// passes are the contacts of a link. The first is counted from the start of the test.
type passes struct {
	link
	gaps
	first, length, period time.Duration
	count                 int
}

func (p passes) opens(pass int) time.Time {
	return rig.Epoch.Add(p.first + time.Duration(pass)*p.period)
}

func (p passes) closes(pass int) time.Time { return p.opens(pass).Add(p.length) }

func (p passes) inTopology() link {
	if p.declared {
		var windows []string
		for pass := range p.count {
			windows = append(windows, fmt.Sprintf("{opens: %s, closes: %s}", p.opens(pass).Format(time.RFC3339), p.closes(pass).Format(time.RFC3339)))
		}
		p.more = "windows: [" + strings.Join(windows, ", ") + "]"
	}
	return p.link
}

// follow takes the link down, and then opens and closes it in the background.
func (w network) follow(p passes) {
	way := w.way(p.from, p.to)
	way.Set(p.outage)
	reach := func(at time.Time, condition memnet.Condition) {
		select {
		case <-time.After(time.Until(at)):
			way.Set(condition)
		case <-w.t.Context().Done():
		}
	}
	var following sync.WaitGroup
	following.Go(func() {
		for pass := range p.count {
			reach(p.opens(pass), p.condition())
			reach(p.closes(pass), p.outage)
		}
	})
	w.t.Cleanup(following.Wait)
}

// inTurns returns the contacts of two links that are never up together.
func inTurns(near, far link, g gaps) (passes, passes) {
	const length, period, count = 20 * time.Second, 2 * time.Minute, 20
	return passes{near, g, 0, length, period, count}, passes{far, g, period / 2, length, period, count}
}

func (w network) launchWith(all ...passes) network {
	w.t.Helper()
	for _, p := range all {
		w.follow(p)
	}
	return w.launch()
}

func sleepUntil(at time.Time) { rig.Sleep(time.Until(at)) }
