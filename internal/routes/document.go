// Package routes is the resolved model of Brokers, Triggers and the topology:
// what serve builds from files, what the controller publishes, and what a node
// runs. Every default and inherited value is already filled in.
package routes

import (
	"time"

	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/placement"
)

// Document is one consistent set of routes. It is not changed once built.
type Document struct {
	// Version differs between documents that differ.
	Version  string             `json:"version"`
	Brokers  []Broker           `json:"brokers,omitempty"`
	Triggers []Trigger          `json:"triggers,omitempty"`
	Topology placement.Topology `json:"topology,omitzero"`
}

// Broker is a Broker of class Databelt.
type Broker struct {
	Namespace string `json:"namespace"`
	Name      string `json:"name"`
	// Homes maps each named state to its home node. A name with a slash, such
	// as summary/north, has the home of its first segment.
	Homes map[string]string `json:"homes,omitempty"`
	// TokenDigests are the SHA-256 digests, in hex, of the bearer tokens that
	// ingress accepts. With none, ingress is open.
	TokenDigests []string `json:"tokenDigests,omitempty"`
	// Quota is the most bytes that it takes of one node's store, or zero.
	Quota int64 `json:"quota,omitempty"`
	// Dedupe is how long a node knows a repeat of an event, or zero.
	Dedupe  time.Duration `json:"dedupe,omitempty"`
	Options Options       `json:"options"`
}

// Trigger is a Trigger of one of the document's Brokers.
type Trigger struct {
	Namespace  string      `json:"namespace"`
	Name       string      `json:"name"`
	Broker     string      `json:"broker"`
	Filter     filter.Spec `json:"filter,omitzero"`
	Subscriber Destination `json:"subscriber"`
	Delivery   Delivery    `json:"delivery"`
	Options    Options     `json:"options"`
	// Paused says why the subscriber cannot be called for now. A paused Trigger
	// still matches events and keeps what it holds.
	Paused string `json:"paused,omitempty"`
}

// ID returns namespace/name.
func (b *Broker) ID() string { return b.Namespace + "/" + b.Name }

// ID returns namespace/name.
func (t *Trigger) ID() string { return t.Namespace + "/" + t.Name }

// BrokerID returns the ID of the Trigger's Broker.
func (t *Trigger) BrokerID() string { return t.Namespace + "/" + t.Broker }

// Destination is a resolved address.
type Destination struct {
	URL string `json:"url"`
	// CACerts is PEM, trusted beside the system's roots.
	CACerts string `json:"caCerts,omitempty"`
}

// Delivery says how a Trigger's events are sent and retried.
type Delivery struct {
	// Retry counts the attempts after the first.
	Retry int `json:"retry,omitempty"`
	// Linear selects waits of d, 2d, 3d in place of d, 2d, 4d.
	Linear       bool          `json:"linear,omitempty"`
	BackoffDelay time.Duration `json:"backoffDelay,omitempty"`
	// Timeout bounds each request. Zero means no bound.
	Timeout time.Duration `json:"timeout,omitempty"`
	// RetryAfterMax caps a subscriber's Retry-After. Nil means the cap of the
	// backoff; zero means that the header is ignored.
	RetryAfterMax *time.Duration `json:"retryAfterMax,omitempty"`
	// Structured selects format: json.
	Structured     bool         `json:"structured,omitempty"`
	DeadLetterSink *Destination `json:"deadLetterSink,omitempty"`
}

// Hosts returns the names of the nodes of a topology that run Databelt.
func Hosts(topology placement.Topology) []string {
	var hosts []string
	for _, n := range topology.Nodes {
		if n.Runs() {
			hosts = append(hosts, n.Name)
		}
	}
	return hosts
}
