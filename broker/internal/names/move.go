package names

import (
	"context"
	"errors"
	"maps"
	"slices"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
)

// Move brings the names on this node in line with the routes. It passes names to
// their new homes, frees those of a deleted Broker, and adopts its copies of those
// whose home is gone. Names for a home that is out of reach wait for PeersChanged.
func (s *Service) Move(ctx context.Context) error {
	s.awaited.Clear()
	// The home may have come back just before it was noted.
	defer s.PeersChanged()
	failed := map[string]error{}
	err := ledger.Each(ctx, s.Ledger, record.Names, "", func(row string, seen *record.Name) error {
		b, name := s.resolve(row)
		switch home := b.HomeOf(name); {
		case seen.Node != s.Self && home == s.Self && s.Router.Gone(seen.Node):
			return s.update(ctx, row, func(tx *ledger.Tx, kept *record.Name) error { return s.adopt(ctx, tx, row, kept) })
		case seen.Previous != nil:
			return s.dropPrevious(ctx, row)
		case seen.Node != s.Self || home == s.Self:
		case b == nil:
			return s.release(ctx, row, seen.Ref)
		case home == "":
			// A name that is only no longer listed keeps its data, in case that was a slip.
		default:
			if err := s.moveTo(ctx, home, b.ID, name, seen.Ref); err != nil && s.Peers.Up(home) {
				failed[home] = err
			} else if err != nil {
				s.awaited.Store(home, true)
				s.Report.Warn(err, "a named state waits for its new home", "broker", b.ID, "name", name, "home", home)
			}
		}
		return nil
	})
	return errors.Join(append(slices.Collect(maps.Values(failed)), err)...)
}

// PeersChanged arranges a Move if a home that names are waiting for is back.
func (s *Service) PeersChanged() {
	for home := range s.awaited.Range {
		if s.Peers.Up(home.(string)) {
			s.MoveSoon()
		}
	}
}

// moveTo offers a name's latest version to its new home, which keeps any that it has already.
func (s *Service) moveTo(ctx context.Context, home, brokerID, name string, ref record.Ref) error {
	// A node whose routes do not yet make it the home would free what it is sent.
	row := rowOf(brokerID, name)
	if _, err := OpLatest.Call(ctx, s.Peers, home, row); err != nil {
		return err
	}
	u := Update{ID: record.NewID(), Name: name, Parent: NoParent, Version: &ref, Moved: true}
	replicated, err := s.version(ctx, row)
	if replicated != nil {
		u.Includes = replicated.Unconfirmed
		err = s.endTerm(ctx, record.FamilyOf(row))
	}
	if err == nil {
		err = s.Publish(ctx, brokerID, home, []Update{u}, true)
	}
	if conflict, ok := errors.AsType[*ConflictError](err); ok && conflict.Latest != at(home, ref).Key() && replicated == nil {
		s.Report.Log.Warn("a named state was published on its new home before it had moved there; the newer version stands",
			"broker", brokerID, "name", name, "home", home)
	} else if !ok && err != nil {
		return err
	}
	return s.release(ctx, row, ref)
}

// release gives up a name, unless it has had another version since ref.
func (s *Service) release(ctx context.Context, row string, ref record.Ref) error {
	return s.update(ctx, row, func(tx *ledger.Tx, kept *record.Name) error {
		if sameAs(&ref)(newest(kept)) && s.homeOf(row) != s.Self {
			s.replace(tx, row, kept, nil)
		} else {
			s.MoveSoon()
		}
		return nil
	})
}

// adopt makes the newest whole copy the latest version, on a new home whose old one is gone.
func (s *Service) adopt(ctx context.Context, tx *ledger.Tx, row string, kept *record.Name) error {
	if kept == nil || kept.Node == s.Self {
		return nil
	}
	var next *record.Name
	whole, err := s.firstWhole(ctx, versions(kept))
	if whole != nil {
		next = &record.Name{Ref: *whole, Adopted: true}
		next.Node = s.Self
	}
	s.replace(tx, row, kept, next)
	return err
}

// EndCopy deals with the copy of a name that node hold.Ask no longer answers for.
func (s *Service) EndCopy(ctx context.Context, hold record.Hold) error {
	row, home, askedIsGone := hold.Name, s.homeOf(hold.Name), s.Router.Gone(hold.Ask)
	isHeld := func(v *record.Ref) bool { return v.ID == hold.Ref.ID && v.Node != s.Self }
	err := s.update(ctx, row, func(tx *ledger.Tx, kept *record.Name) error {
		rest := slices.DeleteFunc(versions(kept), isHeld)
		switch {
		case len(rest) == len(versions(kept)):
			payload.StartGrace(tx, copyHold(row), hold.Ref, hold.Grace)
		case home == s.Self && askedIsGone:
			return s.adopt(ctx, tx, row, kept)
		case home != "" && home != s.Self && home != hold.Ask:
			// The name has moved, and from now on its new home is asked.
			next := &record.Name{Ref: *at(home, kept.Ref)}
			if kept.Previous != nil {
				next.Previous = at(home, *kept.Previous)
			}
			s.replace(tx, row, kept, next)
			payload.HoldFor(tx, copyHold(row), record.Hold{Ref: *at(home, hold.Ref), For: hold.For, Ask: home, About: hold.About, Grace: hold.Grace, Name: row})
		case len(rest) > 0:
			s.replace(tx, row, kept, &record.Name{Ref: *rest[0]})
		default:
			s.replace(tx, row, kept, nil)
		}
		return nil
	})
	if errors.Is(err, ledger.ErrDamaged) && !askedIsGone {
		// Whatever the row said, the home has no more use for this copy.
		tx := ledger.Tx{AllowWhenFull: true}
		payload.StartGrace(&tx, copyHold(row), hold.Ref, hold.Grace)
		return s.Ledger.Commit(&tx)
	}
	return err
}
