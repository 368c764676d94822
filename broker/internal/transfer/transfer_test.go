package transfer_test

import (
	"bytes"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

var data = bytes.Repeat([]byte("0123456789"), state.ChunkSize/4)

func TestAPushIsRememberedUntilThePeerSaysThatItLacksTheState(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		ref, _ := a.Write(data)
		push := func() bool {
			parttest.Must(t, a.Transfers.Push(t.Context(), ref, "b", transfer.Push{}))
			return b.Has(ref)
		}
		if !push() {
			t.Fatal("the state did not arrive")
		}
		b.Disk.Wipe()
		if push() || a.Transfers.Lacks("b", ref.ID) == nil || !push() {
			t.Error("the state was sent again too early, or not at all")
		}
	})
}

func TestAFullPeerRefusesWithACode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		b.Space.Limit = 1
		b.Queue(record.CallStage, "t", "e")
		ref, _ := a.Write(data)
		if err := a.Transfers.Push(t.Context(), ref, "b", transfer.Push{}); !peering.HasCode(err, peering.CodeFull) || errors.Is(err, state.ErrFull) {
			t.Errorf("new work got %v", err)
		}
		parttest.Must(t, a.Transfers.Push(t.Context(), ref, "b", transfer.Push{Reply: true}))
	})
}

func TestAStateIsGoneOnlyWhenEverySourceSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		expect := func(holder string, want error) {
			t.Helper()
			if err := a.Transfers.Fetch(t.Context(), record.Ref{ID: record.NewID(), Node: holder, Copies: []string{"b"}, Digest: "d"}); !errors.Is(err, want) {
				t.Errorf("with %s as the holder: %v, want %v", holder, err, want)
			}
		}
		expect("b", transfer.ErrGone)
		expect("unknown", peering.ErrUnreachable)
		time.Sleep(routing.UnknownNodeTimeout)
		expect("unknown", transfer.ErrGone)
		b.Down.Store(true)
		expect("b", peering.ErrUnreachable)
	})
}

func TestAReadRepairsAChunkFromAnotherCopy(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		ref, _ := a.Write(data)
		parttest.Must(t, a.Transfers.Push(t.Context(), ref, "b", transfer.Push{}))
		var got bytes.Buffer
		damaged := b.Disk.Damage(ref.ID, state.ChunkSize)
		if err := b.Transfers.Read(t.Context(), ref, 0, ref.Size, &got); err != nil || !damaged || !bytes.Equal(got.Bytes(), data) {
			t.Errorf("read %d bytes: %v", got.Len(), err)
		}
	})
}

func TestASlowStateWithManyDeliveriesTakesOnePlaceInAnEvacuation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		slow, _ := b.Write(data)
		quick, _ := b.Write(data)
		// Its fetch waits for this writer.
		writer, err := a.Payloads.Resume(t.Context(), slow.ID, nil)
		parttest.Must(t, err)
		defer writer.Close()
		// The only link has just closed, which makes every state urgent.
		model, err := placement.Prepare(placement.Topology{
			Nodes: a.Router.Table().Topology.Nodes, Links: []placement.Link{{From: "a", To: "b", Closes: time.Now()}},
		})
		parttest.Must(t, err)
		e := transfer.NewEvacuator(a.Transfers, func() *placement.Snapshot { return model.At(time.Now()) })
		for _, ref := range append(slices.Repeat([]record.Ref{slow}, 100), quick) {
			var tx ledger.Tx
			d := &record.Delivery{State: &ref, Hold: record.NewID()}
			payload.Take(&tx, d, "delivery to")
			e.Watch(&tx, d)
			parttest.Must(t, a.Ledger.Commit(&tx))
			time.Sleep(time.Millisecond)
		}
		if a.Fire(record.EvacuationTimers, e.Check); !a.Has(quick) {
			t.Error("the last state was not fetched")
		}
	})
}

func TestAReadThatMeetsTheEndOfABrokenFetchKeepsWhatHasArrived(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t)
		ref, _ := b.Write(data)
		defer a.Payloads.Pin(ref.ID)()
		parttest.Must(t, a.Payloads.States.Put(t.Context(), ref.ID, 0, data[:state.ChunkSize]))
		end := make(chan error, 1)
		a.Transfers.StartBrokenFetch(ref.ID, end)
		time.AfterFunc(time.Second, func() { end <- peering.ErrUnreachable })
		err := a.Transfers.Read(t.Context(), ref, 0, ref.Size, new(bytes.Buffer))
		time.Sleep(2 * time.Second)
		if kept, _ := a.Payloads.Stat(t.Context(), ref.ID); kept.Size != state.ChunkSize || !errors.Is(err, peering.ErrUnreachable) {
			t.Errorf("%d bytes are kept, after %v", kept.Size, err)
		}
	})
}
