package names

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// With `durability: replicated`, a home answers for an update only once a second node has
// it. A home that is new, or may have lost writes, first collects what the others have.
// This file has the rows that they exchange. replicate.go sends them, and claim.go collects them.

// maxUnconfirmed bounds the updates of one name that wait for a replica.
const maxUnconfirmed = 10_000

// family is a name that a replicated Broker lists, with all names below it.
type family struct {
	*routing.Broker
	// key is its row of record.NameTerms.
	key string
}

// familyOf returns the family of a row, and whether that is replicated.
func (s *Service) familyOf(row string) (family, bool) {
	b, _ := s.resolve(row)
	return family{b, record.FamilyOf(row)}, b != nil && b.Options.Replicated
}

// eachOf visits the rows of a family in a table that has the keys of record.Names.
func (s *Service) eachOf(ctx context.Context, table, key, after string, visit func(queue.Row) error) error {
	return s.Ledger.Scan(ctx, table, key, after, func(row queue.Row) error {
		if record.FamilyOf(row.Key) != key {
			return nil
		}
		return visit(row)
	})
}

func (s *Service) hasVersions(ctx context.Context, key string) (found bool, err error) {
	// The name itself sorts before those below it, and others may lie between.
	if found, err = s.Ledger.Has(ctx, record.NameVersions, key); found || err != nil {
		return found, err
	}
	rows, err := s.Ledger.Queue.Scan(ctx, record.NameVersions, key+"/", "", 1)
	return len(rows) > 0, err
}

// version returns nil for a row that is damaged too, so that any other copy replaces it.
func (s *Service) version(ctx context.Context, row string) (*record.NameVersion, error) {
	v, err := ledger.Get[record.NameVersion](ctx, s.Ledger, record.NameVersions, row)
	if errors.Is(err, ledger.ErrDamaged) {
		return nil, nil
	}
	return v, err
}

// isUnconfirmed reports whether a row has a version that this node made as a home, and may be the only one to have.
func (s *Service) isUnconfirmed(ctx context.Context, row string, kept *record.Name) bool {
	v, err := s.version(ctx, row)
	return kept.Node == s.Self && (err != nil || v != nil && len(v.Unconfirmed) > 0)
}

func versionHold(row string) string { return "version/" + record.DerivedID(row) }

func holdOnVersion(row string, v record.Ref) record.Hold {
	return record.Hold{Ref: v, For: "a newer version of " + row + ", which is replicated"}
}

// setVersion writes next in place of old, and moves the hold to match. Either may be nil.
func (s *Service) setVersion(tx *ledger.Tx, row string, old, next *record.NameVersion) {
	if old != nil && old.Version != nil {
		payload.StartGrace(tx, versionHold(row), *old.Version, 0)
	} else if old != nil {
		tx.ClearTimers(record.NameVersionTimers, ledger.Timer{Due: old.Until, Subject: row})
	}
	if next == nil {
		tx.Delete(record.NameVersions, row)
		return
	}
	v := *next
	if v.Version != nil {
		v.Version = at(s.Self, *v.Version)
		payload.Hold(tx, versionHold(row), holdOnVersion(row, *v.Version))
	} else {
		v.Until = cmp.Or(v.Until, s.forgetAt(v.Broker))
		tx.SetTimer(record.NameVersionTimers, ledger.Timer{Due: v.Until, Subject: row})
	}
	tx.Put(record.NameVersions, row, record.JSON(v))
}

// forgetAt returns when an update or a deletion of today is too old to be repeated.
func (s *Service) forgetAt(brokerID string) time.Time {
	retention := time.Hour
	if b := s.Router.Table().Broker(brokerID); b != nil {
		retention = max(retention, b.Options.Retention)
	}
	return time.Now().Add(retention)
}

// ForgetDeletions deletes the versions that only say that a name was deleted long ago.
func (s *Service) ForgetDeletions(ctx context.Context, timers []ledger.Timer) error {
	for _, t := range timers {
		if err := s.lockVersions(ctx, []string{t.Subject}, func(tx *ledger.Tx, row string, _ *record.Name, v *record.NameVersion) error {
			if tx.ClearTimers(record.NameVersionTimers, t); v != nil && v.Until.UnixMilli() == t.Due.UnixMilli() {
				s.setVersion(tx, row, v, nil)
			}
			return nil
		}); err != nil {
			return err
		}
	}
	return nil
}

// lockVersions commits what change makes of some names, whose rows may be nil or damaged.
func (s *Service) lockVersions(ctx context.Context, rows []string, change func(*ledger.Tx, string, *record.Name, *record.NameVersion) error) error {
	var locked group.Cleanups
	defer locked.Run()
	tx := ledger.Tx{AllowWhenFull: true}
	for _, row := range slices.Sorted(slices.Values(rows)) {
		kept, err := ledger.GetLocked[record.Name](ctx, s.Ledger, record.Names, row, &locked)
		if err != nil && !errors.Is(err, ledger.ErrDamaged) {
			return err
		}
		v, err := s.version(ctx, row)
		if err == nil {
			err = change(&tx, row, kept, v)
		}
		if err != nil {
			return err
		}
	}
	return s.Ledger.Commit(&tx)
}

