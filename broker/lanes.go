package broker

import (
	"errors"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

// stage is what a delivery waits for. Each Trigger has a lane for each stage,
// named by the stage and the Trigger, so nothing slow holds up anything else.
type stage string

const (
	// callStage calls the subscriber from this node.
	callStage stage = "call:"
	// joinStage adds an event to its join. Behind slow calls it could miss the join's timeout.
	joinStage stage = "join:"
	// sendStage takes the state and the delivery to other nodes.
	sendStage stage = "send:"
	// sinkStage posts a failed delivery to the dead-letter sink.
	sinkStage stage = "sink:"
	// globalStage keeps the global store in step. Its one lane has no Trigger.
	globalStage stage = "global:"
)

const (
	// sendWorkers is high because a small event spends a round trip in a worker.
	sendWorkers    = 256
	globalWorkers  = 2
	joinWorkers    = 64
	discardWorkers = 64
	// setbackPause is the longest that a worker waits before it looks again at what held it up.
	setbackPause = time.Second
	// longestAside is the same for a delivery that waits without a worker.
	longestAside = 5 * time.Second
)

type lanes struct{ byName sync.Map }

func splitLane(name string) (stage, string) {
	end := strings.IndexByte(name, ':') + 1
	return stage(name[:end]), name[end:]
}

func (l *lanes) poke() {
	for _, each := range l.byName.Range {
		each.(*lane.Lane).Poke()
	}
}

// reroute wakes the lanes for new routes, in which a limit may have risen or a
// Trigger be gone.
func (l *lanes) reroute(t *table) {
	for name, each := range l.byName.Range {
		if _, trigger := splitLane(name.(string)); t.triggers[trigger] == nil {
			each.(*lane.Lane).Hurry()
		}
	}
	l.poke()
}

// hurrySends tries again what waits for a node whenever one comes or goes.
func (n *node) hurrySends() {
	for changed := n.Peers.Changed(); ; {
		select {
		case <-changed:
		case <-n.working.Done():
			return
		}
		changed = n.Peers.Changed()
		for name, each := range n.lanes.byName.Range {
			if s, _ := splitLane(name.(string)); s == sendStage {
				each.(*lane.Lane).Hurry()
			}
		}
	}
}

func (n *node) lane(name string) *lane.Lane {
	if existing, found := n.lanes.byName.Load(name); found {
		return existing.(*lane.Lane)
	}
	s, trigger := splitLane(name)
	made, _ := n.lanes.byName.LoadOrStore(name, lane.New(n.working, lane.Config{
		Name:  name,
		Store: n.queue,
		Go:    func(work func()) bool { return n.working.Err() == nil && n.workers.Go(work) },
		Limit: func() int { return n.laneLimit(s, trigger) },
		Order: func(d *record.Delivery) string { return laneOrder(s, d) },
		Work:  func(job lane.Job) time.Time { return n.work(s, job) },
		Abandoned: func() bool {
			t := n.table.Load()
			return t != nil && t.triggers[trigger] == nil
		},
		Damaged: func(seq uint64, err error) {
			n.Log.Error("leaving an entry in the store", "lane", name, "entry", seq, "error", err)
		},
	}))
	return made.(*lane.Lane)
}

func (n *node) laneLimit(s stage, trigger string) int {
	t, check := n.table.Load(), n.health.last.Load()
	if t == nil || check == nil || check.err != nil || n.working.Err() != nil {
		return 0
	}
	r := t.triggers[trigger]
	switch {
	case s == globalStage:
		return globalWorkers
	case r == nil:
		return discardWorkers
	case s == joinStage:
		return joinWorkers
	case r.Paused != "":
		return 0
	case s == sendStage:
		return sendWorkers
	}
	return r.Options.Concurrency
}

// localStage returns the stage in which a delivery starts on its subscriber's node.
func (r *route) localStage(d *record.Delivery) stage {
	if len(r.Options.Join) > 0 && !d.Joined {
		return joinStage
	}
	return callStage
}

func laneOrder(s stage, d *record.Delivery) string {
	if s == sinkStage {
		return ""
	}
	return d.Order
}

// work runs one job. A setback that is no fault of the subscriber uses up no retry.
func (n *node) work(s stage, job lane.Job) time.Time {
	t, d := n.table.Load(), job.Delivery
	peersChanged := n.Peers.Changed()
	var (
		again time.Time
		err   error
	)
	switch r := t.triggers[d.Trigger]; {
	case s == globalStage:
		err = n.syncGlobal(n.working, job)
	case r == nil || r.broker.id != d.Broker:
		err = n.discard(job)
	case s == callStage:
		again, err = n.call(n.life, t, r, job)
	case s == joinStage:
		err = n.gather(n.life, t, r, job)
	case s == sendStage:
		err = n.send(n.life, t, r, job)
	default:
		again, err = n.postToSink(n.life, r, job)
	}
	if err == nil {
		return again
	}

	if n.throttle.allows("waiting " + d.Trigger + d.Workflow()) {
		n.tell(d, activity.Note{Kind: activity.Waiting, Detail: err.Error()})
	}
	if why := notYet(""); errors.As(err, &why) && n.throttle.allows("not yet "+d.Trigger) {
		n.Log.Info("a delivery waits", "trigger", d.Trigger, "workflow", d.Workflow(), "reason", string(why))
	}
	// The transport has already logged a node that is out of reach.
	if !errors.Is(err, peering.ErrUnreachable) {
		n.warn(err, "a delivery has to wait", "trigger", d.Trigger, "workflow", d.Workflow())
		peersChanged = nil
	}
	if r := t.triggers[d.Trigger]; s == sendStage && r != nil && r.Options.Node == "" && errors.Is(err, peering.ErrUnreachable) {
		// The lane's other entries may be for nodes that are up, so this one steps aside.
		return nextCheck(d.Started, longestAside)
	}
	wait := setbackPause
	if errors.Is(err, state.ErrFull) {
		// Jobs that ran out of room together must not come back together.
		wait = rand.N(2 * setbackPause)
	}
	// Waiting in the worker bounds the lane's retrying by its limit, not by its length.
	select {
	case <-time.After(wait):
	case <-peersChanged:
	case <-t.replaced:
	case <-n.working.Done():
	}
	return time.Now()
}

func (n *node) discard(job lane.Job) error {
	d := job.Delivery
	var c change
	c.finish(job)
	if err := n.commit(&c); err != nil {
		return err
	}
	if n.throttle.allows("deleted " + d.Trigger) {
		n.Log.Warn("dropping the waiting events of a deleted Trigger", "trigger", d.Trigger)
	}
	n.tell(d, activity.Note{Kind: activity.Finished, Detail: "the Trigger was deleted"})
	return nil
}

// move takes a job to another stage on this node.
func (n *node) move(job lane.Job, to stage) error {
	c := change{freeing: true}
	c.remove(job)
	c.enqueue(to, job.Delivery)
	return n.commit(&c)
}
