package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/oldlane"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
)

// handOver passes a delivery to the node that is to make it.
type handOver struct {
	Delivery *record.Delivery `json:"delivery"`
	// Age stands in for Delivery.Started, since the two clocks may differ.
	Age time.Duration `json:"age"`
	// ReplicaID, if set, names the replica that the sender will keep of the delivery.
	ReplicaID string `json:"guard,omitempty"`
}

type handOverAnswer struct {
	// Missing lists the states that the node was to hold and lacks. If there are
	// any, it has not taken the delivery.
	Missing []string `json:"missing,omitempty"`
	// Run is the run of the store that took a delivery with a ReplicaID.
	Run string `json:"run,omitempty"`
}

// send takes a delivery's states to their holder, and then the delivery to its
// node. This node keeps its own copies until that one is done with them.
func (n *node) send(ctx context.Context, t *table, r *route, job lane.Job) (err error) {
	d := job.Delivery
	e, next, err := n.depart(t, r, d)
	if err != nil {
		return err
	}
	moved := slices.ContainsFunc(d.Events(), func(part *record.Delivery) bool { return part.State != nil && part.State.Node != e.holder })
	n.assign(t, r, d, e)
	setHolder(d, e.holder)
	if moved {
		// The holder keeps its copy only while a hold here names it.
		c := change{freeing: true}
		c.rewrite(job)
		c.describeHolds(d, "delivery to")
		if err := n.commit(&c); err != nil {
			return err
		}
	}
	span := n.startSpan(activity.Transfer, d.Trigger, d.Headers)
	defer func() { span.end(d, activity.Note{Peer: e.target}, nil, err) }()
	refusal := n.carry(ctx, r, d, e.holder, next)
	switch {
	case errors.Is(refusal, errGone):
		return n.giveUp(r, job, unsent(r, d, refusal.Error()))
	case isPeerFull(refusal) && next == e.target:
		// The delivery is offered all the same. A node that is stalled fetches its states.
	case refusal != nil:
		return refusal
	case e.target == n.Name:
		return n.move(job, r.localStage(d))
	}

	handed := n.forPeer(d)
	handed.Headers = span.over(handed.Headers)
	age := time.Since(d.Started)
	if way, found := n.Snapshot().Route(n.Name, next, 0); found {
		age += way.Latency
	}
	op, guard := opHandOver, ""
	if next != e.target {
		op = opCustody
	} else if r.Options.Replicated {
		guard = newID()
	}
	var answer handOverAnswer
	if err := n.ask(ctx, next, op, handOver{Delivery: handed, Age: age, ReplicaID: guard}, &answer); errors.Is(err, peering.ErrTooLarge) {
		// Only the attributes of a wide join come to this, and waiting would not help.
		return n.giveUp(r, job, unsent(r, d, err.Error()))
	} else if err != nil {
		return err
	}
	if len(answer.Missing) > 0 {
		for _, id := range answer.Missing {
			n.transfers.forget(id, next)
		}
		return cmp.Or(refusal, fmt.Errorf("node %s lacks state %s, which is sent again", next, answer.Missing[0]))
	}
	n.tell(d, activity.Note{Kind: activity.Forwarded, Peer: next})

	c := change{freeing: true}
	c.remove(job)
	c.unguard(d)
	if answer.Run != "" {
		kept := n.forPeer(d)
		kept.ReplicaID = guard
		n.addReplica(&c, record.Replica{Delivery: kept, Owner: next, Run: answer.Run})
	}
	theirs := handed.Events()
	for i, part := range d.Events() {
		c.weight -= part.Weight()
		if part.State != nil {
			c.holdFor(part.Hold, record.Hold{
				Ref: *part.State, For: "delivery to " + d.Trigger, Ask: next, About: theirs[i].Hold, Grace: part.Grace,
			})
		}
	}
	return n.insist(&c)
}

// carry takes a delivery's states to their holder, or to its next node if the holder is full.
func (n *node) carry(ctx context.Context, r *route, d *record.Delivery, holder, next string) error {
	err := n.copyStates(ctx, d, holder)
	if holder == next {
		return err
	}
	if err == nil && r.Options.Replicated {
		// The holder keeps its copy for this node, and frees it if this node is lost.
		err = n.copyStates(ctx, d, next)
	}
	if isPeerFull(err) {
		setHolder(d, next)
		err = n.copyStates(ctx, d, next)
	}
	return err
}

func setHolder(d *record.Delivery, holder string) {
	for _, part := range d.Events() {
		if part.State != nil {
			part.State.Node = holder
		}
	}
}

func (n *node) copyStates(ctx context.Context, d *record.Delivery, peer string) error {
	for _, part := range d.Events() {
		if part.State == nil {
			continue
		}
		if err := n.replicateState(ctx, *part.State, peer, part.Reply); err != nil {
			return err
		}
	}
	return nil
}

