package replica

import (
	"cmp"
	"context"
	"errors"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
)

// Announce has the replicas of some timers asked about for the first time.
func (s *Service) Announce(ctx context.Context, timers []ledger.Timer) error {
	for _, t := range timers {
		if kept, err := ledger.Get[record.Replica](ctx, s.Ledger, record.Replicas, t.Subject); err != nil {
			return err
		} else if kept != nil {
			s.Keeper.Add(kept.Owner, t.Subject)
		}
	}
	var tx ledger.Tx
	tx.ClearTimers(record.ReplicaTimers, timers...)
	return s.Ledger.Commit(&tx)
}

// Resign has the owners of this node's replicas find other keepers, until it is called with false.
func (s *Service) Resign(resigned bool) {
	if s.resigned.Swap(resigned) != resigned {
		s.Keeper.Recover()
	}
}

func (s *Service) each(ctx context.Context, visit func(owner, id string) error) error {
	return ledger.Each(ctx, s.Ledger, record.Replicas, "", func(id string, kept *record.Replica) error { return visit(kept.Owner, id) })
}

// change gathers what becomes of some replicas.
type change struct {
	ledger.Tx
	locked group.Cleanups
	// hasLetter is set once a dead letter is locked. Those have no order, so only one is locked at a time.
	hasLetter bool
	// owned has the ReplicaIDs of the deliveries that the node takes on.
	owned []string
}

// update commits what apply makes of an owner's replicas. The ids are sorted, as all who lock several must have them.
func (s *Service) update(ctx context.Context, owner string, ids []string, apply func(c *change, i int, kept *record.Replica) error) error {
	for i := 0; i < len(ids); {
		c := &change{Tx: ledger.Tx{AllowWhenFull: true}}
		var err error
		for ; i < len(ids) && !c.hasLetter && err == nil; i++ {
			var kept *record.Replica
			if kept, err = ledger.GetLocked[record.Replica](ctx, s.Ledger, record.Replicas, ids[i], &c.locked); errors.Is(err, ledger.ErrDamaged) {
				err = nil
			} else if kept != nil && kept.Owner == owner {
				err = apply(c, i, kept)
			}
		}
		if err == nil {
			err = s.Ledger.Commit(&c.Tx)
		}
		if c.locked.Run(); err != nil {
			return err
		}
		for _, id := range c.owned {
			s.coverage.expectNoClaim(id)
		}
	}
	return nil
}

func (s *Service) ask(ctx context.Context, owner string, ids []string) (pending, later []string, _ error) {
	op, asked := OpPending, time.Now()
	if s.resigned.Load() && !s.isLegacy(owner) {
		op = OpResign
	}
	answer, err := op.Call(ctx, s.Peers, owner, ids)
	if err != nil || len(answer.Pending) != len(ids) {
		return nil, nil, cmp.Or[error](err, &peering.RemoteError{Node: owner, Message: "it answered for other replicas"})
	}
	err = s.update(ctx, owner, ids, func(c *change, i int, kept *record.Replica) error {
		f, isPending := answer.Fates[ids[i]], answer.Pending[i]
		if f.Damaged || !isPending && answer.Run != kept.Run {
			kept.Delivery.Rejoin = f.Damaged
			return s.takeOver(ctx, c, kept, "has lost it")
		}
		before := *kept
		if err := s.withdrawLetter(ctx, c, kept); err != nil {
			return err
		}
		// A replica that was sent again while the question was out is wanted after all.
		if !isPending || f.Replaced && !kept.Renewed.After(asked) {
			drop(&c.Tx, kept)
			return nil
		}
		if pending = append(pending, ids[i]); i < len(answer.Stored) && answer.Stored[i] {
			// It has survived any restart, so its end will not be taken for a loss.
			kept.Run = answer.Run
		}
		if f.Letter == nil || kept.Letter == nil || f.Letter.ID != kept.Letter.ID {
			kept.Letter = f.Letter.Shifted(time.Since(f.Now))
		}
		if *kept != before {
			c.Put(record.Replicas, ids[i], record.JSON(kept))
		}
		return nil
	})
	return pending, nil, err
}

