package record

import (
	"strings"
	"time"
)

// The tables of replicated named states. A family is a name that a Broker lists, with all names below it.
const (
	// NameVersions: a key of Names, a NameVersion.
	NameVersions = "name-versions"
	// NameTerms: <namespace>/<broker>/<family>, a NameTerm.
	NameTerms = "name-terms"
	// NameVersionTimers forget deletions.
	NameVersionTimers = "timers/name-versions"
)

// FamilyOf returns the key in NameTerms for a key of Names.
func FamilyOf(row string) string {
	parts := strings.SplitN(row, "/", 4)
	return strings.Join(parts[:min(len(parts), 3)], "/")
}

// Update is a row of Updates. Family and Serial are set if the update is replicated.
type Update struct {
	Broker string `json:"broker"`
	Family string `json:"family,omitempty"`
	Serial int64  `json:"serial,omitempty"`
	// Until is when a replicated name's update is forgotten, by this node's clock.
	Until time.Time `json:"until,omitzero"`
}

// NameVersion is the last change of a replicated name, on its home and on the nodes with a replica.
type NameVersion struct {
	Broker string `json:"broker"`
	// Version is nil if the name was deleted.
	Version *Ref  `json:"version,omitempty"`
	Term    int64 `json:"term"`
	Serial  int64 `json:"serial"`
	// Unconfirmed are the updates in it that no second node is known to have. They count as
	// applied only where this version stands.
	Unconfirmed []string `json:"unconfirmed,omitempty"`
	// Until is when a deletion is forgotten.
	Until time.Time `json:"until,omitzero"`
}

// IsAfter reports whether v replaces other, which may be nil. The term comes first, so that
// nothing which a former home made on its own replaces what the next home made.
func (v *NameVersion) IsAfter(other *NameVersion) bool {
	return other == nil || v.Term > other.Term || v.Term == other.Term && v.Serial > other.Serial
}

// NameTerm is the last claim that a node knows of to be the home of a family.
type NameTerm struct {
	// Term rises with each new home, and Store is the identity of that home's store.
	Term  int64  `json:"term"`
	Store string `json:"store"`
	// Several is set once a second store has made a claim. Any node may then have the latest version.
	Several bool `json:"several,omitempty"`
	// Prior is the term before, as far as this node knew. PriorRun is its Run then, if it was the home.
	Prior    int64  `json:"prior,omitempty"`
	PriorRun string `json:"priorRun,omitempty"`

	// The rest is only on the home. Run is the run of its store that has collected the versions.
	Run string `json:"run,omitempty"`
	// Unasked are the nodes that were out of reach when the term began.
	Unasked []string `json:"unasked,omitempty"`
	// Keeper has the replicas. Run KeeperRun of its store was given all up to the serial Synced.
	Keeper    string `json:"keeper,omitempty"`
	KeeperRun string `json:"keeperRun,omitempty"`
	Synced    int64  `json:"synced,omitempty"`
	// Others may have versions that Keeper lacks. Diverted counts the times that one was chosen.
	Others   []string `json:"others,omitempty"`
	Diverted int      `json:"diverted,omitempty"`
}
