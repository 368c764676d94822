package names

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/state"
)

const (
	// OpLatest asks a name's home for the latest version, which is nil if there is none.
	OpLatest rpc.Op[string, *record.Ref] = "latest"
	// OpPrefetch has a node fetch the latest version of a name.
	OpPrefetch rpc.Op[string, bool] = "prefetch"
)

// Bring returns the latest version of a name once it is here or on its way, or nil
// if there is none. The version stays pinned until cleanups run.
func (s *Service) Bring(ctx context.Context, b *routing.Broker, name string, class peering.Class, cleanups *group.Cleanups) (*record.Ref, error) {
	for gone := ""; ; {
		ref, err := s.latest(ctx, b, name)
		if ref == nil || err != nil {
			return nil, err
		}
		cleanups.Add(s.Payloads.Pin(ref.ID))
		want := transfer.Want{Broker: b.ID, Class: class, Fork: s.prepareFork(ctx, b, name, *ref)}
		if err = s.Transfers.Locate(ctx, *ref, want); err == nil {
			return ref, nil
		}
		// A version can be replaced and freed between the question and the fetch.
		if !errors.Is(err, transfer.ErrGone) || ref.ID == gone {
			return nil, fmt.Errorf("named state %q: %w", name, err)
		}
		gone = ref.ID
	}
}