// depart elects again, and returns the node that takes the delivery now: its
// target, or a custodian on the way there.
func (n *node) depart(t *table, r *route, d *record.Delivery) (e election, next string, err error) {
	switch e = n.electAt(thoroughly, t, r, d, d.Size()); {
	case e.target == "":
		return e, "", notYet("no replica can take it: " + e.reason)
	case e.cutOff:
		e.holder, err = n.nextStop(t, e.target, d.Size(), d.Order != "")
		return e, e.holder, err
	case !n.isUp(e.target):
		return e, "", unreachable(e.target)
	}
	return e, e.target, nil
}

// forPeer returns a copy of a delivery for another node to keep. Its holds get
// fresh names, so that a duplicate never shares them.
func (n *node) forPeer(d *record.Delivery) *record.Delivery {
	theirs := d.Clone()
	theirs.Due = time.Time{}
	for _, part := range theirs.Events() {
		if part.State == nil {
			continue
		}
		part.Hold = newID()
		if !slices.Contains(part.State.Copies, n.Name) {
			part.State.Copies = append([]string{n.Name}, part.State.Copies...)
		}
	}
	return theirs
}

// takeOver is the other side of send.
func (n *node) takeOver(ctx context.Context, from string, message handOver) (handOverAnswer, error) {
	return n.takeInto(ctx, callStage, from, message)
}

// takeCustody takes a delivery that this node is only to carry further.
func (n *node) takeCustody(ctx context.Context, from string, message handOver) (handOverAnswer, error) {
	return n.takeInto(ctx, sendStage, from, message)
}

func (n *node) takeInto(ctx context.Context, s stage, from string, message handOver) (handOverAnswer, error) {
	d := message.Delivery
	t, err := n.checkHanded(d)
	if err != nil {
		return handOverAnswer{}, err
	}
	missing, unpin, err := n.pinStates(ctx, d, func(ref *record.Ref) bool { return ref.Node == n.Name || message.ReplicaID != "" })
	defer unpin()
	if err != nil {
		return handOverAnswer{}, err
	}
	if full := n.roomForHanded(ctx, d); full != nil || len(missing) > 0 {
		done, stalled := n.passStall(ctx)
		if !stalled {
			return handOverAnswer{Missing: missing}, full
		}
		defer done()
		if err := n.fetchStates(ctx, d); err != nil {
			return handOverAnswer{}, err
		}
	}

	c := change{freeing: d.Reply || d.State != nil}
	if d.ReplicaID != "" {
		// This node may be the one that keeps the replica, which has now served.
		replica, unlock, err := n.lockReplica(ctx, d.ReplicaID)
		if err != nil {
			return handOverAnswer{}, err
		}
		defer unlock()
		c.dropReplica(replica)
	}
	// The sender's choice stands until this node's routes change. Were it to elect
	// again now, two nodes that disagree would pass the delivery to and fro.
	d.Routes, d.ReplicaID, d.Started = t.Version, message.ReplicaID, time.Now().Add(-message.Age)
	var answer handOverAnswer
	if d.ReplicaID != "" {
		c.put(record.Replicated, d.ReplicaID, nil)
		answer.Run = n.storeRun()
	}
	n.tell(d, activity.Note{Kind: activity.Received, Peer: from})
	c.take(d, "delivery to")
	n.watchHolders(&c, d)
	if s == callStage {
		s = t.triggers[d.Trigger].localStage(d)
	}
	c.enqueue(s, d)
	return answer, n.commit(&c)
}

// checkHanded says why this node cannot take a peer's delivery now.
func (n *node) checkHanded(d *record.Delivery) (*table, error) {
	if err := n.Ready(); err != nil {
		return nil, err
	}
	t := n.table.Load()
	if d == nil {
		return nil, errors.New("the message has no delivery")
	}
	if r := t.triggers[d.Trigger]; r == nil || r.broker.id != d.Broker {
		return nil, fmt.Errorf("the routes here have no Trigger %s yet", d.Trigger)
	}
	return t, nil
}

func (n *node) fetchStates(ctx context.Context, d *record.Delivery) error {
	for _, part := range d.Events() {
		if part.State == nil {
			continue
		}
		if err := n.fetchWhole(ctx, *part.State); err != nil {
			return err
		}
	}
	return nil
}

// pinStates pins a peer's delivery's states, and lists those that should be here and are not.
func (n *node) pinStates(
	ctx context.Context, d *record.Delivery, expected func(*record.Ref) bool,
) (missing []string, unpin func(), err error) {
	var pinned pins
	for _, part := range d.Events() {
		ref := part.State
		if ref == nil {
			continue
		}
		if err := checkID(ref.ID); err != nil {
			return nil, pinned.release, err
		}
		pinned.add(n.vault.Pin(ref.ID))
		if !expected(ref) {
			continue
		}
		if here, err := n.isHere(ctx, *ref); err != nil {
			return nil, pinned.release, err
		} else if !here {
			missing = append(missing, ref.ID)
		}
	}
	return missing, pinned.release, nil
}

// pins gathers what has to be undone when a piece of work ends.
type pins struct{ undo []func() }

func (p *pins) add(undo func()) { p.undo = append(p.undo, undo) }

func (p *pins) release() {
	for _, undo := range slices.Backward(p.undo) {
		undo()
	}
	p.undo = nil
}
