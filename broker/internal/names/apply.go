package names

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Apply serves OpPublish. The order in which a home applies updates is the order of the versions.
func (s *Service) Apply(ctx context.Context, _ string, p publication) (none publicationAnswer, _ error) {
	b := s.Router.Table().Broker(p.Broker)
	if b == nil {
		return none, fmt.Errorf("the routes here have no Broker %s", p.Broker)
	}
	rows := make([]string, len(p.Updates))
	for i, u := range p.Updates {
		rows[i] = rowOf(b.ID, u.Name)
	}
	slices.Sort(rows)
	if rows = slices.Compact(rows); !b.Options.Replicated {
		return s.apply(ctx, b, rows, p.Updates)
	}
	for _, row := range rows {
		if err := cmp.Or(s.checkHome(row), s.awaitTerm(ctx, family{b, record.FamilyOf(row)})); err != nil {
			return none, err
		}
	}
	if len(b.Table.Hosts) > 1 && len(s.Hosts("")) == 0 {
		return none, errNoSecondNode
	}
	answer, err := s.apply(ctx, b, rows, p.Updates)
	// A conflict or a repeat also rests on the latest version, so it too waits for the replica.
	if err == nil && answer.Missing == "" {
		err = s.confirm(ctx, rows)
	}
	if err != nil {
		return none, err
	}
	return answer, nil
}

// lockedName is a name as a publication has left it so far. term is nil unless it is replicated.
type lockedName struct {
	kept    *record.Name
	version *record.NameVersion
	term    *record.NameTerm
}

func (s *Service) apply(ctx context.Context, b *routing.Broker, rows []string, updates []Update) (none publicationAnswer, _ error) {
	var held group.Cleanups
	defer held.Run()
	all := map[string]*lockedName{}
	for _, row := range rows {
		n, err := s.lockName(ctx, b, row, &held)
		if err != nil {
			return none, err
		}
		all[row] = n
	}
	tx := ledger.Tx{AllowWhenFull: true}
	for _, u := range updates {
		row := rowOf(b.ID, u.Name)
		n := all[row]
		if repeated, err := s.Ledger.Has(ctx, record.Updates, u.ID); err != nil {
			return none, err
		} else if repeated || n.version != nil && slices.Contains(n.version.Unconfirmed, u.ID) {
			continue
		}
		current, err := s.usable(ctx, n.kept)
		if err != nil {
			return none, err
		}
		if conflict := n.conflict(u, current, s.Self); conflict != nil {
			return publicationAnswer{Conflict: conflict}, nil
		}
		var next *record.Name
		serial := n.nextSerial(u, current)
		if v := u.Version; v != nil {
			if err := record.CheckID(v.ID); err != nil {
				return none, err
			}
			held.Add(s.Payloads.Pin(v.ID))
			if here, err := s.Payloads.Has(ctx, *v); !here {
				return publicationAnswer{Missing: v.ID}, err
			}
			next = &record.Name{Ref: *v}
			if next.Serial = serial; n.term != nil && n.term.Keeper != "" && !slices.Contains(v.Copies, n.term.Keeper) {
				next.Copies = slices.Concat(v.Copies, []string{n.term.Keeper})
			}
			tx.Note(activity.Note{Kind: activity.Published, Broker: b.ID, Workflow: v.Workflow, Key: v.Key(), Size: v.Size, Detail: u.Name})
		}
		s.replace(&tx, row, n.kept, next)
		if n.kept = next; n.term == nil {
			s.remember(&tx, u.ID, record.Update{Broker: b.ID})
			continue
		}
		version := &record.NameVersion{Broker: b.ID, Version: newest(next), Term: n.term.Term, Serial: serial, Unconfirmed: append(u.Includes, u.ID)}
		if n.version != nil {
			version.Unconfirmed = append(version.Unconfirmed, n.version.Unconfirmed...)
		}
		if len(version.Unconfirmed) > maxUnconfirmed {
			return none, fmt.Errorf("too many updates of %s are waiting for a replica", row)
		}
		s.setVersion(&tx, row, n.version, version)
		n.version = version
	}
	return none, s.Ledger.Commit(&tx)
}

// lockName reads a name, which is the caller's until cleanups run. Lock several in the order of their rows.
func (s *Service) lockName(ctx context.Context, b *routing.Broker, row string, cleanups *group.Cleanups) (_ *lockedName, err error) {
	n := new(lockedName)
	// The checks come under the lock, or Move could miss a version that is about to be written.
	n.kept, err = ledger.GetLocked[record.Name](ctx, s.Ledger, record.Names, row, cleanups)
	if err = cmp.Or(err, s.checkHome(row)); err != nil || !b.Options.Replicated {
		return n, err
	}
	if n.term, err = s.term(ctx, record.FamilyOf(row)); err != nil {
		return nil, err
	} else if !s.isInForce(n.term) {
		return nil, fmt.Errorf("%s: %w", row, errTermOver)
	}
	n.version, err = s.version(ctx, row)
	return n, err
}

func (n *lockedName) conflict(u Update, current *record.Ref, self string) *ConflictError {
	switch {
	case !u.Moved:
	case n.version != nil && n.version.Version == nil:
		// The name was deleted on this home.
		return &ConflictError{Name: u.Name, Parent: u.Parent, Latest: NoParent}
	case current == nil || current.Node != self || n.kept.Adopted:
		return nil
	}
	return u.conflictWith(current)
}

// nextSerial starts from the clock, which keeps serials rising when a name is deleted and made again.
func (n *lockedName) nextSerial(u Update, current *record.Ref) int64 {
	serial := time.Now().UnixMicro()
	for _, earlier := range []*record.Ref{current, u.Version} {
		if earlier != nil {
			serial = max(serial, earlier.Serial+1)
		}
	}
	if n.version != nil {
		serial = max(serial, n.version.Serial+1)
	}
	if n.term != nil {
		serial = max(serial, n.term.Synced)
	}
	return serial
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

// remember has a repeat of an update recognised.
func (s *Service) remember(tx *ledger.Tx, id string, u record.Update) {
	due := cmp.Or(u.Until, s.forgetAt(u.Broker))
	if u.Family != "" {
		u.Until = due.Round(time.Second)
	}
	tx.Put(record.Updates, id, record.JSON(u))
	tx.SetTimer(record.UpdateTimers, ledger.Timer{Due: due, Subject: id, Value: string(record.OwnedBy(u.Broker))})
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
