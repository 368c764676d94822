package deliver

import (
	"context"
	"errors"
	"net/http"
	"slices"

	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/intake"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
)

// finish ends a delivery after a successful answer. The events of a reply are queued in the same commit.
func (a *attempt) finish(ctx context.Context, response *http.Response) (*failure, error) {
	d := a.job.Delivery
	// With few workers, or events that take turns, the next call waits for this commit.
	const manyWorkers = 32
	tx := ledger.Tx{Deferrable: d.Order == "" && d.Contended == "" && a.route.Options.Concurrency >= manyWorkers}
	payload.Finish(&tx, a.job)
	for _, part := range a.inline {
		payload.KeepSmall(&tx, part.ref, part.data, d.Grace)
	}
	switch {
	case !intake.ClaimsEvent(response.Header):
	case response.StatusCode == http.StatusOK:
		return a.judgeReply(a.Intake.TakeReply(ctx, &tx, intake.Reply{
			Route: a.route, Delivery: d, Response: response, Span: a.span, Offered: a.offered,
			Unserved: func() bool { return a.live.unserved.Load() != nil },
			Suspend:  a.suspend,
		}))
	case a.Report.Allows("unrouted " + d.Trigger):
		a.Report.Log.Warn("the subscriber's answer has an event, which is not routed: only a 200 is a reply",
			"trigger", d.Trigger, "workflow", d.Workflow(), "status", response.StatusCode)
	}
	return nil, a.Ledger.CommitWithRetry(&tx)
}

// suspend lets other calls start while this one's reply waits to be published. It
// does not if they would read the version that the reply replaces, or are to come one at a time.
func (a *attempt) suspend() (ctx context.Context, resume func()) {
	a.running.Run()
	reads := func(r *routing.Route) bool { return len(r.Options.Needs) > 0 }
	if a.route.Options.Concurrency == 1 || reads(a.route) || slices.ContainsFunc(a.steps, reads) {
		return a.Working, func() {}
	}
	return a.Working, a.job.Suspend()
}

// judgeReply sorts out whose fault it is if a reply was not taken.
func (a *attempt) judgeReply(err error) (*failure, error) {
	if err == nil {
		return nil, nil
	}
	var conflict *names.ConflictError
	switch status := httpio.StatusOf(err); {
	case errors.As(err, &conflict):
		// A function that sends the same outdated stateparent twice, or loses to the
		// same version twice, would go on for ever. So that attempt counts as failed.
		d := a.job.Delivery
		stuck := d.Contended == conflict.Row && (d.LostParent == conflict.Parent || d.LostTo == conflict.Latest)
		if d.LostParent, d.LostTo = conflict.Parent, conflict.Latest; stuck {
			return newFailure(http.StatusConflict, err.Error()), nil
		}
		d.Contended = conflict.Row
		return nil, errRunAgain
	case errors.Is(err, intake.ErrDataOmitted):
		return a.blame(newFailure(http.StatusBadGateway, err.Error()))
	case status == http.StatusServiceUnavailable:
		return nil, err
	case errors.As(err, &httpio.BodyError{}):
		return a.blame(noAnswer(err, a.route.Delivery.Timeout))
	case status == http.StatusRequestEntityTooLarge:
		return a.blame(newFailure(status, "the reply is refused: "+err.Error()))
	}
	return a.blame(newFailure(http.StatusBadGateway, "the reply is invalid: "+err.Error()))
}
