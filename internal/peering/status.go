package peering

import "time"

// LinkStatus is what a node knows of its link to one neighbour.
type LinkStatus struct {
	Peer string
	// Address is where the peer is dialled over this link. It is empty if the peer dials out.
	Address string
	// Up says whether the link carries traffic now, and Since when that last changed.
	// Since is zero for a link that has not been tried, because nothing has needed it.
	Up    bool
	Since time.Time
	// Error is why the link is down, if that is known.
	Error string
	// Protocol is 2, or 1 for a node of the first release. It is 0 while the link is down.
	Protocol int
	// Declared and Measured are rates toward the peer, in bits per second. Each is 0 if unknown.
	Declared, Measured float64
	// RoundTrip is 0 until it has been measured.
	RoundTrip time.Duration
	// Connections counts those of its session.
	Connections int
	// Relayed is the bytes of other nodes' traffic that wait for the link, by class.
	Relayed map[Class]int64
}

// Links shows a node's links.
type Links interface {
	// Links lists them by peer and address: those that the Topology has up now, and any other that was used.
	Links() []LinkStatus
	// NextHop returns the neighbour by which traffic for a node leaves, or will once
	// that link is back. It is empty if the Topology has no route now.
	NextHop(node string) string
}
