package knative

import (
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
)

func TestTrafficOptionsAreInheritedAndDeclined(t *testing.T) {
	onBroker := options{"priority": "Bulk", "queue": " newest-first", "max-age": "PT5M"}
	want := routes.DefaultOptions()
	_, trigger, errs := translate(onBroker, options{"priority": "normal", "queue": "oldest-first", "max-age": "none"})
	expectEqual(t, trigger.Options, want, errs)

	want.Priority, want.NewestFirst, want.MaxAge = peering.Bulk, true, 5*time.Minute
	_, trigger, errs = translate(onBroker, nil)
	expectEqual(t, trigger.Options, want, errs)

	want.Priority, want.MaxAge = peering.Urgent, time.Second
	_, trigger, errs = translate(onBroker, options{"priority": "urgent", "max-age": "1s"})
	expectEqual(t, trigger.Options, want, errs)
}

func TestBadTrafficOptions(t *testing.T) {
	for _, c := range [][3]string{
		{"priority", "urgnet", `did you mean "urgent"`},
		{"priority", "control", "the choices are urgent, normal, bulk"},
		{"priorty", "bulk", `did you mean "databelt.dev/priority"`},
		{"queue", "newest_first", `did you mean "newest-first"`},
		{"queue", "lifo", "the choices are oldest-first, newest-first"},
		{"maxAge", "1s", `did you mean "databelt.dev/max-age"`},
		{"max-age", "60", "no unit"},
		{"max-age", "0s", "above zero"},
	} {
		_, _, errs := translate(nil, options{c[0]: c[1]})
		expectOne(t, errs, c[0]+"]", c[2])
	}
}

func TestNewestFirstContradictsOrderBy(t *testing.T) {
	newest, ordered, both := options{"queue": "newest-first"}, options{"order-by": "id"}, options{"queue": "newest-first", "order-by": "id"}
	for _, c := range []struct {
		onBroker, onTrigger options
		field, reason       string
	}{
		{nil, both, "queue]", "keep one of them"},
		{both, nil, "queue]", "keep one of them"},
		{ordered, newest, "queue]", "add databelt.dev/order-by: none to this Trigger"},
		{newest, ordered, "order-by]", "add databelt.dev/queue: oldest-first to this Trigger"},
	} {
		_, _, errs := translate(c.onBroker, c.onTrigger)
		expectOne(t, errs, c.field, c.reason)
	}

	_, trigger, errs := translate(ordered, options{"queue": "newest-first", "order-by": "none"})
	expectEqual(t, trigger.Options.NewestFirst, true, errs)
	_, trigger, errs = translate(newest, options{"queue": "oldest-first", "order-by": "id"})
	expectEqual(t, trigger.Options.OrderBy, "id", errs)
}
