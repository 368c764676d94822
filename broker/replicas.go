package broker

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
)

// With durability: replicated, a second node keeps each delivery and its state.
// It asks the owner from time to time whether the delivery is still pending, and
// takes it over if the owner stays silent or may have lost it. A node that hands
// a delivery to its subscriber's node becomes that second node itself.

type replicaOffer struct {
	Delivery *record.Delivery `json:"delivery"`
	Run      string           `json:"run"`
}

type guardedAnswer struct {
	Pending []bool `json:"pending"`
	// Stored says, for each, whether this run of the store has the delivery.
	Stored []bool `json:"stored,omitempty"`
	Run    string `json:"run"`
}

var errNoSecondNode = errors.New("durability is replicated, and no second node is in reach")

func (n *node) storeRun() string {
	check := n.health.last.Load()
	return runName(check.Health)
}

// replicaHosts returns the peers that are up: the preferred one, then the rest from the nearest.
func (n *node) replicaHosts(t *table, preferred string) []string {
	snapshot, latency := n.Snapshot(), map[string]time.Duration{}
	var hosts []string
	for _, host := range t.hosts {
		if way, found := snapshot.Route(n.Name, host, 0); found && host != n.Name && n.Peers.Up(host) {
			hosts, latency[host] = append(hosts, host), way.Latency
		}
	}
	latency[preferred] = -1
	slices.SortStableFunc(hosts, func(a, b string) int { return cmp.Compare(latency[a], latency[b]) })
	return hosts
}

// expectReplica lets a delivery find its state on the node that is to keep its replica.
func (in *intake) expectReplica(d *record.Delivery) {
	if d.State == nil {
		return
	}
	if hosts := in.replicaHosts(in.table, d.Target); len(hosts) > 0 && !slices.Contains(d.State.Copies, hosts[0]) {
		d.State.Copies = slices.Concat(d.State.Copies, hosts[:1])
	}
}

// keepGuarded makes a delivery count as pending until done is called, so that its
// replica stays until its replies have their own.
func (n *node) keepGuarded(d *record.Delivery) (done func()) {
	var all pins
	for _, part := range d.Events() {
		if guard := part.ReplicaID; guard != "" {
			n.replying.Store(guard, true)
			all.add(func() { n.replying.Delete(guard) })
		}
	}
	return all.release
}

// checkSecondNode refuses, before anything is queued, events that could not be replicated.
func (in *intake) checkSecondNode() error {
	for _, s := range in.events {
		if slices.ContainsFunc(s.pending, func(p pendingDelivery) bool { return p.route.Options.Replicated }) {
			if len(in.replicaHosts(in.table, "")) == 0 {
				return errNoSecondNode
			}
			return nil
		}
	}
	return nil
}

// replicate gives each committed delivery that needs it to a second node. The
// delivering node comes first, since the state is going there anyway. Only a sender
// is told of a failure: accepted work goes on with one copy.
func (in *intake) replicate(ctx context.Context) error {
	if len(in.guarded) == 0 {
		return nil
	}
	var all errgroup.Group
	all.SetLimit(32)
	for _, d := range in.guarded {
		all.Go(func() error {
			err := errNoSecondNode
			for _, host := range in.replicaHosts(in.table, d.Target) {
				if err = in.offerReplica(ctx, host, replicaOffer{Delivery: d, Run: in.run}); err == nil {
					return nil
				}
			}
			// Whatever the cause, the sender's remedy is to send again.
			return fmt.Errorf("the event has no replica: %s", err.Error())
		})
	}
	err := all.Wait()
	switch first := in.guarded[0]; {
	case err == nil:
	case in.parent != nil:
		in.warn(err, "a reply has no replica", "trigger", in.parent.Trigger, "workflow", first.Workflow())
	case isForwarded(ctx):
		in.warn(err, "a forwarded event has no replica", "broker", first.Broker, "workflow", first.Workflow())
	default:
		return err
	}
	return nil
}

func (n *node) offerReplica(ctx context.Context, host string, offer replicaOffer) error {
	if ref := offer.Delivery.State; ref != nil {
		if err := n.replicateState(ctx, *ref, host, offer.Delivery.Reply); err != nil {
			return err
		}
	}
	var answer handOverAnswer
	if err := n.ask(ctx, host, opReplicate, offer, &answer); err != nil || len(answer.Missing) == 0 {
		return err
	}
	n.transfers.forget(answer.Missing[0], host)
	return fmt.Errorf("node %s lacks state %s", host, answer.Missing[0])
}

func (n *node) keepReplica(ctx context.Context, from string, offer replicaOffer) (handOverAnswer, error) {
	d := offer.Delivery
	if _, err := n.checkHanded(d); err != nil {
		return handOverAnswer{}, err
	}
	if err := n.roomForHanded(ctx, d); err != nil {
		return handOverAnswer{}, err
	}
	missing, unpin, err := n.pinStates(ctx, d, func(*record.Ref) bool { return true })
	defer unpin()
	if err != nil || len(missing) > 0 {
		return handOverAnswer{Missing: missing}, err
	}
	existing, unlock, err := n.lockReplica(ctx, d.ReplicaID)
	if err != nil {
		return handOverAnswer{}, err
	}
	defer unlock()
	if existing != nil {
		return handOverAnswer{}, nil
	}
	c := change{freeing: d.Reply || d.State != nil}
	n.addReplica(&c, record.Replica{Delivery: d, Owner: from, Run: offer.Run})
	return handOverAnswer{}, n.commit(&c)
}

