// Package deliver calls subscribers and dead-letter sinks, and serves their reads of states.
package deliver

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/intake"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
)

// Caller makes the calls to subscribers. It is safe for concurrent use.
type Caller struct {
	Self      string
	Router    *routing.Router
	Ledger    *ledger.Ledger
	Payloads  *payload.Store
	Transfers *transfer.Manager
	Placer    *placer.Placer
	Names     *names.Service
	Intake    *intake.Service
	Signer    *grant.Signer
	Poster    *Poster
	Calls     *Calls
	Reads     *ReadCounts
	Report    *report.Reporter
	// Working ends when the node starts to drain. Calls under way go on, and waits end.
	Working context.Context

	// turns has the conflicts on named states for which a call is running again.
	turns sync.Map
}

// attempt is one call to a subscriber.
type attempt struct {
	*Caller
	route *routing.Route
	job   lane.Job
	to    routes.Destination
	// steps are the Triggers that a runtime may run in this call, this one first.
	steps []*routing.Route
	// byKey is set when the subscriber is sent a reference in place of the data.
	byKey bool
	// inline are the small payloads that were given keys for this call.
	inline []inlinePart
	// running is undone when the function has answered, and cleanups when the attempt is over.
	running, cleanups group.Cleanups
	live              liveCall
	status            int
	span              report.Span
}

type inlinePart struct {
	ref  record.Ref
	data []byte
}

// errRunAgain says that the call is to be made afresh, and is not to count.
var errRunAgain = errors.New("the call has to run again")

// WastedCall is an error of the node's own that came after the function had answered.
type WastedCall struct{ error }

func (w WastedCall) Unwrap() error { return w.error }

// Call makes one attempt at a delivery. It returns when the next is due, if one is.
func (c *Caller) Call(ctx context.Context, r *routing.Route, job lane.Job) (due time.Time, _ error) {
	d := job.Delivery
	if stage := c.Placer.StageNow(r, d); stage != record.CallStage {
		return due, c.Ledger.Move(job, stage)
	}
	a := &attempt{Caller: c, route: r, job: job, to: r.Subscriber}
	a.to.URL = cmp.Or(d.URL, a.to.URL)
	defer a.cleanups.Run()
	defer a.running.Run()
	failed, err := a.run(ctx)
	switch {
	case errors.Is(err, transfer.ErrGone):
		return due, deadletter.GiveUp(c.Ledger, r, job, 0, []byte(err.Error()))
	case errors.Is(err, errRunAgain):
		return time.Now(), c.Ledger.Save(job)
	case err != nil && a.status != 0:
		return due, WastedCall{err}
	case failed == nil:
		return due, err
	case !retry.Count(r.Delivery, d, failed.Answer):
		return due, deadletter.GiveUp(c.Ledger, r, job, failed.Status, failed.body)
	}
	if c.Report.Allows("failing " + d.Trigger) {
		c.Report.Log.Warn("a call failed, and will be retried", "trigger", d.Trigger, "workflow", d.Workflow(), "reason", report.Loggable(failed.Status, string(failed.body)))
	}
	if d.Order == "" {
		// A node with older routes may have chosen the target. Electing again now costs
		// an attempt each time, so two nodes that disagree cannot do it for ever.
		d.Routes = ""
	}
	return d.Due, c.Ledger.Save(job)
}

// start gets the call its turn and its room on the node, or says what it has to wait for.
func (a *attempt) start() error {
	if row := a.job.Delivery.Contended; row != "" {
		// Calls that lost a conflict take turns, or they would only collide again.
		turn := "turn " + a.route.ID + " " + row
		if _, taken := a.turns.LoadOrStore(turn, true); taken {
			return lane.Wait{For: turn}
		}
		a.cleanups.Add(func() {
			a.turns.Delete(turn)
			a.Calls.Lanes.Get(a.job.Lane).Wake(turn)
		})
	}
	end, err := a.Placer.StartRun(a.route, a.job.Delivery)
	if err == nil {
		a.running.Add(end)
	}
	return err
}

