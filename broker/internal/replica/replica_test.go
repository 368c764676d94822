package replica

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func TestWhatAReplicaDoesWhenItAsksItsOwner(t *testing.T) {
	const takeover = 30 * time.Second
	finish := func(t *testing.T, owner *parttest.Node, job lane.Job) {
		var tx ledger.Tx
		payload.Finish(&tx, job)
		parttest.Must(t, owner.Ledger.Commit(&tx))
	}
	silence := func(_ *testing.T, owner *parttest.Node, _ lane.Job) { owner.Down.Store(true) }
	for name, c := range map[string]struct {
		happen          func(*testing.T, *parttest.Node, lane.Job)
		wait            time.Duration
		node            string
		kept, takenOver bool
	}{
		"still pending":               {happen: func(*testing.T, *parttest.Node, lane.Job) {}, wait: time.Hour, kept: true},
		"finished":                    {happen: finish, wait: 2 * time.Second},
		"a short silence":             {happen: silence, wait: takeover - time.Second, kept: true},
		"a long silence":              {happen: silence, wait: 2 * takeover, kept: true, takenOver: true},
		"only the owner can make it":  {happen: silence, wait: time.Hour, node: "a", kept: true},
		"the owner's store is wiped ": {happen: func(_ *testing.T, owner *parttest.Node, _ lane.Job) { owner.Disk.Wipe() }, wait: 2 * time.Second, kept: true, takenOver: true},
	} {
		synctest.Test(t, func(t *testing.T) {
			a, b := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node = c.node }))
			var services []*Service
			for _, n := range []*parttest.Node{a, b} {
				s := &Service{
					Self: n.Name, Peers: n.Peers, Router: n.Router, Ledger: n.Ledger, Payloads: n.Payloads, Space: n.Space,
					Transfers: n.Transfers, Placer: n.Placer, Report: n.Report, Takeover: takeover,
					DeadLetters: &deadletter.Store{Ledger: n.Ledger, Router: n.Router},
				}
				OpReplicate.Serve(n.Ops, s.Receive)
				OpPending.Serve(n.Ops, s.AnswerPending)
				OpChanges.Serve(n.Ops, s.AnswerChanges)
				s.Start(n.Background)
				services = append(services, s)
			}
			var tx ledger.Tx
			job := a.Queue(record.CallStage, "t", "e")
			pending := services[0].Prepare(&tx, a.Route("t"), job.Delivery)
			parttest.Must(t, errors.Join(a.Ledger.Commit(&tx), services[0].Send(t.Context(), []Pending{pending})))

			c.happen(t, a, job)
			for range c.wait / time.Second {
				time.Sleep(time.Second)
				b.Fire(record.ReplicaTimers, services[1].Announce)
			}
			stored, err := b.Ledger.Has(t.Context(), record.Replicas, job.Delivery.ReplicaID)
			parttest.Must(t, err)
			takenOver := len(b.Jobs(record.SendStage, "t")) == 1
			kept := stored || takenOver
			if kept != c.kept || takenOver != c.takenOver {
				t.Errorf("%s: kept %t, taken over %t", name, kept, takenOver)
			}
		})
	}
}
