// Package storecheck finds the damage in a node's store, and saves what can be saved.
package storecheck

import (
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// Kind says what is damaged.
type Kind string

// The kinds of damage.
const (
	// File is the structure of a folder's queue.db.
	File Kind = "file"
	// Record is an entry or a row.
	Record Kind = "record"
	// Payload is a state.
	Payload Kind = "payload"
)

// Finding is one piece of damage.
type Finding struct {
	Kind    Kind   `json:"kind"`
	Where   string `json:"where"`
	Problem string `json:"problem"`
	// Identity is that of the event that it concerns, as far as that is known.
	record.Identity
}

// maxFindings bounds a Report. The file of records that a repair sets aside has all of those.
const maxFindings = 1000

// Report is the result of a check or a repair.
type Report struct {
	Format queue.Format `json:"format"`
	// Records and Payloads count those that are whole.
	Records  int `json:"records"`
	Payloads int `json:"payloads"`
	// Damage has the first findings, and Findings counts all of them by kind.
	Damage   []Finding    `json:"damage"`
	Findings map[Kind]int `json:"findings"`
	// Lost counts the records that are damaged or gone. With LostAtLeast, the file no longer says how many it had.
	Lost        int  `json:"lost"`
	LostAtLeast bool `json:"lostAtLeast"`
	// LostFrom has what is known of Lost by lane and by table.
	LostFrom map[string]int `json:"lostFrom"`
	// Doubtful counts the events that may be finished or may not. A repair keeps them as dead letters.
	Doubtful int `json:"doubtful"`
	// Repaired says that the store was changed, and SetAside where the damaged parts went.
	Repaired bool   `json:"repaired"`
	SetAside string `json:"setAside,omitempty"`
}

func newReport(format queue.Format) *Report {
	return &Report{Format: format, Damage: []Finding{}, Findings: map[Kind]int{}, LostFrom: map[string]int{}}
}

func (r *Report) add(finding Finding) {
	if r.Findings[finding.Kind]++; len(r.Damage) < maxFindings {
		r.Damage = append(r.Damage, finding)
	}
}

// Damaged reports whether anything was found.
func (r *Report) Damaged() bool { return len(r.Damage) > 0 }

func placeName(lane bool, name string) string {
	if lane {
		return "lane " + name
	}
	return "table " + name
}

// Options are those of a check or a repair.
type Options struct {
	Repair bool
	// Node is the name of the store's node. A folder may know it itself.
	Node string
	// Aside is the folder in which a repair of a store that is no folder leaves the records that it removes.
	Aside string
	// Progress, if set, is told the records and the bytes of payloads that have been read so far.
	Progress func(records int, bytes int64)
}