func (s *Service) giveUp(ctx context.Context, owner string, ids []string) error {
	// Up counts a node as worth trying until it has been tried, and no lock may be held for that.
	tried := map[string]bool{s.Self: true, owner: true}
	for _, id := range ids {
		if kept, _ := ledger.Get[record.Replica](ctx, s.Ledger, record.Replicas, id); kept != nil && kept.Delivery.Origin != "" && !tried[kept.Delivery.Target] {
			tried[kept.Delivery.Target] = true
			_, _ = s.Peers.Reach(ctx, kept.Delivery.Target)
		}
	}
	return s.update(ctx, owner, ids, func(c *change, _ int, kept *record.Replica) error {
		switch gone := s.Router.Gone(owner); {
		case gone || kept.Letter == nil && !s.needsOwner(kept):
			return s.takeOver(ctx, c, kept, "is silent")
		case kept.Letter == nil || kept.Shown:
			return nil
		}
		// The replica stays, so that this copy of the dead letter can go when the owner is back with its own.
		err := s.showLetter(ctx, c, kept)
		if kept.Shown {
			c.Put(record.Replicas, kept.Delivery.ReplicaID, record.JSON(kept))
		}
		return err
	})
}

// needsOwner reports whether only a replica's owner can make its call, or is the custodian
// on the only way there. Taking over would then bring nothing but a duplicate.
func (s *Service) needsOwner(kept *record.Replica) bool {
	r := s.Router.Table().Route(kept.Delivery.Trigger)
	if r == nil || r.IsScheduled() {
		return false
	}
	target := s.Placer.Target(r, kept.Delivery)
	if kept.Delivery.Origin == "" || target == kept.Owner || target == s.Self {
		return target == kept.Owner
	}
	_, declared := s.Placer.Snapshot().Route(s.Self, target, 0)
	return (!declared || !s.Peers.Up(target)) && s.Placer.Custodian(r.Table, target) == ""
}

// takeOver makes a replica this node's own delivery. That keeps its ReplicaID, so that
// nodes which take over from each other again and again have one copy each at most.
func (s *Service) takeOver(ctx context.Context, c *change, kept *record.Replica, why string) error {
	d := kept.Delivery
	if s.Report.Allows("takeover " + kept.Owner) {
		s.Report.Log.Warn("taking over the deliveries of a node that is silent or has lost them", "owner", kept.Owner)
	}
	if kept.Letter != nil {
		err := s.showLetter(ctx, c, kept)
		drop(&c.Tx, kept)
		return err
	}
	if guard, owned, err := s.Ledger.Queue.Get(ctx, record.Replicated, d.ReplicaID); err != nil {
		return err
	} else if owned && string(guard) != record.GuardDamaged {
		drop(&c.Tx, kept)
		return nil
	}
	for _, part := range d.Parts {
		part.ReplicaID = ""
	}
	d.Routes, d.Started, c.owned = "", kept.Since, append(c.owned, d.ReplicaID)
	c.Delete(record.Replicas, d.ReplicaID)
	c.NeedReplica(d)
	c.Tell(d, activity.Note{Kind: activity.Waiting, Peer: kept.Owner, Detail: "the replica takes over from node " + kept.Owner + ", which " + why})
	payload.Describe(&c.Tx, d, "delivery to")
	c.Enqueue(record.SendStage, d)
	return nil
}

// showLetter makes a copy of a replica a dead letter of this node, once.
func (s *Service) showLetter(ctx context.Context, c *change, kept *record.Replica) (err error) {
	if kept.Shown {
		return nil
	}
	d := kept.Delivery.ForPeer(s.Self, s.Self)
	for _, e := range d.Events() {
		e.ReplicaID = ""
	}
	d.ReplicaID, d.Rejoin, c.hasLetter = record.NewID(), true, true
	kept.Shown, err = s.DeadLetters.Add(ctx, &c.Tx, d, *kept.Letter, &c.locked)
	c.owned = append(c.owned, d.ReplicaID)
	return err
}

// withdrawLetter reverses showLetter.
func (s *Service) withdrawLetter(ctx context.Context, c *change, kept *record.Replica) error {
	if !kept.Shown {
		return nil
	}
	kept.Shown, c.hasLetter = false, true
	return s.DeadLetters.Withdraw(ctx, &c.Tx, kept.Letter.ID, &c.locked)
}
