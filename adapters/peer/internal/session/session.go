// Package session keeps an encrypted session with each neighbour, and tells its
// user when to send how much.
//
// A session is one or more TCP connections, which either node may open and both
// use. Several fill a long or lossy link where one cannot. So records may arrive
// out of order, but none is lost unless the whole session ends, and both ends
// learn of that.
package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/peering"
)

const (
	tick = time.Second
	// A session that has sent nothing for beatTicks sends an empty record. One that has
	// heard nothing is checked with a new connection after doubtTicks, and ends after patience.
	beatTicks  = 3
	doubtTicks = 5
	patience   = 13 * time.Second
	// Each connection also speaks for itself, often enough to keep its place in NATs and proxies.
	connBeatTicks, connDeadTicks = 20, 60
	// maxConns leaves room for both ends to open what they want at once.
	maxConns = 2*mostWanted + 8
)

var (
	errSilent    = fmt.Errorf("nothing arrived for %v", patience)
	errHungUp    = errors.New("the connection was closed by the other side")
	errRestarted = errors.New("the other side has begun a new session")
)

// Handler is the user of the sessions. Its methods must not block.
type Handler interface {
	// Opened and Closed begin and end a session. A link has one session at a time.
	Opened(*Session)
	Closed(*Session, error)
	// Changed says that the Status or the Figures of some link differ.
	Changed()
	// Fill appends about size bytes of frames, of class lowest or above. It also
	// reports whether any frame of any class is left.
	Fill(s *Session, record []byte, size int, lowest peering.Class) (_ []byte, more bool)
	// Receive takes the frames of one record, and must not keep the slice. An error drops the peer.
	Receive(s *Session, frames []byte) error
}

// Session is safe for concurrent use.
type Session struct {
	// Link is the link that it runs on.
	Link *Link

	// theirs is the generation of the other side.
	theirs generation
	ctx    context.Context
	end    context.CancelCauseFunc
	// quiet counts the ticks since a byte arrived.
	quiet atomic.Int64

	mu    sync.Mutex
	conns []*conn
	meter meter
	// pending is set when the Handler may have frames to give, and waiting when it has some that the window holds back.
	pending, waiting bool
	// filling is set while a connection is asking the Handler.
	filling       bool
	pacer, nudger *time.Timer
	// spare counts the ticks for which it has had more connections than it needs.
	spare int
	mute  int
	// wantedThere is how many connections the other side would like.
	wantedThere int
	// told are the figures of the last Handler.Changed.
	told Figures
}

// Wake says that the Handler has frames to send.
func (s *Session) Wake() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = true
	s.dispatch()
}

// wakeAfter needs the lock.
func (s *Session) wakeAfter(wait time.Duration) {
	// Waking for each record would cost more than the short bursts that this makes.
	if wait = max(wait, 2*time.Millisecond); s.pacer == nil {
		s.pacer = time.AfterFunc(wait, s.Wake)
	} else {
		s.pacer.Reset(wait)
	}
}

// nudgeSoon follows the last records with empty ones. TCP finds a lost packet at once if
// a later one arrives, and else only after a time-out. It needs the lock.
func (s *Session) nudgeSoon() {
	wait := s.meter.roundTrip() / 8
	if s.nudger != nil {
		s.nudger.Reset(wait)
		return
	}
	s.nudger = time.AfterFunc(wait, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		for _, c := range s.conns {
			if len(c.flights) > 0 && s.meter.empty {
				c.askToSpeak()
			}
		}
	})
}

// Drop ends the session with a peer that has broken the protocol.
func (s *Session) Drop(cause error) {
	s.end(violation{cause})
}

type violation struct{ error }

// Figures returns what is known of the link now.
func (s *Session) Figures() Figures {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.meter.figures()
}

// Connections returns how many it has.
func (s *Session) Connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.conns)
}

// dispatch has the least busy connection send the next record. It needs the lock.
func (s *Session) dispatch() {
	if !s.pending || s.filling {
		return
	}
	if c := s.leastBusy(); c != nil {
		s.pending, s.filling, c.fill = false, true, true
		c.called.Signal()
	}
}

