package drain

import (
	"cmp"
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpPass gives a node a delivery or a dead letter of a node that is being drained.
const OpPass rpc.Op[parcel, passAnswer] = "pass"

type parcel struct {
	Delivery *record.Delivery `json:"delivery"`
	// Letter is set for a dead letter. All times are by the clock that showed Now.
	Letter *record.Letter `json:"letter,omitempty"`
	Now    time.Time      `json:"now"`
}

type passAnswer struct {
	// Missing lists the states that the node lacks. If there are any, it has taken nothing.
	Missing []string `json:"missing,omitempty"`
}

var errNoTaker = errors.New("no node of this release is in reach")

// Pass gives a job to another node, and finishes it here.
func (s *Service) Pass(ctx context.Context, r *routing.Route, job lane.Job) error {
	host, err := s.offer(ctx, r, job.Delivery, nil)
	if err != nil {
		s.noteFailure(err, true)
		return err
	}
	var tx ledger.Tx
	payload.Finish(&tx, job)
	tx.Tell(job.Delivery, activity.Note{Kind: activity.Forwarded, Peer: host, Detail: ErrDraining.Error()})
	return s.Ledger.CommitWithRetry(&tx)
}

func (s *Service) passLetters(ctx context.Context) error {
	all, passing := errgroup.WithContext(ctx)
	all.SetLimit(32)
	err := ledger.Each(passing, s.Ledger, record.DeadLetters, "", func(id string, letter *record.DeadLetter) error {
		if !s.draining.Load() {
			return ledger.ErrStop
		}
		// Those of a deleted Trigger are about to be dropped.
		if r := s.Router.Table().RouteOf(letter.Delivery); r != nil {
			all.Go(func() error { return s.passLetter(ctx, r, id, letter) })
		}
		return passing.Err()
	})
	return cmp.Or(all.Wait(), err)
}

func (s *Service) passLetter(ctx context.Context, r *routing.Route, id string, letter *record.DeadLetter) error {
	defer s.Working()()
	d := letter.Delivery
	if _, err := s.offer(ctx, r, d, &record.Letter{ID: id, Failure: d.Failure, At: letter.At, Until: letter.Until}); err != nil {
		return err
	}
	var locked group.Cleanups
	defer locked.Run()
	tx := ledger.Tx{AllowWhenFull: true}
	if err := s.DeadLetters.Withdraw(ctx, &tx, id, &locked); err != nil {
		return err
	}
	return s.Ledger.Commit(&tx)
}

// offer returns the node that has taken a delivery. Its target comes first, and then the others from the nearest.
func (s *Service) offer(ctx context.Context, r *routing.Route, d *record.Delivery, letter *record.Letter) (string, error) {
	failed := errNoTaker
	for _, host := range s.Replicas.Hosts(d.Target) {
		if way, err := s.Peers.Reach(ctx, host); err != nil || way.Legacy {
			continue
		}
		if failed = s.offerTo(ctx, r, parcel{Delivery: d.ForPeer(s.Self, host), Letter: letter}, host); failed == nil {
			s.notePassed(host)
			return host, nil
		}
	}
	return "", failed
}

func (s *Service) offerTo(ctx context.Context, r *routing.Route, p parcel, host string) error {
	for _, ref := range p.Delivery.States() {
		// An event whose payload is lost goes along, to be reported where it ends.
		if err := s.Transfers.Push(ctx, *ref, host, transfer.Push{Broker: r.Broker.ID, Class: r.Options.Priority}); err == nil {
			ref.Node = host
		} else if ref.Node = s.Self; !errors.Is(err, transfer.ErrGone) {
			return err
		}
	}
	p.Now = time.Now()
	answer, err := OpPass.Call(ctx, s.Peers.With(link.Messages(r)), host, p)
	return cmp.Or(err, s.Transfers.Lacks(host, answer.Missing...))
}

// Take serves OpPass.
func (s *Service) Take(ctx context.Context, from string, p parcel) (answer passAnswer, _ error) {
	var (
		held     group.Cleanups
		tx       ledger.Tx
		replicas []replica.Pending
		d        = p.Delivery
	)
	defer held.Run()
	r, err := s.Router.Receive(from, d)
	if err = cmp.Or(s.Ledger.Ready(), err); err != nil {
		return answer, err
	}
	if tx.AllowWhenFull, err = s.Space.AdmitDelivery(ctx, d, 0); err != nil {
		return answer, err
	}
	if answer.Missing, err = s.Payloads.PinAll(ctx, d, &held, func(ref *record.Ref) bool { return ref.Node == s.Self }); err != nil || answer.Missing != nil {
		return answer, err
	}
	var served []string
	for _, e := range d.Events() {
		if e.ReplicaID != "" && p.Letter != nil {
			served = append(served, e.ReplicaID)
		}
		e.ReplicaID = ""
	}
	// This node may be listing the letter for its owner. That copy is now its own, and must not go with the replica.
	if err := s.Replicas.Drop(ctx, &tx, served, &held); err != nil {
		return answer, err
	}
	ahead := time.Since(p.Now)
	if d.Routes, d.Started = "", d.Started.Add(ahead); r.Options.Replicated {
		replicas = append(replicas, s.Replicas.Prepare(&tx, r, d))
	}
	if p.Letter == nil {
		payload.Take(&tx, d, "delivery to")
		tx.Tell(d, activity.Note{Kind: activity.Received, Peer: from})
		tx.Enqueue(stageOf(d), d)
	} else if added, err := s.DeadLetters.Add(ctx, &tx, d, *p.Letter.Shifted(ahead), &held); err != nil {
		return answer, err
	} else if !added {
		tx.ReleaseReplicas(d)
		replicas = nil
	}
	if err := s.Ledger.Commit(&tx); err != nil {
		return answer, err
	}
	held.Run()
	if err := s.Replicas.Send(ctx, replicas); err != nil {
		s.Report.Warn(err, "a delivery from a drained node has no replica yet", "trigger", r.ID)
	}
	return answer, nil
}

func stageOf(d *record.Delivery) record.Stage {
	if d.Failure != nil {
		return record.SinkStage
	}
	return record.SendStage
}
