package deliver

import (
	"fmt"
	"time"

	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/units"
)

// slowCall is how long a call may go unanswered before the log and the trace tell of it.
const slowCall = 10 * time.Second

// watchCall tells of a call that seems to hang, until stop is called. whom is the subscriber or the sink.
func (c *Caller) watchCall(r *routing.Route, d *record.Delivery, whom string) (stop func() bool) {
	// The delivery is the job's, and may change while the timer runs.
	about := record.Delivery{Broker: d.Broker, Trigger: d.Trigger, Attributes: d.Attributes}
	patience := max(slowCall, 2*r.Options.Runtime)
	return time.AfterFunc(patience, func() {
		c.Report.Tell(&about, activity.Note{Kind: activity.Waiting, Detail: fmt.Sprintf("the %s has not answered for %s", whom, units.FormatDuration(patience))})
		if !c.Report.Allows("slow " + whom + " " + r.ID) {
			return
		}
		message := "a call has no answer yet"
		if r.Delivery.Timeout == 0 {
			message += "; without delivery.timeout it may wait for ever"
		}
		calls, limit := c.Calls.Lanes.Budget.Calls()
		c.Report.Log.Warn(message, "trigger", r.ID, "to", whom, "workflow", about.Workflow(), "after", patience, "node_calls", calls, "node_limit", limit)
	}).Stop
}
