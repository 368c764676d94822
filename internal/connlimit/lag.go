package connlimit

import "time"

const (
	// leastPace, in bytes a second, is the pace below which a client falls behind.
	leastPace = 8 << 10
	// maxLead lets a client pause between bursts, but not live off an early one.
	maxLead = time.Second
)

// Lag is how far a client is behind the least pace. Only time spent waiting for
// it counts, not time in which the node has nothing to give or take. It is not
// safe for concurrent use.
type Lag struct {
	behind time.Duration
	// since is when the present wait began, or zero.
	since time.Time
}

// Wait notes that the node has begun to wait for the client.
func (l *Lag) Wait() {
	if l.since.IsZero() {
		l.since = time.Now()
	}
}

// Moved ends the wait, in which the client sent or took so many bytes.
func (l *Lag) Moved(bytes int) {
	if !l.since.IsZero() {
		l.behind += time.Since(l.since)
	}
	l.behind, l.since = max(l.behind-time.Duration(bytes)*time.Second/leastPace, -maxLead), time.Time{}
}

// Behind returns the lag, and whether the node is waiting for the client now.
func (l *Lag) Behind(now time.Time) (lag time.Duration, waiting bool) {
	if l.since.IsZero() {
		return l.behind, false
	}
	return l.behind + now.Sub(l.since), true
}
