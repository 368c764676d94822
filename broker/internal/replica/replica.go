// Package replica has a second node keep each delivery that is replicated, with its
// state. That node follows whether the owner still has the delivery pending,
// and takes it over if the owner stays silent or may have lost it. The owner
// makes a new replica if that node stays silent or has lost its own.
package replica

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/settle"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpReplicate gives a node a replica to keep.
const OpReplicate rpc.Op[offer, offerAnswer] = "replicate"

type offer struct {
	Delivery *record.Delivery `json:"delivery"`
	Run      string           `json:"run"`
}

type offerAnswer struct {
	// Missing lists the states that the node lacks. If there are any, it keeps no replica.
	Missing []string `json:"missing,omitempty"`
}

// ErrNoSecondNode says that no node could keep a replica.
var ErrNoSecondNode = errors.New("durability is replicated, and no second node is in reach")

// Service is safe for concurrent use.
type Service struct {
	Self        string
	Peers       peering.Network
	Router      *routing.Router
	Ledger      *ledger.Ledger
	Payloads    *payload.Store
	Space       *space.Manager
	Transfers   *transfer.Manager
	Placer      *placer.Placer
	Report      *report.Reporter
	DeadLetters *deadletter.Store
	// Takeover is how long an owner must be silent before its replicas take over.
	Takeover time.Duration

	// Changes is told by ReplicaID, and Keeper, which Start sets, has those as its subjects.
	Changes settle.Changes
	Keeper  *settle.Keeper

	// replying has the ReplicaIDs of finished deliveries whose replies have no replica yet.
	replying sync.Map
	resigned atomic.Bool
	coverage coverage
	// nextPass is the search that repairSoon brings about.
	nextPass   atomic.Pointer[repairPass]
	repairSoon group.Signal
}

// Start readies the replicas for other nodes. Call it before the Ledger's Start.
func (s *Service) Start(background *group.Group) {
	interval := min(s.Takeover/4, 5*time.Second)
	s.Keeper = &settle.Keeper{
		Op: OpChanges, Peers: s.Peers, Ledger: s.Ledger, Background: background, Interval: interval, LegacyInterval: s.Takeover / 4,
		Each: s.each, Ask: s.ask, GiveUp: s.giveUp, Lost: func(_ string, silent time.Duration) bool { return silent >= s.Takeover },
	}
	// A keeper needs about a second for its first question.
	s.coverage.patience, s.repairSoon = max(s.Takeover, 2*time.Second), group.NewSignal()
	s.nextPass.Store(&repairPass{done: make(chan struct{})})
	s.Ledger.OnChange(record.Replicated, func(id string, deleted bool) {
		if deleted {
			s.coverage.remove(id)
		} else {
			s.coverage.add(id)
		}
		s.Changes.Changed(id)
	})
	background.Loop(s.repairSoon, s.repairLoop(s.coverage.patience/4))
}

// Recover starts afresh with a store that may have lost writes.
func (s *Service) Recover(ctx context.Context) error {
	s.Changes.Reset()
	s.Keeper.Recover()
	return s.Ledger.Scan(ctx, record.Replicated, "", "", func(row queue.Row) error {
		s.coverage.add(row.Key)
		return nil
	})
}

// Hosts returns the peers that could keep a replica: the preferred one, then the rest from the nearest.
func (s *Service) Hosts(preferred string) []string {
	snapshot, latency := s.Placer.Snapshot(), map[string]time.Duration{}
	var hosts []string
	for _, host := range s.Router.Table().Hosts {
		if way, found := snapshot.Route(s.Self, host, 0); found && host != s.Self && s.Peers.Up(host) {
			hosts, latency[host] = append(hosts, host), way.Latency
		}
	}
	latency[preferred] = -1
	slices.SortStableFunc(hosts, func(a, b string) int { return cmp.Compare(latency[a], latency[b]) })
	return hosts
}

// Keepers returns the nodes that keep replicas for this one.
func (s *Service) Keepers() []string { return s.coverage.heardLately() }

// Prepare marks a new delivery as replicated. After the commit, Send gives out the result.
func (s *Service) Prepare(tx *ledger.Tx, r *routing.Route, d *record.Delivery) Pending {
	d.ReplicaID = record.NewID()
	tx.NeedReplica(d)
	if d.State != nil {
		// The delivery can then find its state on the node with the replica.
		if hosts := s.Hosts(d.Target); len(hosts) > 0 && !slices.Contains(d.State.Copies, hosts[0]) {
			d.State.Copies = slices.Concat(d.State.Copies, hosts[:1])
		}
	}
	return s.pending(r, d)
}

func (s *Service) pending(r *routing.Route, d *record.Delivery) Pending {
	// Unless it hears that this is a dead letter, a replica that takes over tries the subscriber again.
	theirs := d.ForPeer(s.Self, "")
	theirs.Failure, theirs.Attempts = nil, 0
	return Pending{offer{Delivery: theirs, Run: s.Ledger.Health().RunID()}, r}
}

// Pending is a replica that no node has yet.
type Pending struct {
	offer
	route *routing.Route
}

// Send gives each replica to a second node. The delivering node comes first,
// since the state is going there anyway.
func (s *Service) Send(ctx context.Context, replicas []Pending) error {
	if err := cmp.Or(s.sendEach(ctx, replicas)...); err != nil {
		return noReplica(err)
	}
	return nil
}

