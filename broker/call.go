package broker

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
)

// attempt is one call to a subscriber.
type attempt struct {
	*node
	table *table
	route *route
	job   lane.Job
	to    routes.Destination
	// steps are the Triggers that a runtime may run in this call, this one first.
	steps []*route
	// byKey is set when the subscriber is sent a reference in place of the data.
	byKey bool
	// lent are the states that were made for this call alone.
	lent []record.Ref
	pins pins
	live liveCall
	// began is when the request was sent, and status what it was answered.
	began  time.Time
	status int
	span   span
}

// call makes one attempt at a delivery. It returns when the next is due, if one is.
func (n *node) call(ctx context.Context, t *table, r *route, job lane.Job) (time.Time, error) {
	d := job.Delivery
	if s := n.stageNow(t, r, d); s != callStage {
		return time.Time{}, n.move(job, s)
	}
	if expiry := d.Attributes.Get("expirytime"); expiry != "" {
		if at, err := event.ParseTime(expiry); err == nil && !time.Now().Before(at) {
			return time.Time{}, n.giveUp(r, job, unsent(r, d, "the event expired at "+expiry))
		}
	}

	endRun, err := n.startRun(t, r, d)
	if err != nil {
		return time.Time{}, err
	}
	defer endRun()

	a := &attempt{node: n, table: t, route: r, job: job, to: r.Subscriber}
	a.to.URL = cmp.Or(d.URL, a.to.URL)
	defer a.pins.release()
	failed, err := a.run(ctx)
	switch {
	case errors.Is(err, errGone):
		return time.Time{}, n.giveUp(r, job, unsent(r, d, err.Error()))
	case errors.Is(err, errRunAgain):
		return time.Now(), n.save(job)
	case failed == nil:
		return time.Time{}, err
	}

	d.Attempts++
	wait, again := retry.Next(r.Delivery, d.Attempts, failed.Answer, time.Now())
	if !again {
		return time.Time{}, n.giveUp(r, job, failed.record(a.to.URL, d.Attempts))
	}
	if n.throttle.allows("failing " + d.Trigger) {
		n.Log.Warn("a call failed, and will be retried", "trigger", d.Trigger, "workflow", d.Workflow(), "reason", loggable(failed.Status, string(failed.body)))
	}
	d.Due = time.Now().Add(wait)
	if d.Order == "" {
		// A node with older routes may have chosen the target. Electing again now costs
		// an attempt each time, so two nodes that disagree cannot do it for ever.
		d.Routes = ""
	}
	return d.Due, n.save(job)
}

// errRunAgain says that the call is to be made afresh, and is not to count.
var errRunAgain = errors.New("the call has to run again")

// unsent is the failure of a delivery that was given up for a reason of the node's.
func unsent(r *route, d *record.Delivery, reason string) *record.Failure {
	return (&failure{body: []byte(reason)}).record(cmp.Or(d.URL, r.Subscriber.URL), d.Attempts)
}

// save stores what has changed in a job's delivery.
func (n *node) save(job lane.Job) error {
	c := change{freeing: true}
	c.rewrite(job)
	return n.insist(&c)
}

// run calls the subscriber. With neither a failure nor an error, the delivery is finished.
func (a *attempt) run(ctx context.Context) (*failure, error) {
	d := a.job.Delivery
	if d.Contended != "" {
		// Calls that lost a conflict take turns, or they would only collide again.
		unlock, err := a.contention.Lock(a.working, d.Trigger+" "+d.Contended)
		if err != nil {
			return nil, err
		}
		a.pins.add(unlock)
	}
	a.prefetchForSuccessors(a.table, a.route, d)
	m, err := a.prepare(a.working)
	if err != nil {
		return nil, err
	}
	m.header["Prefer"] = []string{"reply"}
	m.header[fusion.RuntimeHeader] = []string{fusion.Version}

	a.began = time.Now()
	a.span = a.startSpan(activity.Call, d.Trigger, d.Headers)
	m.header = a.span.over(m.header)
	failed, err := a.exchange(ctx, m)
	a.span.end(d, activity.Note{Attempt: d.Attempts + 1, Status: a.status}, failed, err)
	if ctx.Err() != nil && (failed != nil || err != nil) {
		// The node cut the call short, which is not the subscriber's failure.
		return nil, ctx.Err()
	}
	if reason := a.live.unserved.Load(); failed != nil && reason != nil {
		failed, err = nil, *reason
	}
	if a.Observe != nil {
		what := activity.Note{
			Kind: activity.Attempted, Attempt: d.Attempts + 1, Status: a.status,
			Took: time.Since(a.began), Waited: a.began.Sub(d.Started), Detail: errorText(err),
		}
		if failed != nil {
			what.Detail = failed.record("", 0).String()
		}
		a.tell(d, what)
	}
	if failed == nil && err == nil {
		a.tell(d, activity.Note{Kind: activity.Finished})
		if a.byKey {
			a.acknowledged(d)
		}
	}
	return failed, err
}

func (a *attempt) exchange(ctx context.Context, m message) (*failure, error) {
	request, cancel := a.bound(ctx)
	defer cancel()
	if a.Observe != nil && a.job.Delivery.Attempts == 0 && !a.byKey {
		if m.sent = a.handedOff(); m.state == nil {
			m.sent()
		}
	}
	response, done, err := a.post(request, a.route, m) //nolint:bodyclose // done closes it.
	defer done()
	if errors.As(err, &storeError{}) {
		return nil, err
	}
	if err != nil {
		return a.blame(noAnswer(err, a.route.Delivery.Timeout))
	}
	a.status = response.StatusCode
	if !retry.Succeeded(response.StatusCode) {
		return failureOf(response), nil
	}
	origin := a.route.origin
	if a.job.Delivery.URL != "" {
		origin = workflow.Origin(a.to.URL)
	}
	a.learnRuntime(origin, response.Header.Get(fusion.RuntimeHeader) == fusion.Version)
	return a.takeReply(ctx, response)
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
		later := a.live.laterSteps()
		for _, step := range a.steps {
			if !slices.Contains(later, step.Name) {
				continue
			}
			if step.Delivery.Timeout == 0 {
				return
			}
			more += step.Delivery.Timeout
		}
		pause(ctx, more)
		cancel(context.DeadlineExceeded)
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}

func (a *attempt) handedOff() func() {
	d := a.job.Delivery
	what, started := about(d, activity.Note{Kind: activity.HandedOff, Size: d.Size(), SLO: a.route.Options.SLO}), d.Started
	return func() {
		what.Took = time.Since(started)
		a.observe(what)
	}
}
