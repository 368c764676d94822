package dataplane

// Drainer empties a node that is to be taken away.
type Drainer interface {
	// SetDraining has the node refuse new work and pass on what it holds, or ends that.
	SetDraining(bool)
	DrainStatus() DrainStatus
}

// DrainStatus is how far a node has come in passing on what it holds.
type DrainStatus struct {
	Draining bool `json:"draining"`
	// Counted is set once Left is known. Empty then says that the node can be taken
	// away, and Stuck that nothing more will leave unless something changes.
	Counted bool   `json:"counted"`
	Empty   bool   `json:"empty"`
	Stuck   bool   `json:"stuck"`
	Left    []Left `json:"left"`
	// Passed counts the deliveries and dead letters that each other node has taken.
	Passed map[string]int `json:"passed"`
}

// Left is some things of one kind that a draining node still holds.
type Left struct {
	Kind string `json:"kind"`
	// Of is their Trigger, their name or the node that they are kept for, if any.
	Of    string `json:"of,omitempty"`
	Count int    `json:"count"`
	Why   string `json:"why"`
}
