// Package names keeps named states. A name's home node orders its versions, so no
// consensus is needed. A node that reads a name keeps a copy, for the times when
// the home is out of reach.
package names

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// Service is safe for concurrent use.
type Service struct {
	Self      string
	Peers     peering.Network
	Placer    *placer.Placer
	Router    *routing.Router
	Ledger    *ledger.Ledger
	Payloads  *payload.Store
	Transfers *transfer.Manager
	Report    *report.Reporter
	// Background runs prefetches.
	Background *group.Group
	// Takeover is how long the keeper of a family's replicas may be silent before another is chosen.
	Takeover time.Duration
	// Hosts returns the peers that could keep a replica, the preferred one first.
	Hosts func(preferred string) []string
	// MoveSoon arranges a call of Move.
	MoveSoon func()

	// FollowSoon arranges a call of Follow, and FollowLater one after a while.
	FollowSoon, FollowLater func()

	// wholeSince has, for followed names, since when no custodian has been needed.
	wholeSince sync.Map
	// underWay has the keys of the work that runs in Background.
	underWay sync.Map
	// awaited has the homes that Move could not reach.
	awaited sync.Map
	// families has a familyState for each row of record.NameTerms.
	families sync.Map
}

// Check says why text cannot be a name.
func Check(name string) error {
	if len(name) > record.MaxNameBytes || strings.ContainsAny(name, `"\`) {
		return fmt.Errorf(`a name has at most %d bytes, and no " or \`, record.MaxNameBytes)
	}
	return nil
}

func rowOf(brokerID, name string) string { return brokerID + "/" + name }

// resolve returns the Broker of a row, which may be nil, and the name.
func (s *Service) resolve(row string) (*routing.Broker, string) {
	namespace, rest, _ := strings.Cut(row, "/")
	brokerName, name, _ := strings.Cut(rest, "/")
	return s.Router.Table().Broker(namespace + "/" + brokerName), name
}

func (s *Service) homeOf(row string) string {
	b, name := s.resolve(row)
	return b.HomeOf(name)
}

func (s *Service) checkHome(row string) error {
	if s.homeOf(row) != s.Self {
		return fmt.Errorf("by the routes here, this node is not the home of %s", row)
	}
	return nil
}

// nameHold names the hold on the version that a node owns, and copyHold that on a copy.
func nameHold(row string) string { return "name/" + record.DerivedID(row) }
func copyHold(row string) string { return "copy/" + record.DerivedID(row) }

func holdOnCopy(row string, v record.Ref, grace time.Duration) record.Hold {
	return record.Hold{Ref: v, For: "a newer version of " + row, Ask: v.Node, About: nameHold(row), Grace: grace, Name: row}
}

func (s *Service) get(ctx context.Context, row string) (*record.Name, error) {
	return ledger.Get[record.Name](ctx, s.Ledger, record.Names, row)
}

// update commits what change makes of a row, with the row locked. kept may be nil.
func (s *Service) update(ctx context.Context, row string, change func(tx *ledger.Tx, kept *record.Name) error) error {
	var locked group.Cleanups
	defer locked.Run()
	tx := ledger.Tx{AllowWhenFull: true}
	kept, err := ledger.GetLocked[record.Name](ctx, s.Ledger, record.Names, row, &locked)
	if err == nil {
		err = change(&tx, kept)
	}
	if err != nil {
		return err
	}
	return s.Ledger.Commit(&tx)
}

// replace writes next in place of kept, and moves the holds to match. Either may be nil.
func (s *Service) replace(tx *ledger.Tx, row string, kept, next *record.Name) {
	grace := routes.DefaultOptions().Grace
	if b, _ := s.resolve(row); b != nil {
		grace = b.Options.Grace
	}
	before, after := versions(kept), versions(next)
	for _, v := range before {
		switch {
		case slices.ContainsFunc(after, sameAs(v)):
		case v.Node == s.Self:
			payload.StartGrace(tx, nameHold(row), *v, grace)
		default:
			payload.StartGrace(tx, copyHold(row), *v, grace)
			// It may be this node's own version, from when the node had another name.
			payload.Unhold(tx, nameHold(row), *v)
		}
	}
	for _, v := range after {
		switch {
		case slices.ContainsFunc(before, sameAs(v)):
		case v.Node == s.Self:
			payload.Hold(tx, nameHold(row), record.Hold{Ref: *v, For: "named state " + row})
		default:
			payload.HoldFor(tx, copyHold(row), holdOnCopy(row, *v, grace))
		}
	}
	if next == nil {
		tx.Delete(record.Names, row)
	} else {
		tx.Put(record.Names, row, record.JSON(next))
	}
}

// versions returns the versions in a row, the newest first.
func versions(n *record.Name) []*record.Ref {
	switch {
	case n == nil:
		return nil
	case n.Previous == nil:
		return []*record.Ref{&n.Ref}
	}
	return []*record.Ref{&n.Ref, n.Previous}
}

func newest(n *record.Name) *record.Ref {
	if n == nil {
		return nil
	}
	return &n.Ref
}

// sameAs matches the same version from the same home, or no version if v is nil.
func sameAs(v *record.Ref) func(*record.Ref) bool {
	return func(other *record.Ref) bool {
		return v == other || v != nil && other != nil && v.ID == other.ID && v.Node == other.Node
	}
}

// usable returns the version in a row that a call can be given without the home.
func (s *Service) usable(ctx context.Context, kept *record.Name) (*record.Ref, error) {
	if kept == nil || kept.Previous == nil {
		return newest(kept), nil
	}
	if here, err := s.Payloads.Has(ctx, kept.Ref); here || err != nil {
		return &kept.Ref, err
	}
	return kept.Previous, nil
}

// Has reports whether this node answers for a name, and the name has a version.
func (s *Service) Has(ctx context.Context, row string) (bool, error) {
	kept, err := s.get(ctx, row)
	if errors.Is(err, ledger.ErrDamaged) {
		// The asker's copy may be the last good one.
		return true, nil
	}
	if f, replicated := s.familyOf(row); kept == nil && err == nil && replicated && s.homeOf(row) == s.Self {
		// A home that has yet to collect its versions does not know.
		t, err := s.term(ctx, f.key)
		return !s.isInForce(t), err
	}
	return kept != nil && (kept.Node == s.Self || s.homeOf(row) == s.Self), err
}

// once runs work in the background, unless work with that key is running.
func (s *Service) once(key string, work func(context.Context)) {
	if _, running := s.underWay.LoadOrStore(key, true); !running {
		s.Background.Go(func() {
			defer s.underWay.Delete(key)
			work(s.Background.Context())
		})
	}
}
