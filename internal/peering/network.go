package peering

import (
	"context"
	"time"
)

// Traffic says what an exchange carries, so that each link knows what to send next.
type Traffic struct {
	Class Class
	// Turn names a share of the class. Shares take turns.
	Turn string
	// Rank orders the exchanges of one share, from the earliest.
	Rank time.Time
	// Size is the bytes of the stream, or 0 if that is unknown.
	Size int64
	// Ready, if set, returns how many bytes of a stream that is still being made exist so far.
	Ready func() int64
	// Progress, if set, is told how much of a Push's stream has been queued for the
	// link, and then that all of it has left.
	Progress func(queued int64, left bool)
}

// Way is how a node is reached now. Rates are in bytes a second.
type Way struct {
	// Legacy is set for a node of the first release.
	Legacy bool
	// Rate is the measured or declared rate of all routes together, or 0 if it is unknown.
	// Pace is a rate to plan for, which errs on the high side and is never 0.
	Rate, Pace float64
	RoundTrip  time.Duration
}

// Network is a Client that also knows the routes. Its own exchanges are Control traffic.
type Network interface {
	Client
	// With returns a Client whose exchanges are that traffic.
	With(Traffic) Client
	// Reach returns the way to a node, and first finds one if it has to.
	Reach(ctx context.Context, node string) (Way, error)
	// Known returns the way to a node if one is open. It never waits or dials.
	Known(node string) (Way, bool)
	// Wait returns how long new traffic of a class would wait for the exchanges that are open on the way to a node.
	Wait(node string, class Class) time.Duration
	// Custodian returns, for a node that is not up, the one in reach that is nearest
	// to it. It is empty if none is nearer than this node.
	Custodian(node string) string
}
