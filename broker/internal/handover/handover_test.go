package handover

import (
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func service(t *testing.T, n *parttest.Node) *Service {
	s := &Service{
		Self: n.Name, Peers: n.Peers, Router: n.Router, Ledger: n.Ledger, Payloads: n.Payloads, Space: n.Space, Transfers: n.Transfers,
		Evacuator: transfer.NewEvacuator(n.Transfers, n.Placer.Snapshot), Placer: n.Placer, Report: n.Report, Background: n.Background,
		Receipts: &Receipts{Peers: n.Peers, Router: n.Router, Ledger: n.Ledger, SettleLater: func() {}},
	}
	parttest.Must(t, s.Receipts.Recover(t.Context()))
	OpBatch.Serve(n.Ops, s.AcceptBatch)
	OpUnfinished.Serve(n.Ops, s.AnswerUnfinished)
	return s
}

func TestTheSenderKeepsItsCopyUntilTheOtherNodeIsDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node = "b" }))
		sender, _ := service(t, a), service(t, b)
		holdsOf := func(n *parttest.Node) *payload.RemoteHolds {
			holds := &payload.RemoteHolds{Payloads: n.Payloads, Ledger: n.Ledger, Router: n.Router, Peers: n.Peers}
			holds.Start(n.Background)
			payload.OpNeeded.Serve(n.Ops, holds.Answer)
			payload.OpHoldChanges.Serve(n.Ops, holds.Changes.Answer)
			return holds
		}
		asker, _ := holdsOf(a), holdsOf(b)
		job := a.Queue(record.SendStage, "t", "e")
		ref := *job.Delivery.State

		// A node that has lost what it was sent refuses the delivery, and then gets it all again.
		parttest.Must(t, a.Transfers.Push(t.Context(), ref, "b", transfer.Push{}))
		b.Disk.Wipe()
		if err := sender.Send(t.Context(), a.Route("t"), job); err == nil || len(b.Jobs(record.CallStage, "t")) > 0 {
			t.Fatalf("a delivery was taken without its state: %v", err)
		}
		parttest.Must(t, sender.Send(t.Context(), a.Route("t"), job))
		taken := b.Jobs(record.CallStage, "t")
		if len(taken) != 1 || len(a.Jobs(record.SendStage, "t")) > 0 || !b.Has(ref) {
			t.Fatalf("the other node has %+v", taken)
		}
		a.Fire(record.AskTimers, asker.Announce)
		if time.Sleep(time.Hour); !a.Has(ref) {
			t.Fatal("the sender's copy was freed while the delivery waits")
		}

		var tx ledger.Tx
		payload.Finish(&tx, taken[0])
		parttest.Must(t, b.Ledger.Commit(&tx))
		if time.Sleep(5 * time.Second); a.Has(ref) || a.Space.Used() != 0 {
			t.Errorf("the sender still uses %d bytes", a.Space.Used())
		}
	})
}

func TestAJobThatTheStoreHasLostLeavesNoHold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node = "b" }))
		sender, _ := service(t, a), service(t, b)
		job := a.Queue(record.SendStage, "t", "e")
		a.Disk.Wipe()
		// A refusal parks the job, and its lane then finds that the store no longer has it.
		b.Disk.SetDown(true)
		_ = sender.Send(t.Context(), a.Route("t"), job)
		if left := a.Disk.Contents(); len(left.Tables[record.Holds]) > 0 && len(left.Tables[record.DeadLetters]) == 0 {
			t.Errorf("nothing will ever end the hold %s", left.Tables[record.Holds][0].Value)
		}
	})
}
