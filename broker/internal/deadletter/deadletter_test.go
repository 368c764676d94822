package deadletter

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func TestADeadLetterKeepsItsStateUntilItIsReplayedOrExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Retention = time.Hour }))
		s, job := &Store{Ledger: a.Ledger, Router: a.Router}, a.Queue(record.CallStage, "t", "e")
		ref := *job.Delivery.State
		job.Delivery.Attempts = 3
		parttest.Must(t, GiveUp(a.Ledger, a.Route("t"), job, 400, []byte("no")))
		letters, err := s.DeadLetters(t.Context(), "", 10)
		if err != nil || len(letters) != 1 || letters[0].Reason != "400 no" || letters[0].Attempts != 3 || len(a.Jobs(record.CallStage, "t")) > 0 {
			t.Fatalf("the dead letters are %+v: %v", letters, err)
		}

		parttest.Must(t, s.Replay(t.Context(), letters[0].ID))
		jobs := a.Jobs(record.CallStage, "t")
		if err := s.Replay(t.Context(), letters[0].ID); !errors.Is(err, dataplane.ErrNoDeadLetter) || len(jobs) != 1 || jobs[0].Delivery.Attempts != 0 {
			t.Fatalf("the replay queued %+v, and a second one got %v", jobs, err)
		}

		parttest.Must(t, GiveUp(a.Ledger, a.Route("t"), jobs[0], 0, nil))
		for _, wantKept := range []bool{true, false} {
			time.Sleep(40 * time.Minute)
			if a.Fire(record.DeadLetterTimers, s.Expire); a.Has(ref) != wantKept || (a.Space.Used() > 0) != wantKept {
				t.Errorf("the state is kept: %t, with %d bytes used", !wantKept, a.Space.Used())
			}
		}
	})
}

func TestASinkIsNotToldTheSubscribersPassword(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) {
			r.Subscriber.URL, r.Delivery.DeadLetterSink = "http://me:secret@function.test", &routes.Destination{URL: "http://sink.test"}
		}))
		parttest.Must(t, GiveUp(a.Ledger, a.Route("t"), a.Queue(record.CallStage, "t", "e"), 500, make([]byte, 2*MaxBody)))
		if why := a.Jobs(record.SinkStage, "t")[0].Delivery.Failure; why.URL != "http://me:xxxxx@function.test" || len(why.Body) != MaxBody {
			t.Errorf("the failure has the URL %s and %d bytes", why.URL, len(why.Body))
		}
	})
}
