package join

import (
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func start(t *testing.T) (a *parttest.Node, s *Service, add func(eventType string) record.Ref) {
	a, _ = parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node, r.Options.Join = "a", []string{"left", "right"} }))
	s = &Service{Self: a.Name, Ledger: a.Ledger, Router: a.Router, Placer: a.Placer, Transfers: a.Transfers}
	return a, s, func(eventType string) record.Ref {
		job := a.Queue(record.JoinStage, "t", eventType)
		parttest.Must(t, s.Add(t.Context(), a.Route("t"), job))
		return *job.Delivery.State
	}
}

func TestAJoinQueuesOneCallAndFreesRepeatedParts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _, add := start(t)
		left, repeated, right, late := add("left"), add("left"), add("right"), add("right")
		calls := a.Jobs(record.CallStage, "t")
		if len(calls) != 1 || !calls[0].Delivery.Joined || calls[0].Delivery.State.ID != right.ID || calls[0].Delivery.Parts[0].State.ID != left.ID {
			t.Fatalf("the calls are %+v", calls)
		}
		if !a.Has(left) || !a.Has(right) || a.Has(repeated) || a.Has(late) {
			t.Error("the wrong states are kept")
		}
	})
}

func TestAPartThatIsHandedOverTwiceKeepsItsState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node, r.Options.Join = "a", []string{"left", "right"} }))
		s := &Service{Self: a.Name, Ledger: a.Ledger, Router: a.Router, Placer: a.Placer, Transfers: a.Transfers}
		sent := b.Queue(record.SendStage, "t", "left").Delivery
		for range 2 {
			var tx ledger.Tx
			d := sent.ForPeer(b.Name, "a")
			payload.Take(&tx, d, "delivery to")
			tx.Enqueue(record.JoinStage, d)
			parttest.Must(t, a.Ledger.Commit(&tx))
			parttest.Must(t, s.Add(t.Context(), a.Route("t"), a.Jobs(record.JoinStage, "t")[0]))
		}
		if !a.Has(*sent.State) {
			t.Error("the only copy is on the sender, which frees it now that the second part is dropped")
		}
	})
}

func TestAJoinTimesOutAndSaysWhatIsMissing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, s, add := start(t)
		add("left")
		for want := range 2 {
			time.Sleep(3 * time.Minute)
			a.Fire(record.JoinTimers, s.Expire)
			letters, err := (&deadletter.Store{Ledger: a.Ledger}).DeadLetters(t.Context(), "", 10)
			if len(letters) != want || want == 1 && letters[0].Reason != "the join timed out; missing: right" {
				t.Errorf("the dead letters are %+v: %v", letters, err)
			}
		}
	})
}