// sendEach returns the outcome for each replica.
func (s *Service) sendEach(ctx context.Context, replicas []Pending) []error {
	outcomes, done := make([]error, len(replicas)), make([]func(string), len(replicas))
	for i, p := range replicas {
		outcomes[i], done[i] = ErrNoSecondNode, s.coverage.send(p.Delivery.ReplicaID)
	}
	var all errgroup.Group
	all.SetLimit(32)
	for i, p := range replicas {
		all.Go(func() error {
			for _, host := range s.Hosts(p.Delivery.Target) {
				if outcomes[i] = s.sendTo(ctx, host, p); outcomes[i] == nil {
					done[i](host)
					return nil
				}
			}
			done[i]("")
			return nil
		})
	}
	_ = all.Wait() // The outcomes have the errors.
	return outcomes
}

func (s *Service) sendTo(ctx context.Context, host string, p Pending) error {
	if err := s.Transfers.PushAll(ctx, p.route, p.Delivery, host, nil); err != nil {
		return err
	}
	answer, err := OpReplicate.Call(ctx, s.Peers.With(link.Messages(p.route)), host, p.offer)
	return cmp.Or(err, s.Transfers.Lacks(host, answer.Missing...))
}

// KeepPending makes a delivery count as pending until cleanups run, so that its
// replica stays until its replies have their own.
func (s *Service) KeepPending(d *record.Delivery, cleanups *group.Cleanups) {
	for _, part := range d.Events() {
		if id := part.ReplicaID; id != "" {
			s.replying.Store(id, true)
			cleanups.Add(func() {
				s.replying.Delete(id)
				s.Changes.Changed(id)
			})
		}
	}
}

// Receive serves OpReplicate.
func (s *Service) Receive(ctx context.Context, from string, o offer) (answer offerAnswer, err error) {
	var (
		held group.Cleanups
		tx   ledger.Tx
	)
	defer held.Run()
	_, err = s.Router.Receive(from, o.Delivery)
	if err = cmp.Or(s.Ledger.Ready(), err); err != nil {
		return answer, err
	}
	if tx.AllowWhenFull, err = s.Space.AdmitDelivery(ctx, o.Delivery, 0); err != nil {
		return answer, err
	}
	if answer.Missing, err = s.Payloads.PinAll(ctx, o.Delivery, &held, func(*record.Ref) bool { return true }); err != nil || answer.Missing != nil {
		return answer, err
	}
	switch kept, err := s.lock(ctx, o.Delivery.ReplicaID, &held); {
	case err != nil && !errors.Is(err, ledger.ErrDamaged):
		return answer, err
	case kept == nil:
		s.Keep(&tx, o.Delivery, from, o.Run)
	default:
		// After a takeover two nodes may own it. It is enough that one of them is followed.
		kept.Owner, kept.Run, kept.Renewed = from, o.Run, time.Now()
		put(&tx, kept)
	}
	return answer, s.Ledger.Commit(&tx)
}

// Keep stores the replica of a delivery that the given run of its owner's store has.
func (s *Service) Keep(tx *ledger.Tx, d *record.Delivery, owner, run string) {
	payload.Take(tx, d, "the loss of node "+owner+", as a replica for")
	put(tx, &record.Replica{Delivery: d, Owner: owner, Run: run, Since: time.Now()})
}

// put stores a replica, and has its owner asked about it.
func put(tx *ledger.Tx, kept *record.Replica) {
	tx.Put(record.Replicas, kept.Delivery.ReplicaID, record.JSON(kept))
	tx.SetTimer(record.ReplicaTimers, ledger.Timer{Due: ledger.NextCheck(time.Now(), 0), Subject: kept.Delivery.ReplicaID})
}

// Drop deletes those of some replicas that this node has. The rows stay locked until cleanups run.
func (s *Service) Drop(ctx context.Context, tx *ledger.Tx, ids []string, cleanups *group.Cleanups) error {
	all, err := s.Lock(ctx, ids, cleanups)
	for _, kept := range all {
		drop(tx, kept)
	}
	return err
}

// Lock returns those of some replicas that this node has, by id. The rows stay locked until cleanups run.
func (s *Service) Lock(ctx context.Context, ids []string, cleanups *group.Cleanups) (map[string]*record.Replica, error) {
	all := map[string]*record.Replica{}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		if kept, err := s.lock(ctx, id, cleanups); err != nil {
			return nil, err
		} else if kept != nil {
			all[id] = kept
		}
	}
	return all, nil
}

func drop(tx *ledger.Tx, kept *record.Replica) {
	tx.Delete(record.Replicas, kept.Delivery.ReplicaID)
	// This node may own a delivery with the same ReplicaID, whose replica must stay.
	d := kept.Delivery.Clone()
	for _, e := range d.Events() {
		e.ReplicaID = ""
	}
	payload.Release(tx, d)
}

func (s *Service) lock(ctx context.Context, id string, cleanups *group.Cleanups) (*record.Replica, error) {
	if err := record.CheckID(id); err != nil {
		return nil, err
	}
	return ledger.GetLocked[record.Replica](ctx, s.Ledger, record.Replicas, id, cleanups)
}
