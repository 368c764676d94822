package replica

import (
	"context"
	"errors"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/rpc"
)

// OpPending asks an owner which of some replicated deliveries it still has to finish.
const OpPending rpc.Op[[]string, pendingAnswer] = "guarded"

type pendingAnswer struct {
	Pending []bool `json:"pending"`
	// Stored says, for each, whether this run of the store has the delivery.
	Stored []bool `json:"stored,omitempty"`
	Run    string `json:"run"`
}

// AnswerPending serves OpPending.
func (s *Service) AnswerPending(ctx context.Context, _ string, ids []string) (pendingAnswer, error) {
	answer := pendingAnswer{Pending: make([]bool, len(ids)), Run: s.Ledger.Health().RunID()}
	for i, id := range ids {
		stored, err := s.Ledger.Has(ctx, record.Replicated, id)
		if err != nil {
			return answer, err
		}
		_, replying := s.replying.Load(id)
		answer.Pending[i], answer.Stored = stored || replying, append(answer.Stored, stored)
	}
	// Asked afresh, and after the reads: a store that has just restarted must not
	// pass off what it lost as finished.
	health, err := s.Ledger.Store.Check(ctx)
	if err == nil && answer.Run != (&ledger.Health{Health: health}).RunID() {
		err = errors.New("the store has just restarted")
	}
	return answer, err
}

// Check asks the owners of some timers' replicas about them.
func (s *Service) Check(ctx context.Context, timers []ledger.Timer) error {
	var stale ledger.Tx
	byOwner, seen := map[string][]ledger.Timer{}, map[string]bool{}
	for _, t := range timers {
		switch kept, err := ledger.Get[record.Replica](ctx, s.Ledger, record.Replicas, t.Subject); {
		case err != nil:
			return err
		case kept == nil || seen[t.Subject]:
			// A replica that was offered twice has two timers, and must be locked only once.
			stale.ClearTimers(record.ReplicaTimers, t)
		default:
			seen[t.Subject], byOwner[kept.Owner] = true, append(byOwner[kept.Owner], t)
		}
	}
	var all errgroup.Group
	for owner, timers := range byOwner {
		all.Go(func() error { return s.checkOwner(ctx, owner, timers) })
	}
	return errors.Join(s.Ledger.Commit(&stale), all.Wait())
}

// checkOwner asks one node about its deliveries. A timer's value is since when
// the owner has been silent, in Unix milliseconds.
func (s *Service) checkOwner(ctx context.Context, owner string, timers []ledger.Timer) error {
	ids := make([]string, len(timers))
	for i, t := range timers {
		ids[i] = t.Subject
	}
	asked := time.Now()
	answer, err := OpPending.Call(ctx, s.Peers, owner, ids)
	silent := err != nil || len(answer.Pending) != len(ids)

	var (
		tx     ledger.Tx
		locked group.Cleanups
	)
	defer locked.Run()
	tx.ClearTimers(record.ReplicaTimers, timers...)
	for i, t := range timers {
		kept, err := s.lock(ctx, t.Subject, &locked)
		if err != nil {
			return err
		} else if kept == nil {
			continue
		}
		silentSince := asked
		if millis, err := strconv.ParseInt(t.Value, 10, 64); err == nil {
			silentSince = time.UnixMilli(millis)
		}
		next := ledger.Timer{Due: ledger.NextCheck(kept.Since, s.Takeover/4), Subject: t.Subject}
		switch {
		case silent && (time.Since(silentSince) < s.Takeover || s.needsOwner(kept)):
			next.Value = strconv.FormatInt(silentSince.UnixMilli(), 10)
			tx.SetTimer(record.ReplicaTimers, next)
		case !silent && answer.Pending[i]:
			if answer.Run != kept.Run && i < len(answer.Stored) && answer.Stored[i] {
				// It has survived a restart, so its end will not be taken for a loss.
				kept.Run = answer.Run
				tx.Put(record.Replicas, t.Subject, record.JSON(kept))
			}
			tx.SetTimer(record.ReplicaTimers, next)
		case !silent && answer.Run == kept.Run:
			drop(&tx, kept)
		default:
			s.takeOver(&tx, kept)
		}
	}
	return s.Ledger.Commit(&tx)
}

// needsOwner reports whether only a replica's owner can make its call. Taking over
// would then bring nothing but a duplicate.
func (s *Service) needsOwner(kept *record.Replica) bool {
	r := s.Router.Table().Route(kept.Delivery.Trigger)
	return r != nil && !r.IsScheduled() && s.Placer.Target(r, kept.Delivery) == kept.Owner
}

func (s *Service) takeOver(tx *ledger.Tx, kept *record.Replica) {
	d := kept.Delivery
	tx.Delete(record.Replicas, d.ReplicaID)
	d.ReplicaID, d.Routes, d.Started = "", "", kept.Since
	if s.Report.Allows("takeover " + kept.Owner) {
		s.Report.Log.Warn("taking over the deliveries of a node that is silent or has lost its store", "owner", kept.Owner)
	}
	tx.Tell(d, activity.Note{Kind: activity.Waiting, Peer: kept.Owner, Detail: "the replica takes over from node " + kept.Owner})
	payload.Describe(tx, d, "delivery to")
	tx.Enqueue(record.SendStage, d)
}
