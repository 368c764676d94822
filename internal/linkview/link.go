// Package linkview describes a node's links for the links command and the metrics.
// It joins what the transport knows to what waits in the store and the contacts to come.
package linkview

import (
	"time"

	"databelt.dev/databelt/internal/peering"
)

// Classes are the classes that can wait for a link, from the first to cross.
var Classes = []peering.Class{peering.Urgent, peering.Normal, peering.Bulk}

// The states of a link.
const (
	Up   = "up"
	Down = "down"
	// Untried is a link that nothing has needed yet.
	Untried = "untried"
)

// Link is one direction of a link, as its sending end sees it. Users' scripts
// read these JSON names, so fields are only ever added.
type Link struct {
	Peer string `json:"peer"`
	// Address is where the peer is dialled. It is empty if the peer dials out.
	Address string    `json:"address,omitempty"`
	State   string    `json:"state"`
	Since   time.Time `json:"since,omitzero"`
	// Error says why the link is down, if that is known.
	Error    string `json:"error,omitempty"`
	Protocol int    `json:"protocol,omitempty"`
	// Connections counts the TCP connections of its session.
	Connections int `json:"connections,omitempty"`
	// The rates are in bits per second. They and the round trip are 0 if unknown.
	Declared         float64 `json:"declaredBitsPerSecond,omitempty"`
	Measured         float64 `json:"measuredBitsPerSecond,omitempty"`
	RoundTripSeconds float64 `json:"roundTripSeconds,omitempty"`
	// Queue has the classes in which something waits, by name.
	Queue map[string]Queued `json:"queue"`
	// Counted is when the node's own deliveries were counted. If it is zero they
	// have not been, and Queue has only what the node relays.
	Counted time.Time `json:"counted,omitzero"`
	// Closes ends the contact that is open now. NextContact is the next to open.
	Closes      time.Time `json:"closes,omitzero"`
	NextContact Contact   `json:"nextContact,omitzero"`
	// Through is when the queue will have crossed. It is zero if that is unknown, or if nothing waits.
	Through time.Time `json:"through,omitzero"`
}

// Queued is what waits for a link in one class.
type Queued struct {
	// Events are this node's own deliveries.
	Events int `json:"events"`
	// Bytes includes RelayedBytes, which are other nodes' traffic.
	Bytes        int64 `json:"bytes"`
	RelayedBytes int64 `json:"relayedBytes,omitempty"`
}

// Contact is a time in which a link is up. Closes is zero if no end is in sight.
type Contact struct {
	Opens  time.Time `json:"opens"`
	Closes time.Time `json:"closes,omitzero"`
}

// Bytes returns all that waits for the link.
func (l *Link) Bytes() (total int64) {
	for _, queued := range l.Queue {
		total += queued.Bytes
	}
	return total
}
