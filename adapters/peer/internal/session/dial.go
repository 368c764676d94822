package session

import (
	"context"
	"errors"
	"math"
	"time"
)

const (
	// The gap between attempts doubles up to longestGap while they fail at once. On a link
	// that swallows everything each takes long to fail, so they overlap, silentGap apart.
	firstGap, longestGap = 25 * time.Millisecond, 500 * time.Millisecond
	silentGap            = time.Second
	// restGap is for a peer that works as it is: one of the first release, or one that took no further connection.
	restGap = time.Minute
)

// dialler is the part of a Link that opens connections. It needs the link's lock.
type dialler struct {
	ctx  context.Context
	stop context.CancelFunc
	// dialling counts the attempts under way, and lastDial is when the last began.
	dialling int
	lastDial time.Time
	gap      time.Duration
	// tried is the count of Try calls that attempts have begun for.
	tried int64
	// address is where the last attempt went.
	address string
	// absent is set while the Manager counts the link as one that keeps dialling.
	absent bool
}

// stopDialling ends the attempts under way, and lets the next begin soon.
func (d *dialler) stopDialling() {
	if d.stop != nil {
		d.stop()
	}
	d.ctx, d.stop, d.dialling, d.gap = nil, nil, 0, 0
}

func (l *Link) run() {
	timer := time.NewTimer(math.MaxInt64)
	defer timer.Stop()
	for l.wake(); ; {
		select {
		case <-l.woken:
		case <-timer.C:
		case <-l.manager.ctx.Done():
			return
		}
		l.mu.Lock()
		if wait := l.dialIfDue(); wait > 0 {
			timer.Reset(wait)
		}
		l.mu.Unlock()
	}
}

// dialIfDue returns when to look again, or 0 if that can wait for a wake.
func (l *Link) dialIfDue() time.Duration {
	plan, status, tries := l.Plan(), l.Status(), l.tries.Load()
	s, count, gap := status.Session, 1, max(l.gap, firstGap)
	if plan.Address != l.address && l.address != "" {
		if l.address = ""; s != nil {
			s.end(errors.New("its address has changed"))
		}
		if l.stopDialling(); status.Legacy {
			l.status.Store(&Status{Tries: status.Tries})
			l.manager.config.Handler.Changed()
		}
		return firstGap
	}
	crowd := l.countAbsent(s == nil && !status.Legacy && plan.Keep && plan.Address != "")
	switch {
	case plan.Address == "":
		return 0
	case s != nil && s.quiet.Load() >= doubtTicks:
		gap = silentGap
	case s != nil:
		if count, gap = s.missing(), l.gap; count <= 0 || l.dialling > 0 {
			return 0
		}
	case tries > l.tried:
		gap = 0
	case !plan.Keep:
		return 0
	case l.dialling > 0:
		gap = silentGap * crowd
	case !status.Legacy:
		gap *= crowd
	}
	if wait := time.Until(l.lastDial.Add(gap)); wait > 0 {
		return wait
	}
	if l.ctx == nil {
		l.ctx, l.stop = context.WithCancel(l.manager.ctx)
	}
	l.dialling, l.lastDial, l.tried, l.address = l.dialling+count, time.Now(), tries, plan.Address
	for range count {
		ctx, ours := l.ctx, l.ours
		l.manager.tasks.Go(func() { l.settle(ctx, tries, l.dial(ctx, plan.Address, ours, s)) })
	}
	return silentGap
}

// countAbsent returns by how much to stretch the gaps, so that hundreds of absent peers cost no more than a few.
func (l *Link) countAbsent(absent bool) time.Duration {
	const few = 16
	if absent && !l.absent {
		l.manager.absent.Add(1)
	} else if l.absent && !absent {
		l.manager.absent.Add(-1)
	}
	l.absent = absent
	return time.Duration(1 + l.manager.absent.Load()/few)
}

// dial opens a connection, for the session s if the link has one.
func (l *Link) dial(ctx context.Context, address string, ours generation, s *Session) error {
	c, theirs, roundTrip, err := l.manager.open(ctx, l, address, ours)
	if err != nil {
		return err
	}
	if s == nil || s.theirs != theirs || s.quiet.Load() < doubtTicks {
		l.attach(c, ours, theirs, roundTrip)
		return nil
	}
	// The link is back. TCP can take many seconds to notice that, where a new session takes two round trips.
	c.close()
	select {
	case <-time.After(roundTrip + 100*time.Millisecond):
		if s.quiet.Load() >= doubtTicks {
			s.end(errors.New("the link was silent for some seconds"))
		}
	case <-ctx.Done():
	}
	return nil
}

// settle records how an attempt ended.
func (l *Link) settle(ctx context.Context, tries int64, err error) {
	defer l.wake()
	l.mu.Lock()
	defer l.mu.Unlock()
	if ctx.Err() != nil {
		if l.Status().Session == nil {
			// The call of Try that it was for still needs its attempt.
			l.tried = min(l.tried, l.Status().Tries)
		}
		return
	}
	before := l.Status()
	if l.dialling--; err == nil {
		return
	} else if before.Session != nil {
		l.gap = restGap
		return
	}
	after := before
	after.Legacy, after.Err, after.Tries = errors.Is(err, errLegacy), err, max(before.Tries, tries)
	if l.gap = min(max(2*l.gap, firstGap), longestGap); after.Legacy {
		if l.gap = restGap; l.hadSession {
			l.manager.config.Log.Warn("a peer now answers as the first release, whose traffic is not encrypted without TLS", "peer", l.Peer)
		}
		l.hadSession = false
	}
	if after.Legacy != before.Legacy || before.Since.IsZero() {
		after.Since = time.Now()
	}
	l.status.Store(&after)
	if after.Since != before.Since || after.Tries != before.Tries || errors.Is(err, ErrWrongSecret) != errors.Is(before.Err, ErrWrongSecret) {
		l.manager.config.Handler.Changed()
	}
}
