package replica

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/record"
)

// repairPass is one search for the deliveries that lack a replica. err is set before done is closed.
type repairPass struct {
	done chan struct{}
	err  error
}

// Ensure returns nil once each of some deliveries has a replica, or is finished.
func (s *Service) Ensure(ctx context.Context, ids []string) error {
	lacking := func() bool {
		return len(slices.DeleteFunc(slices.Clone(ids), func(id string) bool { return !s.coverage.expectNoClaim(id) })) > 0
	}
	if !lacking() {
		return nil
	}
	pass := s.nextPass.Load()
	s.repairSoon.Send()
	select {
	case <-pass.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	switch {
	case !lacking():
		return nil
	case pass.err != nil:
		return noReplica(pass.err)
	}
	return noReplica(errors.New("it is still being sent"))
}

// repairLoop returns the task that makes lost replicas again.
func (s *Service) repairLoop(interval time.Duration) func(context.Context) time.Duration {
	var failingSince time.Time
	return func(ctx context.Context) time.Duration {
		pass := s.nextPass.Swap(&repairPass{done: make(chan struct{})})
		defer close(pass.done)
		if pass.err = s.repair(ctx); pass.err == nil {
			failingSince = time.Time{}
			return interval
		}
		s.Report.Warn(pass.err, "some deliveries have no replica")
		if failingSince.IsZero() || errors.Is(pass.err, ErrNoSecondNode) {
			failingSince = time.Now()
		}
		// Each pass reads the whole backlog.
		return max(interval, time.Until(ledger.NextCheck(failingSince, time.Minute)))
	}
}

func (s *Service) repair(ctx context.Context) error {
	lacking := s.coverage.lacking()
	if len(lacking) == 0 {
		return nil
	} else if err := s.Ledger.Ready(); err != nil {
		return err
	} else if len(s.Hosts("")) == 0 {
		return ErrNoSecondNode
	}
	var (
		page   []Pending
		made   int
		failed error
	)
	flush := func() error {
		errs := s.sendEach(ctx, page)
		before := made
		for i, err := range errs {
			if id := page[i].Delivery.ReplicaID; err == nil {
				// A keeper that has been replaced learns of it.
				s.Changes.Changed(id)
				made++
			} else if errors.Is(err, transfer.ErrGone) {
				s.coverage.remove(id)
			} else {
				failed = err
			}
		}
		if page = nil; made == before {
			return failed
		}
		return nil
	}
	err := s.Ledger.EachHeld(ctx, func(held ledger.Held) error {
		for _, d := range replicasOf(held.Events) {
			if !lacking[d.ReplicaID] {
				continue
			}
			delete(lacking, d.ReplicaID)
			if r := s.Router.Table().RouteOf(d); r == nil || !r.Options.Replicated {
				s.coverage.remove(d.ReplicaID)
			} else {
				page = append(page, s.pending(r, d))
			}
		}
		if len(page) >= ledger.PageSize {
			return flush()
		}
		return nil
	})
	if err == nil {
		_ = flush()
		for id := range lacking {
			s.coverage.missed(id)
		}
	}
	if made > 0 && s.Report.Allows("replicas made again") {
		s.Report.Log.Info("made new replicas of deliveries that had none", "count", made)
	}
	if err == nil {
		err = failed
	}
	return err
}

// replicasOf returns the deliveries that the replicas of some events hold. Each part of a
// join may have a replica of its own. Those with none came, and stay, with one that has.
func replicasOf(events []*record.Delivery) (all []*record.Delivery) {
	var rest []*record.Delivery
	for _, e := range events {
		alone := *e
		if alone.Parts = nil; e.ReplicaID == "" {
			rest = append(rest, &alone)
		} else {
			all = append(all, &alone)
		}
	}
	for _, d := range all {
		d.Joined = d.Joined && len(all) == 1
	}
	if len(all) > 0 {
		all[0].Parts = rest
	}
	return all
}

// noReplica hides its cause from errors.Is. Whatever that is, the sender's remedy is to send again.
func noReplica(cause error) error { return fmt.Errorf("the event has no replica: %s", cause.Error()) }