// run calls the subscriber. With neither a failure nor an error, the delivery is finished.
func (a *attempt) run(ctx context.Context) (*failure, error) {
	d := a.job.Delivery
	if err := a.start(); err != nil {
		return nil, err
	}
	a.Names.Prefetch(a.route, d)
	m, err := a.prepare(a.Working)
	if err != nil {
		return nil, err
	}
	m.header["Prefer"] = []string{"reply"}
	m.header[fusion.RuntimeHeader] = []string{fusion.Version}

	began := time.Now()
	a.span = a.Report.StartSpan(activity.Call, d.Trigger, d.Headers)
	m.header = a.span.Over(m.header)
	failed, err := a.exchange(ctx, m)
	a.span.End(func() activity.Note {
		what := report.About(d, activity.Note{Attempt: d.Attempts + 1, Status: a.status, Size: d.Size(), Detail: describe(failed, err)})
		if failed != nil {
			what.Status = failed.Status
		}
		return what
	})
	if ctx.Err() != nil && (failed != nil || err != nil) {
		// The node cut the call short, which is not the subscriber's failure.
		return nil, ctx.Err()
	}
	if reason := a.live.unserved.Load(); failed != nil && reason != nil {
		failed, err = nil, *reason
	}
	a.Report.Tell(d, activity.Note{
		Kind: activity.Attempted, Attempt: d.Attempts + 1, Status: a.status, Took: time.Since(began), Waited: began.Sub(d.Started), Detail: describe(failed, err),
	})
	if failed == nil && err == nil {
		if a.Report.Tell(d, activity.Note{Kind: activity.Finished}); a.byKey {
			a.acknowledged(d)
		}
	}
	return failed, err
}

func (a *attempt) exchange(ctx context.Context, m message) (*failure, error) {
	request, cancel := a.bound(ctx)
	defer cancel()
	if d := a.job.Delivery; a.Report.Observed() && d.Attempts == 0 && !a.byKey {
		what, started := report.About(d, activity.Note{Kind: activity.HandedOff, Size: d.Size(), SLO: a.route.Options.SLO}), d.Started
		m.sent = func() {
			what.Took = time.Since(started)
			a.Report.Note(what)
		}
		if m.state == nil {
			m.sent()
		}
	}
	stop := a.watchCall(a.route, a.job.Delivery, "subscriber")
	a.running.Add(func() { stop() })
	response, done, failed, err := a.Poster.post(request, a.route, m) //nolint:bodyclose // done closes it.
	defer done()
	switch {
	case err != nil:
		return nil, err
	case response == nil:
		return a.blame(failed)
	}
	if a.status = response.StatusCode; failed != nil {
		return failed, nil
	}
	origin := a.route.Origin
	if a.job.Delivery.URL != "" {
		origin = workflow.Origin(a.to.URL)
	}
	if err := a.Router.LearnRuntime(origin, response.Header.Get(fusion.RuntimeHeader) == fusion.Version); err != nil {
		a.Report.Log.Error("cannot rebuild the fusion groups", "error", err)
	}
	return a.finish(ctx, response)
}

// blame counts a call that broke down against its Trigger, unless other steps ran
// in it. Any of them may be the cause, so each then gets a call of its own.
func (a *attempt) blame(failed *failure) (*failure, error) {
	if len(a.live.laterSteps()) == 0 {
		return failed, nil
	}
	a.job.Delivery.Unfused = true
	return nil, errRunAgain
}

// bound ends the call at its Trigger's timeout or, if later steps run in it, at
// the sum of theirs. The runtime bounds each step; the sum is for one that hangs.
func (a *attempt) bound(ctx context.Context) (context.Context, context.CancelFunc) {
	own := a.route.Delivery.Timeout
	if own == 0 || len(a.steps) < 2 {
		return within(ctx, own)
	}
	ctx, cancel := context.WithCancelCause(ctx)
	timer := time.AfterFunc(own, func() {
		var more time.Duration
		for _, name := range a.live.laterSteps() {
			timeout := a.offered(name).Delivery.Timeout
			if timeout == 0 {
				return
			}
			more += timeout
		}
		group.Sleep(ctx, more)
		cancel(context.DeadlineExceeded)
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}
