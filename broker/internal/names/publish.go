package names

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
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
	for _, u := range updates {
		if u.Version != nil {
			if err := s.Transfers.Push(ctx, *u.Version, home, transfer.Push{Reply: reply, Broker: brokerID}); err != nil {
				return err
			}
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
		return s.Transfers.Lacks(home, answer.Missing)
	}
	return err
}

// Apply serves OpPublish. The order in which a home applies updates is the order of the versions.
func (s *Service) Apply(ctx context.Context, _ string, p publication) (none publicationAnswer, _ error) {
	var held group.Cleanups
	defer held.Run()
	b := s.Router.Table().Broker(p.Broker)
	if b == nil {
		return none, fmt.Errorf("the routes here have no Broker %s", p.Broker)
	}
	rows, err := s.lockRows(ctx, p, &held)
	if err != nil {
		return none, err
	}
	tx := ledger.Tx{AllowWhenFull: true}
	for _, u := range p.Updates {
		if repeated, err := s.Ledger.Has(ctx, record.Updates, u.ID); err != nil {
			return none, err
		} else if repeated {
			continue
		}
		row := rowOf(b.ID, u.Name)
		current, err := s.usable(ctx, rows[row])
		if err != nil {
			return none, err
		}
		publishedHere := current != nil && current.Node == s.Self && !rows[row].Adopted
		if conflict := u.conflictWith(current); conflict != nil && (!u.Moved || publishedHere) {
			return publicationAnswer{Conflict: conflict}, nil
		}
		var next *record.Name
		if v := u.Version; v != nil {
			if err := record.CheckID(v.ID); err != nil {
				return none, err
			}
			held.Add(s.Payloads.Pin(v.ID))
			if here, err := s.Payloads.Has(ctx, *v); !here {
				return publicationAnswer{Missing: v.ID}, err
			}
			// Starting from the clock keeps serials rising when a name is deleted and made again.
			next = &record.Name{Ref: *v}
			next.Serial = max(time.Now().UnixMicro(), v.Serial, cmp.Or(current, v).Serial+1)
			tx.Note(activity.Note{Kind: activity.Published, Broker: b.ID, Workflow: v.Workflow, Key: v.Key(), Size: v.Size, Detail: u.Name})
		}
		s.replace(&tx, row, rows[row], next)
		rows[row] = next
		tx.Put(record.Updates, u.ID, nil)
		tx.SetTimer(record.UpdateTimers, ledger.Timer{Due: time.Now().Add(max(b.Options.Retention, time.Hour)), Subject: u.ID})
	}
	return none, s.Ledger.Commit(&tx)
}

// lockRows reads the rows of a publication. It always locks them in the same order.
func (s *Service) lockRows(ctx context.Context, p publication, held *group.Cleanups) (_ map[string]*record.Name, err error) {
	rows := map[string]*record.Name{}
	for _, u := range p.Updates {
		rows[rowOf(p.Broker, u.Name)] = nil
	}
	for _, row := range slices.Sorted(maps.Keys(rows)) {
		// The check comes under the lock, or Move could miss a version that is about to be written.
		rows[row], err = ledger.GetLocked[record.Name](ctx, s.Ledger, record.Names, row, held)
		if err = cmp.Or(err, s.checkHome(row)); err != nil {
			return nil, err
		}
	}
	return rows, nil
}

func (u Update) conflictWith(current *record.Ref) *ConflictError {
	latest := NoParent
	if current != nil {
		latest = current.Key()
	}
	parent, err := state.ParseKey(u.Parent)
	if u.Parent == "" || u.Parent == latest || err == nil && current != nil && parent.ID == current.ID {
		return nil
	}
	return &ConflictError{Name: u.Name, Parent: u.Parent, Latest: latest}
}

// ForgetUpdates deletes the ids of updates that are too old to be repeated.
func (s *Service) ForgetUpdates(_ context.Context, timers []ledger.Timer) error {
	var tx ledger.Tx
	tx.ClearTimers(record.UpdateTimers, timers...)
	for _, t := range timers {
		tx.Delete(record.Updates, t.Subject)
	}
	return s.Ledger.Commit(&tx)
}
