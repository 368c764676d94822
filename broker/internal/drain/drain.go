// Package drain empties a node that is to be taken away. The node takes no more work,
// finishes what it can, and passes the rest to other nodes.
package drain

import (
	"context"
	"maps"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/peering"
)

const (
	lookEvery = 500 * time.Millisecond
	// callPatience is how long the backlog may stand still before the node stops making its own calls.
	callPatience = 3 * time.Second
	// stuckAfter is how long nothing must have moved before the rest counts as unable to leave.
	stuckAfter = 10 * time.Second
)

// Service is safe for concurrent use.
type Service struct {
	Self        string
	Peers       peering.Network
	Router      *routing.Router
	Ledger      *ledger.Ledger
	Payloads    *payload.Store
	Space       *space.Manager
	Transfers   *transfer.Manager
	DeadLetters *deadletter.Store
	Replicas    *replica.Service
	Report      *report.Reporter

	draining, passing atomic.Bool
	// busy counts the jobs and the passes of dead letters that are under way, and entering the requests that bring work.
	busy, entering atomic.Int64
	wake           group.Signal

	mu     sync.Mutex
	status dataplane.DrainStatus
	// lastErr is why the last try at passing something on failed, if it did. refused is set by each
	// delivery that was not taken, and cleared by each that was and by each look.
	lastErr error
	refused bool
	// backlog is the last count of deliveries, and held the lowest of all things. Each has the time of its last change.
	backlog, held           int
	backlogSince, heldSince time.Time
}

// Start begins the task that watches a drain.
func (s *Service) Start(background *group.Group) {
	s.wake = group.NewSignal()
	letters := group.NewSignal()
	background.Loop(letters, func(ctx context.Context) time.Duration {
		if s.draining.Load() && s.Ledger.Ready() == nil {
			s.noteFailure(s.passLetters(ctx), false)
		}
		return time.Hour
	})
	background.Loop(s.wake, func(ctx context.Context) time.Duration {
		if !s.draining.Load() {
			return time.Hour
		}
		began := time.Now()
		letters.Send()
		if err := s.look(ctx); err != nil {
			s.Report.Warn(err, "cannot count what is left to drain")
		}
		// Each look reads whole tables.
		return max(lookEvery, 4*time.Since(began))
	})
}

// SetDraining implements dataplane.Drainer.
func (s *Service) SetDraining(draining bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// Whoever asks again has changed something, and waits afresh.
	s.status.Stuck, s.held, s.heldSince = false, math.MaxInt, time.Now()
	if s.draining.Swap(draining) == draining {
		return
	}
	s.status, s.lastErr = dataplane.DrainStatus{Draining: draining, Left: []dataplane.Left{}, Passed: map[string]int{}}, nil
	s.backlog, s.backlogSince = 0, time.Now()
	s.passing.Store(false)
	s.Replicas.Resign(draining)
	if s.wake.Send(); draining {
		s.Report.Log.Info("draining: the node takes no more events until it restarts, or the drain is cancelled")
	} else {
		s.Report.Log.Info("the drain is cancelled")
		s.Ledger.Refresh()
	}
}

// DrainStatus implements dataplane.Drainer.
func (s *Service) DrainStatus() dataplane.DrainStatus {
	s.mu.Lock()
	defer s.mu.Unlock()
	status := s.status
	status.Passed = maps.Clone(status.Passed)
	return status
}

// Passes reports whether a Trigger's deliveries are now to go to other nodes. Those that must stay in order never do.
func (s *Service) Passes(r *routing.Route) bool {
	return s.passing.Load() && r != nil && r.Options.OrderBy == ""
}

// Working notes a job, which may be about to empty the node, until done is called.
func (s *Service) Working() (done func()) {
	s.busy.Add(1)
	return func() { s.busy.Add(-1) }
}

func (s *Service) noteFailure(err error, ofDelivery bool) {
	if s.mu.Lock(); err != nil {
		s.lastErr, s.refused = err, s.refused || ofDelivery
	}
	s.mu.Unlock()
}

func (s *Service) notePassed(host string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lastErr, s.refused = nil, false; s.status.Passed != nil {
		s.status.Passed[host]++
	}
}

func (s *Service) look(ctx context.Context) error {
	if err := s.Ledger.Ready(); err != nil {
		return err
	}
	c, err := s.count(ctx)
	if err != nil {
		return err
	}
	alone := len(s.Replicas.Hosts("")) == 0
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.draining.Load() {
		return nil
	}
	now, left := time.Now(), c.explain(s.Router.Table(), alone, s.lastErr)
	backlog, held := c.backlog(), 0
	for _, each := range left {
		held += each.Count
	}
	if backlog != s.backlog || s.refused {
		s.backlog, s.backlogSince = backlog, now
	}
	// Tries that are being refused are no movement.
	if held < s.held || s.busy.Load() > 0 && s.lastErr == nil || c.entering > 0 {
		s.held, s.heldSince = min(held, s.held), now
	}
	// If no node takes its work, the node's own calls are all that can empty it.
	passing := !alone && !s.refused && (s.passing.Load() || now.Sub(s.backlogSince) >= callPatience)
	if s.refused = false; s.passing.Swap(passing) != passing {
		s.Ledger.Refresh()
	}
	patience := stuckAfter
	if len(c.replicas)+len(c.nameReplicas) > 0 {
		patience += s.Replicas.Takeover
	}
	// Work that moves can slip past one count, so it takes two to call the node empty.
	s.status.Empty = held == 0 && s.status.Counted && len(s.status.Left) == 0
	s.status.Left, s.status.Counted, s.status.Stuck = left, true, held > 0 && now.Sub(s.heldSince) >= patience
	return nil
}
