package space_test

import (
	"testing"
	"testing/synctest"

	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

func TestACommitIsNotCountedTwiceByAReweighBeforeItsAnswer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, _ := parttest.Start(t, parttest.Trigger("t", nil))
		askedAgain := false
		a.Space.ReweighLater = func() { askedAgain = true }
		a.Space.Doubt()
		a.Disk.SetCommitHook(func(_ []queue.Op, apply func() error) error {
			if err := apply(); err != nil {
				return err
			}
			return a.Space.Reweigh(t.Context())
		})
		d := a.Queue(record.CallStage, "t", "event").Delivery
		if used, want := a.Space.Used(), d.TotalWeight()+d.State.Size; used != want || !askedAgain {
			t.Errorf("%d bytes are used, want %d; another count was arranged: %v", used, want, askedAgain)
		}
	})
}