// latest asks a name's home. While that is out of reach, this node's copy will do.
func (s *Service) latest(ctx context.Context, b *routing.Broker, name string) (*record.Ref, error) {
	row, home := rowOf(b.ID, name), b.HomeOf(name)
	if home == "" {
		return nil, nil
	}
	if home == s.Self {
		return s.AnswerLatest(ctx, home, row)
	}
	before, err := s.get(ctx, row)
	if err != nil {
		return nil, err
	}
	// A former home answers for a name until it has passed the name on, unless the new one collects it.
	if before != nil && before.Node == s.Self && !b.Options.Replicated {
		return s.usable(ctx, before)
	}
	ref, err := OpLatest.Call(ctx, s.Peers, home, row)
	if errors.Is(err, peering.ErrUnreachable) {
		if carried, known := s.askCustodian(ctx, b, row, home); known {
			return carried, nil
		}
		if kept, _ := s.get(ctx, row); kept != nil && !s.isUnconfirmed(ctx, row, kept) {
			return s.usable(ctx, kept)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the home of %q: %w", name, err)
	}
	if ref != nil {
		// A new home may answer with its copy of the old home's version.
		ref = at(home, *ref)
	}
	return ref, s.keepCopy(ctx, row, before, ref)
}

// at returns a version as one of another home.
func at(home string, v record.Ref) *record.Ref {
	if v.Node != home && !slices.Contains(v.Copies, v.Node) {
		v.Copies = append([]string{v.Node}, v.Copies...)
	}
	v.Node = home
	return &v
}

// keepCopy records the home's answer to a question that was asked when the row was before.
func (s *Service) keepCopy(ctx context.Context, row string, before *record.Name, ref *record.Ref) error {
	if sameAs(ref)(newest(before)) && len(versions(before)) < 2 {
		return nil
	}
	if ref != nil {
		if err := record.CheckID(ref.ID); err != nil {
			return err
		}
		defer s.Payloads.Pin(ref.ID)()
	}
	var next *record.Name
	err := s.update(ctx, row, func(tx *ledger.Tx, kept *record.Name) (err error) {
		if next = kept; !supersedes(ref, newest(kept), newest(before)) || kept != nil && kept.Node == s.Self {
			return nil
		}
		if next, err = s.withFallback(ctx, ref, kept); err == nil {
			s.replace(tx, row, kept, next)
		}
		return err
	})
	if err == nil && len(versions(next)) == 2 {
		s.once(next.ID, func(ctx context.Context) {
			// After a failure the next call, or Move, drops the previous version.
			if s.Transfers.Fetch(ctx, next.Ref) == nil {
				_ = s.dropPrevious(ctx, row)
			}
		})
	}
	return err
}

// supersedes reports whether a home's answer is newer than the version that is kept.
// Answers can overtake each other. One is sure to be no older if nothing was
// recorded while its question was out; otherwise only a serial can tell.
func supersedes(answer, kept, keptWhenAsked *record.Ref) bool {
	return !sameAs(answer)(kept) && (sameAs(kept)(keptWhenAsked) || answer != nil && kept != nil && answer.Serial > kept.Serial)
}

// withFallback returns the row for a new version. Until all of that is here, the
// row keeps the newest older version that is.
func (s *Service) withFallback(ctx context.Context, ref *record.Ref, kept *record.Name) (*record.Name, error) {
	if ref == nil {
		return nil, nil
	}
	next := &record.Name{Ref: *ref}
	whole, err := s.firstWhole(ctx, append([]*record.Ref{ref}, versions(kept)...))
	if whole != ref {
		next.Previous = whole
	}
	return next, err
}

func (s *Service) firstWhole(ctx context.Context, candidates []*record.Ref) (*record.Ref, error) {
	for _, v := range candidates {
		if here, err := s.Payloads.Has(ctx, *v); here || err != nil {
			return v, err
		}
	}
	return nil, nil
}

// dropPrevious frees a row's older version if all of the newer one is here.
func (s *Service) dropPrevious(ctx context.Context, row string) error {
	return s.update(ctx, row, func(tx *ledger.Tx, kept *record.Name) error {
		v, err := s.usable(ctx, kept)
		if err == nil && len(versions(kept)) == 2 && v == &kept.Ref {
			s.replace(tx, row, kept, &record.Name{Ref: *v})
		}
		return err
	})
}

// AnswerLatest serves OpLatest.
func (s *Service) AnswerLatest(ctx context.Context, _, row string) (*record.Ref, error) {
	if err := s.checkHome(row); err != nil {
		return nil, err
	}
	kept, err := s.get(ctx, row)
	if err != nil {
		return nil, err
	}
	waited, err := s.awaitReadable(ctx, row, kept)
	if waited && err == nil {
		kept, err = s.get(ctx, row)
	}
	if _, replicated := s.familyOf(row); replicated && err == nil {
		// No function is given a version that could yet go with this node.
		err = s.confirm(ctx, []string{row})
	}
	if err != nil {
		return nil, err
	}
	return s.usable(ctx, kept)
}

// Prefetch starts the named states that the steps after a call need toward those steps.
func (s *Service) Prefetch(r *routing.Route, d *record.Delivery) {
	if len(r.Broker.Homes) == 0 || len(r.Table.Hosts) < 2 {
		return
	}
	graph := r.Table.Graph()
	withGroup := func(trigger *routes.Trigger) []*routes.Trigger {
		if _, members := graph.Group(trigger.ID()); members != nil {
			return members
		}
		return []*routes.Trigger{trigger}
	}
	// Of the events to come, only their workflow is known.
	known := event.Attributes{event.Text(state.AttrWorkflowID, d.Workflow())}
	running := withGroup(r.Trigger)
	for _, step := range running {
		for _, next := range graph.Successors(step.ID()) {
			if slices.Contains(running, next) || len(next.Options.Replicas) > 0 {
				continue
			}
			for _, member := range withGroup(next) {
				for _, need := range member.Options.Needs {
					if name, named := routes.ExpandNeed(need, known); named {
						s.prefetchOn(cmp.Or(next.Options.Node, s.Self), rowOf(r.Broker.ID, name))
					}
				}
			}
		}
	}
}

// prefetchOn drops its errors: the call that needs the state will meet them itself.
func (s *Service) prefetchOn(host, row string) {
	s.once(host+" "+row, func(ctx context.Context) {
		if host == s.Self {
			_, _ = s.AnswerPrefetch(ctx, host, row)
		} else {
			_, _ = OpPrefetch.Call(ctx, s.Peers, host, row)
		}
	})
}

// AnswerPrefetch serves OpPrefetch.
func (s *Service) AnswerPrefetch(ctx context.Context, _, row string) (bool, error) {
	b, name := s.resolve(row)
	if b == nil || Check(name) != nil {
		return false, nil
	}
	var pinned group.Cleanups
	defer pinned.Run()
	ref, err := s.Bring(ctx, b, name, peering.Normal, &pinned)
	return ref != nil, err
}
