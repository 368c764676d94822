package routes

import (
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/placement"
)

// NoFusion is the fusion group that opts out of fusion.
const NoFusion = "none"

// Options are the databelt.dev/ annotations of a Broker or a Trigger.
type Options struct {
	// Threshold is the size in bytes above which a payload is delivered by key.
	Threshold int64 `json:"threshold"`
	// PayloadData is payload: data.
	PayloadData bool             `json:"payloadData,omitempty"`
	Policy      placement.Policy `json:"policy"`
	SLO         time.Duration    `json:"slo,omitempty"`
	// Node is where the subscriber runs, if that is known.
	Node     string    `json:"node,omitempty"`
	Replicas []Replica `json:"replicas,omitempty"`
	// Demand, Runtime, RadiusKm and Reach are what one call asks of a node.
	Demand   placement.Resources  `json:"demand,omitzero"`
	Runtime  time.Duration        `json:"runtime,omitempty"`
	RadiusKm float64              `json:"radiusKm,omitempty"`
	Reach    []placement.NodeType `json:"reach,omitempty"`
	Emits    []string             `json:"emits,omitempty"`
	// FusionGroup is empty when the group is to be found.
	FusionGroup string `json:"fusionGroup,omitempty"`
	// Needs are names of named states, in which {attribute} stands for an
	// attribute of the event.
	Needs       []string      `json:"needs,omitempty"`
	Join        []string      `json:"join,omitempty"`
	JoinTimeout time.Duration `json:"joinTimeout"`
	Concurrency int           `json:"concurrency"`
	OrderBy     string        `json:"orderBy,omitempty"`
	Grace       time.Duration `json:"grace"`
	Retention   time.Duration `json:"retention"`
	// Replicated is durability: replicated.
	Replicated bool `json:"replicated,omitempty"`
	// PercentHeaders is header-encoding: percent.
	PercentHeaders bool `json:"percentHeaders,omitempty"`
	// Priority is Normal, Urgent or Bulk.
	Priority peering.Class `json:"priority,omitempty"`
	// NewestFirst is queue: newest-first.
	NewestFirst bool `json:"newestFirst,omitempty"`
	// MaxAge is zero if events never get too old.
	MaxAge time.Duration `json:"maxAge,omitempty"`
}

// Function describes a call to the scheduler, but for its inputs. Its candidates
// are the replicas or the stated node, if there are any.
func (o *Options) Function(name string) placement.Function {
	function := placement.Function{Name: name, Demand: o.Demand, Runtime: o.Runtime, SLO: o.SLO, RadiusKm: o.RadiusKm, Reach: o.Reach}
	for _, replica := range o.Replicas {
		function.Candidates = append(function.Candidates, replica.Node)
	}
	if o.Node != "" {
		function.Candidates = []string{o.Node}
	}
	return function
}

// Demands reports whether the function asks anything of its node.
func (o *Options) Demands() bool {
	return o.Demand != placement.Resources{} || o.RadiusKm > 0 || len(o.Reach) > 0
}

// Replica is one of the places where a function runs.
type Replica struct {
	Node string `json:"node"`
	URL  string `json:"url"`
}

// DefaultOptions returns the options of an object with no annotations.
func DefaultOptions() Options {
	return Options{
		Threshold:   64 << 10,
		Policy:      placement.Successor,
		JoinTimeout: 5 * time.Minute,
		Concurrency: 64,
		Grace:       5 * time.Minute,
		Retention:   7 * 24 * time.Hour,
	}
}

// DefaultDelivery returns the delivery of a Trigger for which neither it nor
// its Broker gives one.
func DefaultDelivery() Delivery {
	return Delivery{Retry: 10, BackoffDelay: 200 * time.Millisecond}
}
