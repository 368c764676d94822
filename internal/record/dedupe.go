package record

import "time"

const (
	// Dedupe: a digest of a Broker, a source and an id; a Seen.
	Dedupe = "dedupe"
	// DedupeTimers is the table of timers for Dedupe.
	DedupeTimers = "timers/dedupe"
)

// Seen is an event that a Broker with dedupe has taken on this node.
type Seen struct {
	Broker   string    `json:"broker"`
	Workflow string    `json:"workflow"`
	Until    time.Time `json:"until"`
	// Replicas are the ReplicaIDs of its deliveries. A repeat gets its 202 only once those exist.
	Replicas []string `json:"replicas,omitempty"`
}
