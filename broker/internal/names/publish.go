package names

import (
	"context"
	"fmt"

	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/state"
)

// OpPublish has a home apply updates, all or none.
const OpPublish rpc.Op[publication, publicationAnswer] = "publish"

// NoParent is the stateparent of a name's first version.
const NoParent = "none"

type publication struct {
	Broker  string   `json:"broker"`
	Updates []Update `json:"updates"`
}

// Update makes a state the next version of a name.
type Update struct {
	// ID is the same when the same update is made again.
	ID     string `json:"id"`
	Name   string `json:"name"`
	Parent string `json:"parent,omitempty"`
	// Version is nil to delete the name.
	Version *record.Ref `json:"version,omitempty"`
	// Moved marks the version of a former home, which replaces a mere copy of one.
	Moved bool `json:"moved,omitempty"`
	// Includes are the updates in a moved version that no other node knows of.
	Includes []string `json:"includes,omitempty"`
}

type publicationAnswer struct {
	Conflict *ConflictError `json:"conflict,omitempty"`
	// Missing is a state that the home lacks.
	Missing string `json:"missing,omitempty"`
}

// ConflictError says that an update's parent is not the latest version.
type ConflictError struct {
	Name   string `json:"name"`
	Parent string `json:"parent"`
	Latest string `json:"latest"`
	// Row is the name's key in record.Names.
	Row string `json:"-"`
}

func (c *ConflictError) Error() string {
	return fmt.Sprintf("attribute %s: the latest version of %q is %s, not %s", state.AttrParent, c.Name, c.Latest, c.Parent)
}

// Publish sends updates and their states to their home. With reply set, a full home still takes them.
func (s *Service) Publish(ctx context.Context, brokerID, home string, updates []Update, reply bool) (err error) {
	if home != s.Self && !s.Peers.Up(home) {
		return fmt.Errorf("the home of %q: %w", updates[0].Name, &peering.UnreachableError{Node: home})
	}
	p := publication{Broker: brokerID}
	var stateIDs []string
	for _, u := range updates {
		if u.Version != nil {
			if err := s.Transfers.Push(ctx, *u.Version, home, transfer.Push{Reply: reply, Broker: brokerID}); err != nil {
				return err
			}
			stateIDs = append(stateIDs, u.Version.ID)
			version := *u.Version
			version.Node, version.Copies, u.Version = home, []string{s.Self}, &version
		}
		p.Updates = append(p.Updates, u)
	}
	var answer publicationAnswer
	if home == s.Self {
		answer, err = s.Apply(ctx, home, p)
	} else {
		answer, err = OpPublish.Call(ctx, s.Peers, home, p)
	}
	switch {
	case answer.Conflict != nil:
		answer.Conflict.Row = rowOf(brokerID, answer.Conflict.Name)
		return answer.Conflict
	case answer.Missing != "" && err == nil:
		// As in send, the home may lack the others too.
		return s.Transfers.Lacks(home, append(stateIDs, answer.Missing)...)
	}
	return err
}
