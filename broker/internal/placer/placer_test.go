package placer_test

import (
	"errors"
	"strconv"
	"testing"
	"testing/synctest"

	"databelt.dev/databelt/broker/internal/parttest"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

func TestEventsThatMustMeetGoToOneNodeFromAnywhere(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", nil))
		b.Down.Store(true)
		targets := map[string]int{}
		for i := range 100 {
			d := &record.Delivery{Order: strconv.Itoa(i)}
			target := a.Placer.Target(a.Route("t"), d)
			if targets[target]++; b.Placer.Target(b.Route("t"), d) != target {
				t.Fatalf("the nodes disagree on key %d", i)
			}
		}
		if targets["a"] < 30 || targets["b"] < 30 {
			t.Errorf("the keys are spread as %v", targets)
		}
	})
}

func TestADeliveryDepartsOnlyWhenItsNodeIsUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := parttest.Start(t, parttest.Trigger("t", func(r *routes.Trigger) { r.Options.Node = "b" }))
		r, d := a.Route("t"), new(record.Delivery)
		if stage := a.Placer.FirstStage(r, d, a.Placer.Elect(r, d, 0)); stage != record.SendStage {
			t.Errorf("it starts in %s", stage)
		}
		_, next, err := a.Placer.Depart(r, d)
		b.Down.Store(true)
		if _, _, downErr := a.Placer.Depart(r, d); next != "b" || err != nil || !errors.Is(downErr, peering.ErrUnreachable) {
			t.Errorf("it goes to %q with %v, and then gets %v", next, err, downErr)
		}
	})
}
