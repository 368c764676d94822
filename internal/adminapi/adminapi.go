// Package adminapi has the messages of the admin API, and its client. Users'
// scripts read these JSON names, so fields are only ever added.
package adminapi

import (
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/history"
)

// The routes.
const (
	WorkflowsPath   = "/_api/v1/workflows/"
	StatesPath      = "/_api/v1/states"
	LinksPath       = "/_api/v1/links"
	DeadLettersPath = "/_api/v1/dead-letters"
)

// Unreachable is a node whose part of an answer is missing.
type Unreachable struct {
	Node   string `json:"node"`
	Reason string `json:"reason"`
}

// Failure is the body of any answer but a 200.
type Failure struct {
	Error       string        `json:"error"`
	Unreachable []Unreachable `json:"unreachable,omitempty"`
}

// State is one node's copy of a state.
type State struct {
	Node string `json:"node"`
	dataplane.State
}

// DeadLetter is a dead letter and the node that keeps it.
type DeadLetter struct {
	Node string `json:"node"`
	dataplane.DeadLetter
}

// Paging ends a page of a list. Next, unless empty, is the after of the next page.
type Paging struct {
	Next        string        `json:"next,omitempty"`
	Unreachable []Unreachable `json:"unreachable"`
}

// States is a page of states, in order of id.
type States struct {
	States []State `json:"states"`
	Paging
}

// DeadLetters is a page of dead letters, from the oldest.
type DeadLetters struct {
	DeadLetters []DeadLetter `json:"deadLetters"`
	Paging
}

// Selection picks dead letters by id, by Trigger, or all.
type Selection struct {
	IDs     []string `json:"ids,omitempty"`
	Trigger string   `json:"trigger,omitempty"`
	All     bool     `json:"all,omitempty"`
}

// Settled says what came of replaying or dropping dead letters.
type Settled struct {
	Count int `json:"count"`
	// Missing are the ids that no node within reach has.
	Missing     []string      `json:"missing"`
	Unreachable []Unreachable `json:"unreachable"`
}

// Run sums up one run of a workflow.
type Run struct {
	Workflow string `json:"workflow"`
	Status   string `json:"status"`
	history.Tally
}

// Trace is all that the nodes within reach have recorded of a workflow.
type Trace struct {
	Run
	// Event is set if the workflow was found by an event's id. Others are then
	// the older workflows that have an event of the same id.
	Event   string   `json:"event,omitempty"`
	Others  []string `json:"otherWorkflows,omitempty"`
	Entries []Entry  `json:"entries"`
	// Gaps say in words what may be missing.
	Gaps        []string      `json:"gaps,omitempty"`
	Unreachable []Unreachable `json:"unreachable"`
}

// Entry is one thing that happened.
type Entry struct {
	At   time.Time `json:"at"`
	Node string    `json:"node"`
	Kind string    `json:"kind"`
	// Text says it in words.
	Text    string `json:"text"`
	Broker  string `json:"broker,omitempty"`
	Trigger string `json:"trigger,omitempty"`
	Event   string `json:"event,omitempty"`
	Type    string `json:"type,omitempty"`
	Peer    string `json:"peer,omitempty"`
	Key     string `json:"key,omitempty"`
	Detail  string `json:"detail,omitempty"`
	Size    int64  `json:"size,omitempty"`
	Attempt int    `json:"attempt,omitempty"`
	Status  int    `json:"status,omitempty"`
	// Seconds is how long it took, up to At. For an election it is the expected handoff.
	Seconds    float64 `json:"seconds,omitempty"`
	SLOSeconds float64 `json:"sloSeconds,omitempty"`
	// Taken says that an accepted event matched a Trigger or published a named state.
	Taken bool `json:"taken,omitempty"`
	// Unmatched says why an accepted event did not match each of some Triggers.
	// MoreUnmatched counts the rest.
	Unmatched     map[string]string `json:"unmatched,omitempty"`
	MoreUnmatched int               `json:"moreUnmatched,omitempty"`
}
