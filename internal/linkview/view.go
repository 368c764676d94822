package linkview

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/placement"
)

// maxError bounds the text of a link's error, which may quote a peer.
const maxError = 256

// Config is what a View looks at.
type Config struct {
	Self     string
	Node     dataplane.Node
	Links    peering.Links
	Snapshot func() *placement.Snapshot
}

// View is safe for concurrent use. It does no work until it is asked.
type View struct {
	config    Config
	ctx       context.Context
	stop      context.CancelFunc
	surveying sync.WaitGroup
	last      atomic.Pointer[survey]

	mu sync.Mutex
	// running is closed when the survey under way ends. It is nil if there is none.
	running chan struct{}
}

// New returns a View, which must be closed before the node's store is.
func New(config Config) *View {
	v := &View{config: config}
	v.ctx, v.stop = context.WithCancel(context.Background())
	v.last.Store(&survey{forecast: &forecast{}})
	return v
}

// Close ends any count that is under way.
func (v *View) Close() {
	v.mu.Lock()
	v.stop()
	v.mu.Unlock()
	v.surveying.Wait()
}

// Links lists the links by peer. Of those to one peer, the first has this node's
// queue. If ctx ends before the queues are counted, the count before stands.
func (v *View) Links(ctx context.Context) []Link {
	s := v.latest(ctx)
	now := time.Now()
	statuses := s.complete(v.config.Links.Links(), v.config.Snapshot())
	links := make([]Link, len(statuses))
	for i, status := range statuses {
		links[i] = s.describe(status, now)
	}
	slices.SortStableFunc(links, func(a, b Link) int { return cmp.Or(cmp.Compare(a.Peer, b.Peer), byReadiness(&a, &b)) })
	for i := range links {
		link := &links[i]
		if i == 0 || links[i-1].Peer != link.Peer {
			for class, own := range s.queues[link.Peer] {
				relayed := link.Queue[class.String()].RelayedBytes
				link.Queue[class.String()] = Queued{own.Events, own.Bytes + relayed, relayed}
			}
		}
		if link.Bytes() > 0 && !link.Counted.IsZero() {
			link.Through = through(link.Bytes(), link.Measured, now, s.usable(link, v.config.Links.NextHop(link.Peer) != "", now)).UTC()
		}
	}
	return links
}

// complete adds the links that the transport has not met: those that open later, and those for which deliveries wait.
func (s *survey) complete(known []peering.LinkStatus, snapshot *placement.Snapshot) []peering.LinkStatus {
	statuses, ids, peers := slices.Clone(known), map[linkID]bool{}, map[string]bool{}
	for _, status := range known {
		ids[linkID{status.Peer, status.Address}], peers[status.Peer] = true, true
	}
	for id := range s.forecast.contacts {
		if peers[id.peer] = true; !ids[id] {
			statuses = append(statuses, peering.LinkStatus{Peer: id.peer, Address: id.address})
		}
	}
	for peer := range s.queues {
		if node, _ := snapshot.Node(peer); !peers[peer] {
			statuses = append(statuses, peering.LinkStatus{Peer: peer, Address: node.Address})
		}
	}
	return statuses
}

// describe fills in all of a link but this node's own queue.
func (s *survey) describe(status peering.LinkStatus, now time.Time) Link {
	link := Link{
		Peer: status.Peer, Address: status.Address, Since: status.Since.UTC(), Error: redact.Clip(redact.Secrets(status.Error), maxError),
		Protocol: status.Protocol, Connections: status.Connections,
		Declared: status.Declared, Measured: status.Measured, RoundTripSeconds: status.RoundTrip.Seconds(),
		Queue: map[string]Queued{}, Counted: s.counted.UTC(),
	}
	for class, bytes := range status.Relayed {
		if bytes > 0 {
			link.Queue[class.String()] = Queued{Bytes: bytes, RelayedBytes: bytes}
		}
	}
	contacts, open := s.forecast.contacts[linkID{link.Peer, link.Address}], false
	for _, c := range contacts {
		if !c.closes.After(now) {
			continue
		}
		if link.Declared = cmp.Or(link.Declared, c.rate); c.opens.After(now) {
			link.NextContact = Contact{c.opens.UTC(), s.forecast.end(c)}
			break
		}
		link.Closes, open = s.forecast.end(c), true
	}
	if len(contacts) == 0 {
		link.NextContact.Opens = s.nextDeparture(link.Peer, now)
	}
	switch isClosed := !open && (len(contacts) > 0 || !link.NextContact.Opens.IsZero()); {
	case status.Up:
		link.State = Up
	case status.Since.IsZero() && !isClosed:
		link.State = Untried
	default:
		link.State = Down
	}
	return link
}

// nextDeparture is the next contact with a peer that lies beyond relays, and so has none in the forecast.
func (s *survey) nextDeparture(peer string, now time.Time) (next time.Time) {
	for _, d := range s.departures {
		if d.hop == peer && d.at.After(now) && (next.IsZero() || d.at.Before(next)) {
			next = d.at.UTC()
		}
	}
	return next
}

// usable returns the contacts in which a link can be expected to carry its queue.
// Deliveries wait for the Topology's contacts, even if the peer answers between them.
func (s *survey) usable(link *Link, hasRoute bool, now time.Time) []contact {
	contacts := s.forecast.contacts[linkID{link.Peer, link.Address}]
	isOpen := func(c contact) bool { return !c.opens.After(now) && c.closes.After(now) }
	switch {
	case link.State == Down:
		// Nothing says when a link that has failed will be back, unless it has a later contact.
		return slices.DeleteFunc(slices.Clone(contacts), isOpen)
	case len(contacts) > 0 || !hasRoute:
		return contacts
	}
	// The link crosses relays or is not declared, so nothing says that it will close.
	return []contact{{now, now.Add(horizon), link.Declared}}
}

// byReadiness orders the links to one peer by which will carry the queue: the
// fastest that is up, or else the one that opens first.
func byReadiness(a, b *Link) int {
	rank := func(l *Link) int { return slices.Index([]string{Up, Untried, Down}, l.State) }
	opens := func(l *Link) int64 {
		if l.State != Down || l.NextContact.Opens.IsZero() {
			return math.MaxInt64
		}
		return l.NextContact.Opens.Unix()
	}
	rate := func(l *Link) float64 { return cmp.Or(l.Measured, l.Declared) }
	return cmp.Or(cmp.Compare(rank(a), rank(b)), cmp.Compare(opens(a), opens(b)), cmp.Compare(rate(b), rate(a)), cmp.Compare(a.Address, b.Address))
}
