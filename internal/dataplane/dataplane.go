// Package dataplane is the contract between the broker package and what wires it
// to stores, peers and listeners. It lives here so that it can change freely.
package dataplane

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

// WorkflowHeader tells a sender the workflow id of the event that was accepted.
const WorkflowHeader = "Databelt-Workflow-Id"

// Config is what a node is made of.
type Config struct {
	// Name is the node's name in the topology.
	Name string
	// PublicURL is where its functions reach it, with no trailing slash.
	PublicURL string
	// Secrets sign references: the first signs, and all verify. With none, the
	// node makes one and keeps it in its store.
	Secrets []string
	Store   queue.Backend
	// SetAside, if set, is that of a queue.Maintainable.
	SetAside func(ctx context.Context, id string) (where string, _ error)
	// Global is the global store, or nil.
	Global state.Store
	Peers  peering.Network
	// Dial, if set, opens the connections to subscribers and sinks in place of TCP.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Snapshot returns the network as it is now.
	Snapshot func() *placement.Snapshot
	// Readings, if set, returns at once what the node's sensors last said.
	Readings func() Readings
	// Carrying, if set, is told of each transfer to or from a peer, with its size
	// or else zero, so that an emulated network can take the elected route.
	Carrying func(peer string, size int64) (done func())
	// MaxPayload is in bytes, and so is StoreLimit, where zero means none.
	MaxPayload, StoreLimit int64
	// StateOverhead is the bytes that the store takes for each state beyond its size, and StateMarkup the percent.
	StateOverhead, StateMarkup int64
	// MaxCalls is the most calls to subscribers and sinks that the process can afford at once, or zero.
	MaxCalls int
	// Takeover is how long a node must be silent before its replicas take over.
	Takeover time.Duration
	// Log, Observe and Tracer may be nil.
	Log     *slog.Logger
	Observe activity.Observer
	Tracer  activity.Tracer
}

// Readings are a node's temperature and the power that it draws. Each is nil if unknown.
type Readings struct{ Celsius, Watts *float64 }

// Node is a running data plane.
type Node interface {
	// Handler serves ingress, probes and reads of states.
	http.Handler
	// Server serves other nodes.
	peering.Server
	Inventory
	Drainer
	// Apply puts routes in force. After an error the old ones stay.
	Apply(*routes.Document) error
	// Routes returns the routes in force, or nil.
	Routes() *routes.Document
	// Runtimes returns the origins that have announced themselves as fusion runtimes.
	Runtimes() []string
	// Ready says why the node cannot take events, or returns nil.
	Ready() error
	// Drain refuses new events and waits for the calls and transfers under way,
	// cutting them short when ctx ends. Reads go on meanwhile.
	Drain(ctx context.Context)
	// Close stops everything. It leaves the store and the peers to their owner.
	Close()
}

// ErrNoDeadLetter says that this node has no dead letter of that id.
var ErrNoDeadLetter = errors.New("no such dead letter")

// Inventory shows and mends what one node holds. Lists come in pages: up to
// limit items whose ID sorts after after.
type Inventory interface {
	States(ctx context.Context, after string, limit int) ([]State, error)
	DeadLetters(ctx context.Context, after string, limit int) ([]DeadLetter, error)
	// Replay queues a dead letter again, for the Trigger that failed alone.
	Replay(ctx context.Context, id string) error
	// Drop deletes a dead letter and releases its states.
	Drop(ctx context.Context, id string) error
	// Backlog counts the entries that wait on this node, by Trigger.
	Backlog(ctx context.Context) (map[string]int, error)
	// Outbound counts what waits here for other nodes, under the neighbour that nextHop
	// gives for each. It reads every such entry, so callers keep its result for a while.
	Outbound(ctx context.Context, nextHop func(node string) string) (Queues, error)
	// Used returns the bytes that count against the store limit.
	Used() int64
	// Capacity returns the most that Used can be, or zero if no bound is known.
	Capacity() int64
}

// Queues is what waits for each neighbour, by class.
type Queues map[string]map[peering.Class]Queued

// Queued is some deliveries that wait for a link. Bytes counts their attributes
// and payloads before compression, and a state once for each link.
type Queued struct {
	Events int   `json:"events"`
	Bytes  int64 `json:"bytes"`
}

// State is a state that a node keeps or awaits.
type State struct {
	ID   string `json:"id"`
	Key  string `json:"key"`
	Size int64  `json:"size"`
	// Stored is false while the bytes are not all on this node.
	Stored     bool     `json:"stored"`
	WaitingFor []string `json:"waitingFor"`
}

// DeadLetter is a delivery that was given up.
type DeadLetter struct {
	ID       string    `json:"id"`
	Broker   string    `json:"broker"`
	Trigger  string    `json:"trigger"`
	Workflow string    `json:"workflow"`
	Event    string    `json:"event"`
	Type     string    `json:"type"`
	Source   string    `json:"source"`
	Size     int64     `json:"size"`
	Attempts int       `json:"attempts"`
	Status   int       `json:"status,omitempty"`
	Reason   string    `json:"reason"`
	At       time.Time `json:"at"`
	Until    time.Time `json:"until"`
}