func (n *node) addReplica(c *change, replica record.Replica) {
	d := replica.Delivery
	replica.Since = time.Now()
	c.take(d, "the loss of node "+replica.Owner+", as a replica for")
	c.put(record.Replicas, d.ReplicaID, record.JSON(replica))
	c.setTimer(replicaTimers, timer{due: nextCheck(replica.Since, n.Takeover/4), subject: d.ReplicaID})
}

// lockReplica reads a replica, or nil, which is the caller's until unlock.
func (n *node) lockReplica(ctx context.Context, guard string) (replica *record.Replica, unlock func(), err error) {
	if err := checkID(guard); err != nil {
		return nil, nil, err
	}
	if unlock, err = n.rowLocks.Lock(ctx, record.Replicas+guard); err != nil {
		return nil, nil, err
	}
	if _, err = getRow(ctx, n.queue, record.Replicas, guard, &replica); err != nil {
		unlock()
	}
	return replica, unlock, err
}

func (c *change) dropReplica(replica *record.Replica) {
	if replica != nil {
		c.delete(record.Replicas, replica.Delivery.ReplicaID)
		c.release(replica.Delivery)
	}
}

func (n *node) answerGuarded(ctx context.Context, _ string, guards []string) (guardedAnswer, error) {
	answer := guardedAnswer{Pending: make([]bool, len(guards)), Run: n.storeRun()}
	for i, guard := range guards {
		_, stored, err := n.queue.Get(ctx, record.Replicated, guard)
		if err != nil {
			return answer, err
		}
		_, replying := n.replying.Load(guard)
		answer.Pending[i] = stored || replying
		answer.Stored = append(answer.Stored, stored)
	}
	// Asked afresh, and after the reads: a store that has just restarted must not
	// pass off what it lost as finished.
	health, err := n.Store.Check(ctx)
	if err == nil && answer.Run != runName(health) {
		err = errors.New("the store has just restarted")
	}
	return answer, err
}

func (n *node) checkReplicas(ctx context.Context, timers []timer) error {
	byOwner, stale, seen := map[string][]timer{}, change{freeing: true}, map[string]bool{}
	for _, t := range timers {
		var replica record.Replica
		if found, err := getRow(ctx, n.queue, record.Replicas, t.subject, &replica); err != nil {
			return err
		} else if found && !seen[t.subject] {
			// A replica that was offered twice has two timers, and must be locked only once.
			seen[t.subject] = true
			byOwner[replica.Owner] = append(byOwner[replica.Owner], t)
		} else {
			stale.clearTimer(replicaTimers, t)
		}
	}
	var all errgroup.Group
	for owner, timers := range byOwner {
		all.Go(func() error { return n.checkOwner(ctx, owner, timers) })
	}
	return errors.Join(n.commit(&stale), all.Wait())
}

// checkOwner asks one node about its deliveries. A timer's value is since when
// the owner has been silent, in Unix milliseconds.
func (n *node) checkOwner(ctx context.Context, owner string, timers []timer) error {
	guards := make([]string, len(timers))
	for i, t := range timers {
		guards[i] = t.subject
	}
	var answer guardedAnswer
	asked := time.Now()
	silent := n.ask(ctx, owner, opGuarded, guards, &answer) != nil || len(answer.Pending) != len(guards)

	c := change{freeing: true}
	var locks pins
	defer locks.release()
	for i, t := range timers {
		replica, unlock, err := n.lockReplica(ctx, t.subject)
		if err != nil {
			return err
		}
		locks.add(unlock)
		c.clearTimer(replicaTimers, t)
		if replica == nil {
			continue
		}
		silentSince := asked
		if millis, err := strconv.ParseInt(t.value, 10, 64); err == nil {
			silentSince = time.UnixMilli(millis)
		}
		next := timer{due: nextCheck(replica.Since, n.Takeover/4), subject: t.subject}
		switch {
		case silent && (time.Since(silentSince) < n.Takeover || n.needsOwner(replica)):
			next.value = strconv.FormatInt(silentSince.UnixMilli(), 10)
			c.setTimer(replicaTimers, next)
		case !silent && answer.Pending[i]:
			if answer.Run != replica.Run && i < len(answer.Stored) && answer.Stored[i] {
				// It has survived a restart, so its end will not be taken for a loss.
				replica.Run = answer.Run
				c.put(record.Replicas, t.subject, record.JSON(replica))
			}
			c.setTimer(replicaTimers, next)
		case !silent && answer.Run == replica.Run:
			c.dropReplica(replica)
		default:
			n.promote(&c, replica)
		}
	}
	return n.commit(&c)
}

// needsOwner reports whether only a replica's owner can make its call. Taking over
// would then bring nothing but a duplicate.
func (n *node) needsOwner(replica *record.Replica) bool {
	t, d := n.table.Load(), replica.Delivery
	r := t.triggers[d.Trigger]
	return r != nil && !r.isScheduled() && n.electTarget(quickly, t, r, d, 0).target == replica.Owner
}

func (n *node) promote(c *change, replica *record.Replica) {
	d := replica.Delivery
	c.delete(record.Replicas, d.ReplicaID)
	d.ReplicaID, d.Routes, d.Started = "", "", replica.Since
	if n.throttle.allows("takeover " + replica.Owner) {
		n.Log.Warn("taking over the deliveries of a node that is silent or has lost its store", "owner", replica.Owner)
	}
	n.tell(d, activity.Note{Kind: activity.Waiting, Peer: replica.Owner, Detail: "the replica takes over from node " + replica.Owner})
	c.describeHolds(d, "delivery to")
	c.enqueue(sendStage, d)
}
