package replica

import (
	"cmp"
	"context"
	"errors"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/settle"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

const (
	// OpPending asks an owner which of some replicated deliveries it still has to finish.
	OpPending rpc.Op[[]string, pendingAnswer] = "guarded"
	// OpChanges asks for which of them its answer may have changed.
	OpChanges settle.Op = "replica-changes"
)

type pendingAnswer struct {
	Pending []bool `json:"pending"`
	// Stored says, for each, whether this run of the store has the delivery.
	Stored []bool `json:"stored,omitempty"`
	Run    string `json:"run"`
}

// AnswerPending serves OpPending.
func (s *Service) AnswerPending(ctx context.Context, from string, ids []string) (pendingAnswer, error) {
	answering := s.Changes.Begin(from)
	defer answering.End()
	answer := pendingAnswer{Pending: make([]bool, len(ids)), Run: s.Ledger.Health().RunID()}
	for i, id := range ids {
		stored, err := s.Ledger.Has(ctx, record.Replicated, id)
		if err != nil {
			return answer, err
		}
		_, replying := s.replying.Load(id)
		if answer.Pending[i], answer.Stored = stored || replying, append(answer.Stored, stored); answer.Pending[i] {
			answering.Watch(id, id)
		}
	}
	// Asked afresh, and after the reads: a store that has just restarted must not
	// pass off what it lost as finished.
	health, err := s.Ledger.Store.Check(ctx)
	if err == nil && answer.Run != (&ledger.Health{Health: health}).RunID() {
		err = errors.New("the store has just restarted")
	}
	return answer, err
}

// Start readies the replicas for other nodes. Call it before the Ledger's Start.
func (s *Service) Start(background *group.Group) {
	interval := min(s.Takeover/4, 5*time.Second)
	s.Keeper = &settle.Keeper{
		Op: OpChanges, Peers: s.Peers, Ledger: s.Ledger, Background: background, Interval: interval, LegacyInterval: s.Takeover / 4,
		Each: s.each, Ask: s.ask, GiveUp: s.giveUp, Lost: func(_ string, silent time.Duration) bool { return silent >= s.Takeover },
	}
	s.Ledger.OnChange(record.Replicated, func(id string, _ bool) { s.Changes.Changed(id) })
}

// Recover starts afresh with a store that may have lost writes.
func (s *Service) Recover(context.Context) error {
	s.Changes.Reset()
	s.Keeper.Recover()
	return nil
}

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

func (s *Service) each(ctx context.Context, visit func(owner, id string) error) error {
	return ledger.Each(ctx, s.Ledger, record.Replicas, "", func(id string, kept *record.Replica) error { return visit(kept.Owner, id) })
}

// update commits what change makes of an owner's replicas. The ids are sorted, as all who lock several must have them.
func (s *Service) update(ctx context.Context, owner string, ids []string, change func(tx *ledger.Tx, i int, kept *record.Replica)) error {
	var locked group.Cleanups
	defer locked.Run()
	tx := ledger.Tx{AllowWhenFull: true}
	for i, id := range ids {
		kept, err := ledger.GetLocked[record.Replica](ctx, s.Ledger, record.Replicas, id, &locked)
		if err != nil && !errors.Is(err, ledger.ErrDamaged) {
			return err
		} else if kept != nil && kept.Owner == owner {
			change(&tx, i, kept)
		}
	}
	return s.Ledger.Commit(&tx)
}

func (s *Service) ask(ctx context.Context, owner string, ids []string) (pending, later []string, _ error) {
	answer, err := OpPending.Call(ctx, s.Peers, owner, ids)
	if err != nil || len(answer.Pending) != len(ids) {
		return nil, nil, cmp.Or[error](err, &peering.RemoteError{Node: owner, Message: "it answered for other replicas"})
	}
	err = s.update(ctx, owner, ids, func(tx *ledger.Tx, i int, kept *record.Replica) {
		switch {
		case answer.Pending[i]:
			if pending = append(pending, ids[i]); answer.Run != kept.Run && i < len(answer.Stored) && answer.Stored[i] {
				// It has survived a restart, so its end will not be taken for a loss.
				kept.Run = answer.Run
				tx.Put(record.Replicas, ids[i], record.JSON(kept))
			}
		case answer.Run == kept.Run:
			drop(tx, kept)
		default:
			s.takeOver(tx, kept)
		}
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
	return s.update(ctx, owner, ids, func(tx *ledger.Tx, _ int, kept *record.Replica) {
		if !s.needsOwner(kept) {
			s.takeOver(tx, kept)
		}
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
	return (!declared || !s.Peers.Up(target)) && !s.Router.Gone(kept.Owner) && s.Placer.Custodian(r.Table, target) == ""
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