// leastBusy returns the free connection with the least in flight. One that is overdue comes last,
// as the kernel would take more for it, and hold that back behind a lost packet.
func (s *Session) leastBusy() (best *conn) {
	if len(s.conns) == 1 && s.conns[0].free {
		return s.conns[0]
	}
	overdue, least := time.Now().Add(-time.Duration(s.meter.span()*float64(time.Second))), math.MaxInt
	for _, c := range s.conns {
		load := c.inFlight
		if len(c.flights) > 0 && c.flights[0].at.Before(overdue) {
			load += 2 * mostInFlight
		}
		if c.free && load < least {
			best, least = c, load
		}
	}
	return best
}

// add starts a connection. It reports false if the session has its fill.
func (s *Session) add(c *conn, roundTrip time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) == maxConns {
		return false
	}
	if len(s.conns) == 0 {
		s.meter.begin(s.Link.plan.Load().Rate, roundTrip, time.Now())
	}
	// An idle session has no other way to find that its first handshake was merely held up.
	s.meter.least[0] = min(s.meter.least[0], roundTrip)
	// The first record of the side that dialled shows that its hello was no replay.
	c.session, c.called.L, c.speak = s, &s.mu, c.dialled
	s.conns = append(s.conns, c)
	heed := func(err error) {
		if err != nil {
			s.end(err)
		}
	}
	s.Link.manager.tasks.Go(func() { heed(c.writeRecords()) })
	s.Link.manager.tasks.Go(func() { heed(c.readRecords()) })
	return true
}

// missing returns how many more connections this side should open.
func (s *Session) missing() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	dialled := slices.ContainsFunc(s.conns, func(c *conn) bool { return c.dialled })
	accepted := slices.ContainsFunc(s.conns, func(c *conn) bool { return !c.dialled })
	if !dialled || accepted && s.Link.Peer < s.Link.manager.config.Node {
		return 0
	}
	return max(s.wanted(), s.wantedThere) - len(s.conns)
}

// dropSpare closes the connections that a passing delay had this side open. It keeps one
// of its own, as the other side may be closing its own too.
func (s *Session) dropSpare() {
	const patientTicks = 30
	spare := len(s.conns) - max(s.wanted(), s.wantedThere)
	if s.spare++; spare <= 0 {
		s.spare = 0
	} else if s.spare < patientTicks {
		return
	}
	own := slices.DeleteFunc(slices.Clone(s.conns), func(c *conn) bool { return !c.dialled || c.leaving })
	for i := 1; i < len(own) && i <= spare; i++ {
		own[i].leaving, s.spare = true, 0
		own[i].askToSpeak()
	}
}

func (s *Session) wanted() int { return s.meter.connsWanted(s.conns[0].control) }

// watch runs until the session ends. It counts ticks in place of time, so that a
// process that was itself suspended does not blame its peers.
func (s *Session) watch() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for s.ctx.Err() == nil {
		select {
		case <-ticker.C:
			s.onTick()
		case <-s.ctx.Done():
		}
	}
	if cause, broke := errors.AsType[violation](context.Cause(s.ctx)); broke {
		s.Link.manager.warnOnce("dropped a session that carried garbage, or too much", "peer", s.Link.Peer, "error", cause)
	}
	s.Link.retire(s)
	s.mu.Lock()
	conns := s.conns
	for _, c := range conns {
		c.called.Signal()
	}
	s.mu.Unlock()
	for _, c := range conns {
		c.close()
	}
}

func (s *Session) onTick() {
	quiet := s.quiet.Add(1)
	if time.Duration(quiet)*tick > patience {
		s.end(errSilent)
	}
	s.mu.Lock()
	for _, c := range s.conns {
		if c.quiet.Add(1) > connDeadTicks {
			s.end(errors.New("one of its connections has gone silent"))
		}
		if c.mute++; c.mute >= connBeatTicks {
			c.askToSpeak()
		}
	}
	if s.mute++; s.mute >= beatTicks {
		cmp.Or(s.leastBusy(), s.conns[0]).askToSpeak()
	}
	s.dropSpare()
	s.meter.declared = s.Link.plan.Load().Rate
	s.mu.Unlock()
	if quiet >= doubtTicks || s.missing() > 0 {
		s.Link.wake()
	}
}
