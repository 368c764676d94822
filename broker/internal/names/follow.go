package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// Some nodes never have a whole route to a name's home. Such a node asks its custodian
// instead. Both then follow the name: each fetches its latest version whenever the home,
// or the next custodian, is in reach.

// OpCarry has a custodian follow a name, and asks what it has so far.
const OpCarry rpc.Op[string, carried] = "carry"

// carried is a whole version, or the news that there is none, or neither.
type carried struct {
	Version *record.Ref `json:"version,omitempty"`
	// Absent and Deleted are as in record.Followed.
	Absent  bool  `json:"absent,omitempty"`
	Deleted int64 `json:"deleted,omitempty"`
}

// wholeFor is how long a route to the home must have lasted before a name is no longer followed.
const wholeFor = 10 * time.Minute

// follow changes what is noted of a followed name, and writes only if that differs.
func (s *Service) follow(ctx context.Context, row string, change func(*record.Followed)) (record.Followed, error) {
	var locked group.Cleanups
	defer locked.Run()
	kept, err := ledger.GetLocked[record.Followed](ctx, s.Ledger, record.FollowedNames, row, &locked)
	if err != nil && !errors.Is(err, ledger.ErrDamaged) {
		return record.Followed{}, err
	}
	before := *cmp.Or(kept, new(record.Followed))
	after := before
	if change(&after); after == before {
		return after, nil
	}
	tx := ledger.Tx{AllowWhenFull: true}
	if after.Until.IsZero() {
		tx.Delete(record.FollowedNames, row)
	} else {
		tx.Put(record.FollowedNames, row, record.JSON(after))
	}
	if kept == nil {
		defer s.FollowSoon()
	}
	return after, s.Ledger.Commit(&tx)
}

// renew keeps a name followed for the Broker's retention, a day at least.
func renew(b *routing.Broker, f *record.Followed) {
	if until := time.Now().Add(max(b.Options.Retention, 24*time.Hour)); until.Sub(f.Until) > time.Hour {
		f.Until = until
	}
}

// askCustodian returns a name's version by a custodian, while its home is out of reach. It reports
// false if nothing is known beyond this node's own copy.
func (s *Service) askCustodian(ctx context.Context, b *routing.Broker, row, home string) (_ *record.Ref, known bool) {
	snapshot := s.Placer.Snapshot()
	_, open := snapshot.Route(s.Self, home, 0)
	if len(b.Table.Hosts) < 3 || open && link.FirstHost(snapshot, s.Self, home, 0) == home {
		return nil, false
	}
	f, err := s.follow(ctx, row, func(f *record.Followed) { renew(b, f) })
	if err != nil {
		return nil, false
	}
	return s.refreshByCustodian(ctx, b, row, home, f)
}

func (s *Service) refreshByCustodian(ctx context.Context, b *routing.Broker, row, home string, f record.Followed) (_ *record.Ref, known bool) {
	s.wholeSince.Delete(row)
	before, err := s.get(ctx, row)
	if err != nil {
		return nil, false
	}
	custodian := s.Placer.Custodian(b.Table, home)
	if _, open := s.Placer.Snapshot().Route(s.Self, f.Via, 0); custodian == "" && open {
		// It may have the name from a contact that is over, with none to come.
		custodian = f.Via
	}
	var answer carried
	if custodian != "" && custodian != home && custodian != f.For {
		if answer, err = OpCarry.Call(ctx, s.Peers, custodian, row); err == nil {
			f, _ = s.follow(ctx, row, func(f *record.Followed) {
				if f.Via = custodian; answer.Absent || answer.Version != nil {
					f.Absent, f.Deleted = answer.Absent, max(f.Deleted, answer.Deleted)
				}
			})
		}
	}
	switch v, own := answer.Version, newest(before); {
	case v != nil && v.Serial > f.Deleted && (own == nil || v.ID == own.ID || v.Serial > own.Serial):
		v = at(home, *v)
		v.Copies = append([]string{custodian}, v.Copies...)
		return v, s.keepCopy(ctx, row, before, v) == nil
	case f.Absent && (own == nil || own.Serial <= f.Deleted):
		return nil, s.keepCopy(ctx, row, before, nil) == nil
	}
	return nil, false
}

// AnswerCarry serves OpCarry.
func (s *Service) AnswerCarry(ctx context.Context, from, row string) (answer carried, _ error) {
	b, name := s.resolve(row)
	if b.HomeOf(name) == "" || Check(name) != nil {
		return answer, fmt.Errorf("the routes here have no named state %q", row)
	}
	f, err := s.follow(ctx, row, func(f *record.Followed) {
		renew(b, f)
		f.For = cmp.Or(f.For, from)
	})
	if err != nil {
		return answer, err
	}
	kept, err := s.get(ctx, row)
	if err == nil {
		answer.Version, err = s.firstWhole(ctx, versions(kept))
	}
	answer.Absent, answer.Deleted = f.Absent && kept == nil, f.Deleted
	return answer, err
}

// Follow brings each followed name up to date, as far as the links allow.
func (s *Service) Follow(ctx context.Context) error {
	var all errgroup.Group
	all.SetLimit(8)
	err := ledger.Each(ctx, s.Ledger, record.FollowedNames, "", func(row string, f *record.Followed) error {
		s.FollowLater()
		all.Go(func() error { return s.refresh(ctx, row, *f) })
		return nil
	})
	return errors.Join(err, all.Wait())
}

func (s *Service) refresh(ctx context.Context, row string, f record.Followed) error {
	b, name := s.resolve(row)
	home := b.HomeOf(name)
	since, isWhole := s.wholeSince.Load(row)
	if home == "" || home == s.Self || time.Now().After(f.Until) || isWhole && time.Since(since.(time.Time)) > wholeFor {
		s.wholeSince.Delete(row)
		_, err := s.follow(ctx, row, func(f *record.Followed) { f.Until = time.Time{} })
		return err
	}
	before, err := s.get(ctx, row)
	if err != nil {
		return err
	}
	ref, err := OpLatest.Call(ctx, s.Peers, home, row)
	if err != nil {
		ref, _ = s.refreshByCustodian(ctx, b, row, home, f)
	} else if ref, err = s.heedHome(ctx, row, home, before, ref); err != nil {
		return err
	} else if f.For != "" && !s.inReach(ctx, f.For) {
		s.wholeSince.Delete(row)
	} else {
		s.wholeSince.LoadOrStore(row, time.Now())
	}
	if ref != nil {
		// A fetch that a contact's end cuts short goes on in the next.
		s.once("follow "+ref.ID, func(ctx context.Context) { _ = s.Transfers.Fetch(ctx, *ref) })
	}
	return nil
}

func (s *Service) inReach(ctx context.Context, node string) bool {
	_, err := s.Peers.Reach(ctx, node)
	return err == nil
}

// heedHome records the home's answer about a followed name.
func (s *Service) heedHome(ctx context.Context, row, home string, before *record.Name, ref *record.Ref) (*record.Ref, error) {
	if ref != nil {
		ref = at(home, *ref)
	}
	_, err := s.follow(ctx, row, func(f *record.Followed) {
		if f.Absent = ref == nil; f.Absent && before != nil {
			f.Deleted = max(f.Deleted, before.Serial)
		}
	})
	return ref, cmp.Or(err, s.keepCopy(ctx, row, before, ref))
}
