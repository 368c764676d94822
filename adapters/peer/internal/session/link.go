package session

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// Plan is what the Topology says of a link.
type Plan struct {
	// Address is the peer's URL. With none, only the peer can open the session.
	Address string
	// Rate is the declared one in bytes a second, or 0.
	Rate float64
	// Keep has the link dial whenever it has no session.
	Keep bool
}

// Status is the state of a link at one time.
type Status struct {
	// Session is nil while the link is down.
	Session *Session
	// Legacy is set while a node of the first release answers. It knows no sessions.
	Legacy bool
	// Since is when the link last came up or went down, and Err why it is down.
	Since time.Time
	Err   error
	// Tries counts the calls of Try whose attempts are over.
	Tries int64
	// Last are the figures of the last session.
	Last Figures
}

// generation changes whenever a node gives up a session. By it the other node
// tells a further connection of its session from the first of a new one.
type generation struct {
	Run   uint64 `json:"run"`
	Count uint64 `json:"count"`
}

// Link opens and accepts the sessions over one link to one peer.
type Link struct {
	Peer, Key string

	manager *Manager
	plan    atomic.Pointer[Plan]
	status  atomic.Pointer[Status]
	tries   atomic.Int64
	woken   chan struct{}

	// mu orders the changes of status, and the calls that tell the Handler of them.
	mu    sync.Mutex
	ours  generation
	meter meter
	// hadSession is set until a peer that has had one turns out to run the first release.
	hadSession bool
	dialler
}

func newLink(m *Manager, peer, key string) *Link {
	l := &Link{Peer: peer, Key: key, manager: m, ours: generation{Run: m.run}, woken: make(chan struct{}, 1)}
	l.plan.Store(new(Plan))
	l.status.Store(new(Status))
	return l
}

// Status never blocks.
func (l *Link) Status() Status { return *l.status.Load() }

// Plan returns the plan in force.
func (l *Link) Plan() Plan { return *l.plan.Load() }

// SetPlan never blocks.
func (l *Link) SetPlan(plan Plan) {
	if plan != l.Plan() {
		l.plan.Store(&plan)
		l.wake()
	}
}

// Try has a link with no session dial at once. The attempt is over when Status.Tries reaches the result.
func (l *Link) Try() int64 {
	defer l.wake()
	return l.tries.Add(1)
}

func (l *Link) wake() {
	select {
	case l.woken <- struct{}{}:
	default:
	}
}

func (l *Link) generation() generation {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.ours
}

// attach adds a connection, which was made between two generations, to the link's session.
func (l *Link) attach(c *conn, ours, theirs generation, roundTrip time.Duration) {
	c.control = tune(c.socket, roundTrip)
	l.mu.Lock()
	if !l.join(c, ours, theirs, roundTrip) {
		defer c.close()
	}
	l.mu.Unlock()
	l.wake()
}

func (l *Link) join(c *conn, ours, theirs generation, roundTrip time.Duration) bool {
	status := l.Status()
	switch s := status.Session; {
	case ours != l.ours || l.manager.ctx.Err() != nil:
		return false
	case s == nil:
	case s.theirs == theirs:
		return s.ctx.Err() == nil && s.add(c, roundTrip)
	case s.theirs.Run == theirs.Run && s.theirs.Count > theirs.Count:
		return false
	default:
		// The other side has forgotten that session already, so our generation can stay.
		s.end(errRestarted)
		l.setDown(s)
	}
	s := &Session{Link: l, theirs: theirs, meter: l.meter, pending: true}
	s.ctx, s.end = context.WithCancelCause(l.manager.ctx)
	// Nothing is read before the Handler knows of the session.
	c.ready = make(chan struct{})
	defer close(c.ready)
	s.add(c, roundTrip)
	l.status.Store(&Status{Session: s, Since: time.Now(), Tries: status.Tries})
	l.hadSession = true
	l.manager.config.Handler.Opened(s)
	l.manager.tasks.Go(s.watch)
	l.stopDialling()
	return true
}

// retire notes the end of a session.
func (l *Link) retire(s *Session) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.Status().Session == s {
		brief := time.Since(l.Status().Since) < tick
		l.ours.Count++
		l.setDown(s)
		if l.stopDialling(); brief {
			l.gap = longestGap
		}
		l.wake()
	}
}

func (l *Link) setDown(s *Session) {
	s.mu.Lock()
	l.meter = s.meter
	s.mu.Unlock()
	cause := context.Cause(s.ctx)
	l.status.Store(&Status{Since: time.Now(), Err: cause, Tries: l.Status().Tries, Last: l.meter.figures()})
	l.manager.config.Handler.Closed(s, cause)
}
