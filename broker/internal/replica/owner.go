package replica

import (
	"context"
	"errors"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/settle"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

const (
	// OpPending asks an owner which of some replicated deliveries it still has to finish.
	OpPending rpc.Op[[]string, pendingAnswer] = "guarded"
	// OpResign is OpPending from a node that wants to be rid of those replicas.
	OpResign rpc.Op[[]string, pendingAnswer] = "resign"
	// OpChanges asks for which of them its answer may have changed.
	OpChanges settle.Op = "replica-changes"
)

type pendingAnswer struct {
	Pending []bool `json:"pending"`
	// Stored says, for each, whether this run of the store has the delivery.
	Stored []bool `json:"stored,omitempty"`
	Run    string `json:"run"`
	// Fates has, by id, what else there is to say.
	Fates map[string]fate `json:"fates,omitempty"`
}

type fate struct {
	// Replaced says that another node keeps the replica now.
	Replaced bool `json:"replaced,omitempty"`
	// Damaged says that the owner cannot read its own copy.
	Damaged bool `json:"damaged,omitempty"`
	// Letter is set if the delivery is a dead letter. Its times are by the clock that showed Now.
	Letter *record.Letter `json:"letter,omitempty"`
	Now    time.Time      `json:"now,omitzero"`
}

func (s *Service) isLegacy(node string) bool {
	way, _ := s.Peers.Known(node)
	return way.Legacy
}

// AnswerChanges serves OpChanges.
func (s *Service) AnswerChanges(ctx context.Context, from string, heard settle.Cursor) (settle.ChangeList, error) {
	s.coverage.heard(from, heard.Epoch == "")
	return s.Changes.Answer(ctx, from, heard)
}

// AnswerPending serves OpPending.
func (s *Service) AnswerPending(ctx context.Context, from string, ids []string) (pendingAnswer, error) {
	return s.answer(ctx, from, ids, false)
}

// AnswerResign serves OpResign.
func (s *Service) AnswerResign(ctx context.Context, from string, ids []string) (pendingAnswer, error) {
	defer s.repairSoon.Send()
	return s.answer(ctx, from, ids, true)
}

func (s *Service) answer(ctx context.Context, from string, ids []string, resigns bool) (pendingAnswer, error) {
	answering := s.Changes.Begin(from)
	defer answering.End()
	answer := pendingAnswer{Pending: make([]bool, len(ids)), Run: s.Ledger.Health().RunID(), Fates: map[string]fate{}}
	for i, id := range ids {
		letterID, stored, err := s.Ledger.Queue.Get(ctx, record.Replicated, id)
		if err != nil {
			return answer, err
		}
		_, replying := s.replying.Load(id)
		if answer.Pending[i], answer.Stored = stored || replying, append(answer.Stored, stored); !answer.Pending[i] {
			continue
		}
		f := fate{Damaged: string(letterID) == record.GuardDamaged}
		if !f.Damaged {
			f.Replaced = s.coverage.asked(id, from, resigns)
		}
		if f.Letter, err = s.DeadLetters.Describe(ctx, string(letterID), id); err != nil {
			return answer, err
		} else if f.Letter != nil {
			f.Now = time.Now()
		}
		if f != (fate{}) {
			answer.Fates[id] = f
		}
		answering.Watch(id, id)
	}
	// Asked afresh, and after the reads: a store that has just restarted must not
	// pass off what it lost as finished.
	health, err := s.Ledger.Store.Check(ctx)
	if err == nil && answer.Run != (&ledger.Health{Health: health}).RunID() {
		err = errors.New("the store has just restarted")
	}
	// A node of the first release takes over only what another run no longer has.
	for i, id := range ids {
		if answer.Fates[id].Damaged && s.isLegacy(from) {
			answer.Pending[i], answer.Run = false, record.GuardDamaged
		}
	}
	return answer, err
}
