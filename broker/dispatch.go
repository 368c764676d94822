package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/deliver"
	"databelt.dev/databelt/broker/internal/drain"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/units"
)

// The workers of a lane, where the Trigger's concurrency does not set them.
const (
	// sendWorkers is high because a small event spends a round trip in a worker.
	sendWorkers    = 256
	globalWorkers  = 2
	joinWorkers    = 64
	discardWorkers = 64
	// passWorkers are added in a drain, since calls that hang may have all the others.
	passWorkers = 64
)

// stageHandler works on a job. It returns when the job is due again, if it is. After
// an error the job is parked, and uses up no retry.
type stageHandler func(context.Context, *routing.Route, lane.Job) (time.Time, error)

func neverDue(handle func(context.Context, *routing.Route, lane.Job) error) stageHandler {
	return func(ctx context.Context, r *routing.Route, job lane.Job) (time.Time, error) {
		return time.Time{}, handle(ctx, r, job)
	}
}

// dispatcher gives each job to the handler of its stage.
type dispatcher struct {
	life   *lifecycle
	report *report.Reporter
	queues *link.Queues
	drain  *drain.Service
	stages map[record.Stage]stageHandler
	global func(context.Context, lane.Job) error
}

func (p *dispatcher) limit(s record.Stage, trigger string) int {
	switch ready, r := p.life.Ready() == nil, p.life.router.Table().Route(trigger); {
	case !ready:
		return 0
	case s == record.GlobalStage:
		return globalWorkers
	case r == nil:
		return discardWorkers
	case s == record.JoinStage:
		return joinWorkers
	case p.drain.Passes(r):
		return r.Options.Concurrency + passWorkers
	case r.Paused != "":
		return 0
	case s == record.SendStage:
		return sendWorkers
	default:
		return r.Options.Concurrency
	}
}

func (p *dispatcher) rules(s record.Stage, trigger string) lane.Rules {
	r := p.life.router.Table().Route(trigger)
	if r == nil || s != record.CallStage && s != record.SendStage {
		return lane.Rules{}
	}
	return lane.Rules{NewestFirst: r.Options.NewestFirst, Expire: true, MaxAge: r.Options.MaxAge}
}

func (p *dispatcher) abandoned(trigger string) bool {
	t := p.life.router.Table()
	return t != nil && (t.Route(trigger) == nil || p.drain.Passes(t.Route(trigger)))
}

func (p *dispatcher) shortOfCalls(name string, calls, limit int) {
	if p.report.Allows("short of calls") {
		_, trigger := record.SplitLane(name)
		p.report.Log.Info("calls wait for their share of the node's limit on calls", "trigger", trigger, "trigger_calls", calls, "node_limit", limit)
	}
}

func (p *dispatcher) work(job lane.Job) (outcome lane.Outcome) {
	defer p.drain.Working()()
	var err error
	d := job.Delivery
	r := p.life.router.Table().RouteOf(d)
	switch handle := p.stages[job.Stage]; {
	case job.Stage == record.GlobalStage:
		err = p.global(p.life.workers.Context(), job)
	case r == nil:
		err = p.discard(job)
	case p.rules(job.Stage, d.Trigger).Expire && r.IsOverdue(d):
		err = p.expire(r, job)
	case job.Overdue:
		// Its Trigger has changed since, so it goes back to its place.
		outcome.Due = cmp.Or(d.Due, time.Now())
	case handle == nil:
		err = fmt.Errorf("this release does not know the lane %q", job.Lane)
	case p.drain.Passes(r):
		err = p.pass(r, job)
	case job.Clearing || d.Due.After(time.Now()):
		// It was started for a drain that no longer passes work on.
		outcome.Due = cmp.Or(d.Due, time.Now())
	default:
		outcome.Due, err = handle(p.life.background.Context(), r, job)
	}
	if err != nil {
		outcome = lane.Outcome{Park: p.condition(d, err), Wasted: errors.As(err, &deliver.WastedCall{})}
		// All that a Trigger with one node sends goes over the same link.
		outcome.BlocksAll = job.Stage == record.SendStage && r != nil && r.Options.Node != "" &&
			(outcome.Park == lane.LinkPrefix+r.Options.Node || outcome.Park == link.Condition+r.Options.Node)
	}
	if job.Stage == record.SendStage && !strings.HasPrefix(outcome.Park, link.Condition) {
		p.queues.Leave(job)
	}
	return outcome
}

// pass takes a job off a node that is being drained: to its own target if that can be done, and else to any node.
func (p *dispatcher) pass(r *routing.Route, job lane.Job) error {
	ctx := p.life.background.Context()
	if job.Stage == record.SendStage && r.Paused == "" {
		_, err := p.stages[job.Stage](ctx, r, job)
		if wait, _ := errors.AsType[lane.Wait](err); err == nil || strings.HasPrefix(wait.For, link.Condition) {
			return err
		}
	}
	return p.drain.Pass(ctx, r, job)
}

// expire ends a delivery that is past its Trigger's max-age, or its event's expirytime.
func (p *dispatcher) expire(r *routing.Route, job lane.Job) error {
	d, age := job.Delivery, time.Since(job.Delivery.Started)
	if err := p.life.Ready(); err != nil {
		return err
	} else if r.Options.MaxAge == 0 || age < r.Options.MaxAge {
		return deadletter.GiveUp(p.life.ledger, r, job, 0, []byte("the event expired at "+d.Attributes.Get("expirytime")))
	}
	var tx ledger.Tx
	payload.Finish(&tx, job)
	tx.Tell(d, activity.Note{Kind: activity.Expired, Waited: age, Detail: "max-age is " + units.FormatDuration(r.Options.MaxAge)})
	if p.report.Allows("expired " + d.Trigger) {
		p.report.Log.Info("dropping events that are older than max-age", "trigger", d.Trigger)
	}
	return p.life.ledger.Commit(&tx)
}

// condition reports why a delivery has to wait, and names what it waits for.
func (p *dispatcher) condition(d *record.Delivery, err error) string {
	wait, isWait := errors.AsType[lane.Wait](err)
	if isWait && wait.Reason == "" {
		return wait.For
	}
	if p.report.Waiting(d, err.Error()); isWait {
		if p.report.Allows("not yet " + d.Trigger) {
			p.report.Log.Info("a delivery waits", "trigger", d.Trigger, "workflow", d.Workflow(), "reason", wait.Reason)
		}
		return wait.For
	}
	// The transport has already logged a node that is out of reach.
	if down, ok := errors.AsType[*peering.UnreachableError](err); ok {
		return lane.LinkPrefix + down.Node
	}
	p.report.Warn(err, "a delivery has to wait", "trigger", d.Trigger, "workflow", d.Workflow())
	if refused, ok := errors.AsType[*peering.RemoteError](err); ok {
		return "peer " + refused.Node + " " + string(refused.Code)
	}
	return "error " + string(peering.CodeOf(err))
}

func (p *dispatcher) discard(job lane.Job) error {
	var tx ledger.Tx
	payload.Finish(&tx, job)
	tx.Tell(job.Delivery, activity.Note{Kind: activity.Finished, Detail: "the Trigger was deleted"})
	if p.report.Allows("deleted " + job.Delivery.Trigger) {
		p.report.Log.Warn("dropping the waiting events of a deleted Trigger", "trigger", job.Delivery.Trigger)
	}
	return p.life.ledger.Commit(&tx)
}
