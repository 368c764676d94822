package placer

import (
	"fmt"
	"math/bits"
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/placement"
)

const (
	// forecastLife is how long a forecast serves while its links have yet to open.
	forecastLife = 30 * time.Second
	// custodianTimeout is how long a node in reach may be silent before deliveries
	// go round it. Just after a link opens, every node behind it still looks down.
	custodianTimeout = 5 * time.Second
)

// maxForecasts is the count at which all are dropped, and found again as needed.
const maxForecasts = 4096

// forecasts has the ways to nodes that are out of reach. One can take seconds to
// find, so a backlog shares them, and they are found one at a time.
type forecasts struct {
	mu    sync.Mutex
	model *placement.Model
	known map[forecastKey]forecast
	// silent has the time since which a custodian has been in reach and down.
	silent map[string]silence
}

type forecastKey struct {
	target string
	size   int64
	// avoid lists, with spaces between, the nodes that are not to be custodians.
	avoid string
}

type forecast struct {
	placement.Decision
	made time.Time
}

type silence struct{ since, noticed time.Time }

func (f forecast) found() bool { return f.Reachable || !f.Arrive.IsZero() }

func (f forecast) servesAt(at time.Time) bool {
	return !at.After(f.made) || at.Sub(f.made) < forecastLife && (!f.found() || at.Before(f.Leave))
}

// forecast returns the way on which size bytes reach the target soonest. If
// direct is set, it leads through no custodian.
func (p *Placer) forecast(t *routing.Table, snapshot *placement.Snapshot, target string, size int64, direct bool) forecast {
	all := &p.forecasts
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.model != snapshot.Model() {
		all.model, all.known, all.silent = snapshot.Model(), map[forecastKey]forecast{}, map[string]silence{}
	}
	request := placement.Request{Source: p.Self, Subscriber: target, Margin: placement.NodeMargin}
	request.Avoid = slices.DeleteFunc(slices.Clone(t.Hosts), func(host string) bool {
		s := all.silent[host]
		return !direct && (p.isUp(host) || s.noticed.Sub(s.since) < custodianTimeout || time.Since(s.noticed) > forecastLife)
	})
	// A search that finds nothing is the slowest, and this one settles that for every size.
	inPieces := all.lookUp(snapshot, request)
	if request.Size = transfer.RoundUp(size); inPieces.found() {
		if whole := all.lookUp(snapshot, request); whole.found() {
			return whole
		}
	}
	// If no contact is long enough for the whole state, it goes over several.
	return inPieces
}

// lookUp needs the lock.
func (f *forecasts) lookUp(snapshot *placement.Snapshot, request placement.Request) forecast {
	key := forecastKey{request.Subscriber, request.Size, strings.Join(request.Avoid, " ")}
	if known, found := f.known[key]; found && known.servesAt(snapshot.Time()) {
		return known
	}
	if len(f.known) >= maxForecasts {
		clear(f.known)
	}
	f.known[key] = forecast{snapshot.Compute(request), snapshot.Time()}
	return f.known[key]
}

func (f *forecasts) noteSilence(host string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	s := f.silent[host]
	if time.Since(s.noticed) > custodianTimeout {
		s.since = time.Now()
	}
	s.noticed = time.Now()
	f.silent[host] = s
}

// nextStop returns the node to which a delivery goes now, on its way to a target
// that is out of reach, or else says what it waits for. Ordered deliveries take no
// custodian, since two that took different ones could change places.
func (p *Placer) nextStop(t *routing.Table, target string, size int64, ordered bool) (string, error) {
	snapshot := p.Snapshot()
	// A short contact may do for small payloads only, so those wait apart from large ones.
	wait := lane.Wait{For: fmt.Sprintf("%s%s %d %t", lane.LinkPrefix, target, bits.Len64(uint64(transfer.RoundUp(size))), ordered)}
	f := p.forecast(t, snapshot, target, size, ordered)
	// A contact that is too short for the whole payload still carries a part of it, which is kept.
	stop := target
	if f.found() && f.Node != p.Self {
		stop = f.Node
	}
	if _, open := snapshot.Route(p.Self, stop, 0); open && p.isUp(stop) {
		return stop, nil
	}
	switch {
	case !f.found() && ordered:
		wait.Reason = fmt.Sprintf("no route to %s opens within the forecast, and with order-by no other node may carry the event", target)
	case !f.found() || f.Node == p.Self:
		wait.Reason = fmt.Sprintf("no route to %s opens within the forecast", target)
	case f.Leave.After(snapshot.Time()):
		wait.Reason = fmt.Sprintf("it leaves for %s at %s, and reaches %s at %s",
			f.Node, f.Leave.UTC().Format(time.RFC3339), target, f.Arrive.UTC().Format(time.RFC3339))
	case !p.isUp(f.Node):
		p.forecasts.noteSilence(f.Node)
		return "", &peering.UnreachableError{Node: f.Node}
	default:
		return f.Node, nil
	}
	return "", wait
}

// Custodian returns the node in reach that is the next stop toward one that is not, or "".
func (p *Placer) Custodian(t *routing.Table, target string) string {
	if _, open := p.Snapshot().Route(p.Self, target, 0); open || !p.Snapshot().Model().Changes() {
		return p.Peers.Custodian(target)
	}
	stop, _ := p.nextStop(t, target, 0, false)
	return stop
}