// changes are versions by their rows, and applied updates by their ids.
type changes struct {
	Versions map[string]*record.NameVersion `json:"versions,omitempty"`
	Updates  map[string]appliedUpdate       `json:"updates,omitempty"`
}

type appliedUpdate struct {
	Serial int64 `json:"serial"`
	// Left is how much longer it is remembered. If each copy began afresh, the ids of a name that moves often would never go.
	Left time.Duration `json:"left"`
}

func (c changes) rows() []string { return slices.Collect(maps.Keys(c.Versions)) }

func (c changes) check(f family) error {
	for row, v := range c.Versions {
		if v == nil || record.FamilyOf(row) != f.key || v.Version != nil && record.CheckID(v.Version.ID) != nil {
			return fmt.Errorf("%q is no version of %s", row, f.key)
		}
	}
	return nil
}

// cursor is a place in a family's changes. The versions come before the updates.
type cursor struct {
	InUpdates bool   `json:"inUpdates,omitempty"`
	After     string `json:"after,omitempty"`
	Done      bool   `json:"done,omitempty"`
}

// page returns the next of a family's changes that have at least the serial since, or are unconfirmed.
func (s *Service) page(ctx context.Context, f family, since int64, from cursor) (c changes, next cursor, err error) {
	const mostUpdates, mostRead = 4096, 100_000
	c, next = changes{Versions: map[string]*record.NameVersion{}, Updates: map[string]appliedUpdate{}}, cursor{InUpdates: true, Done: from.InUpdates}
	if !from.InUpdates {
		ids := 0
		err = s.eachOf(ctx, record.NameVersions, f.key, from.After, func(row queue.Row) error {
			if v, damage := ledger.Decode[record.NameVersion](s.Ledger, record.NameVersions, row); damage == nil && (v.Serial >= since || len(v.Unconfirmed) > 0) {
				c.Versions[row.Key], ids = v, ids+len(v.Unconfirmed)
			}
			if len(c.Versions) == ledger.PageSize || ids >= mostUpdates {
				next = cursor{After: row.Key}
				return ledger.ErrStop
			}
			return nil
		})
		return c, next, err
	}
	read := 0
	err = s.Ledger.Scan(ctx, record.Updates, "", from.After, func(row queue.Row) error {
		// An update that is not replicated may have no value at all.
		var u record.Update
		if json.Unmarshal(row.Value, &u) == nil && u.Family == f.key && u.Serial >= since {
			if left := time.Until(cmp.Or(u.Until, s.forgetAt(f.ID))); left > 0 {
				c.Updates[row.Key] = appliedUpdate{u.Serial, left}
			}
		}
		if read++; len(c.Updates) == mostUpdates || read == mostRead {
			next = cursor{InUpdates: true, After: row.Key}
			return ledger.ErrStop
		}
		return nil
	})
	return c, next, err
}

// errMissing is the id of a state that has to be here before its version can be.
type errMissing string

func (id errMissing) Error() string { return "this node lacks the state " + string(id) }

// merge keeps those of another node's changes that are newer than its own. A home also puts them in force.
func (s *Service) merge(ctx context.Context, f family, c changes, asHome bool) error {
	var pinned group.Cleanups
	defer pinned.Run()
	err := s.lockVersions(ctx, c.rows(), func(tx *ledger.Tx, row string, kept *record.Name, old *record.NameVersion) error {
		next := *c.Versions[row]
		if next.Broker = f.ID; !asHome {
			// This node is the second that has them.
			for _, id := range next.Unconfirmed {
				s.remember(tx, id, record.Update{Broker: f.ID, Family: f.key, Serial: next.Serial})
			}
			next.Unconfirmed = nil
		}
		if !next.IsAfter(old) || s.isUnreplicated(kept, old) && kept.Serial > next.Serial {
			return nil
		}
		if next.Version != nil {
			pinned.Add(s.Payloads.Pin(next.Version.ID))
			if here, err := s.Payloads.Has(ctx, *next.Version); !here {
				return cmp.Or[error](err, errMissing(next.Version.ID))
			}
		}
		if s.setVersion(tx, row, old, &next); asHome {
			s.putInForce(tx, row, kept, &next)
		} else if kept != nil && kept.Node == s.Self {
			s.replace(tx, row, kept, nil)
		}
		return nil
	})
	if err != nil {
		return err
	}
	tx := ledger.Tx{AllowWhenFull: true}
	for id, u := range c.Updates {
		if known, err := s.Ledger.Has(ctx, record.Updates, id); err != nil {
			return err
		} else if !known {
			s.remember(&tx, id, record.Update{Broker: f.ID, Family: f.key, Serial: u.Serial, Until: time.Now().Add(u.Left)})
		}
	}
	return s.Ledger.Commit(&tx)
}

// isUnreplicated reports whether this node published a name's latest version while its Broker was not replicated.
func (s *Service) isUnreplicated(kept *record.Name, v *record.NameVersion) bool {
	return kept != nil && kept.Node == s.Self && !kept.Adopted && (v == nil || kept.Serial > v.Serial)
}

func (s *Service) putInForce(tx *ledger.Tx, row string, kept *record.Name, v *record.NameVersion) {
	var next *record.Name
	if v.Version != nil {
		next = &record.Name{Ref: *at(s.Self, *v.Version)}
	}
	s.replace(tx, row, kept, next)
}
