package node

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/internal/timers"
	"databelt.dev/databelt/placement"
)

// snapshotInterval is how often a topology that moves is looked at again.
const snapshotInterval = time.Second

// network keeps the snapshot of the topology current, off every request's path.
type network struct {
	self    string
	current atomic.Pointer[networkView]
	// changing orders the writers of current.
	changing   sync.Mutex
	replaced   chan struct{}
	ctx        context.Context
	stop       context.CancelFunc
	refreshing sync.WaitGroup
}

type networkView struct {
	model    *placement.Model
	snapshot *placement.Snapshot
	// changes are the times at which declared links open or close, in order.
	changes []time.Time
}

func newNetwork(self string, log *slog.Logger) *network {
	w := &network{self: self, replaced: make(chan struct{}, 1)}
	if _, err := w.set(placement.Topology{}); err != nil {
		log.Error("cannot start with an empty topology", "error", err)
	}
	w.ctx, w.stop = context.WithCancel(context.Background())
	return w
}

// follow takes a new snapshot whenever the topology may have moved, and then calls moved.
func (w *network) follow(moved func()) {
	w.refreshing.Go(func() {
		for {
			select {
			case <-timers.After(w.current.Load().untilNextLook(time.Now())):
				if w.refresh() {
					moved()
				}
			case <-w.replaced:
			case <-w.ctx.Done():
				return
			}
		}
	})
}

// untilNextLook is shorter than snapshotInterval if a declared link opens or closes sooner, so that no contact is used late.
func (v *networkView) untilNextLook(now time.Time) time.Duration {
	if next, _ := slices.BinarySearchFunc(v.changes, v.snapshot.Time().Add(1), time.Time.Compare); next < len(v.changes) {
		return min(v.changes[next].Sub(now), snapshotInterval)
	}
	return snapshotInterval
}

func (w *network) set(topology placement.Topology) (undo func(), err error) {
	model, err := placement.Prepare(topology)
	if err != nil {
		return nil, err
	}
	var changes []time.Time
	for _, link := range topology.Links {
		changes = append(changes, link.Opens, link.Closes)
	}
	slices.SortFunc(changes, time.Time.Compare)
	previous := w.swap(w.look(model, changes))
	return func() { w.swap(previous) }, nil
}

// look takes a snapshot, and has it find this node's routes before any request asks for them.
func (w *network) look(model *placement.Model, changes []time.Time) *networkView {
	snapshot := model.At(time.Now())
	if model.Changes() {
		snapshot.Compute(placement.Request{Policy: placement.Random, Source: w.self, AtOnce: true})
	}
	return &networkView{model, snapshot, changes}
}

func (w *network) swap(view *networkView) *networkView {
	w.changing.Lock()
	defer w.changing.Unlock()
	defer func() {
		select {
		case w.replaced <- struct{}{}:
		default:
		}
	}()
	return w.current.Swap(view)
}

func (w *network) refresh() (moved bool) {
	w.changing.Lock()
	defer w.changing.Unlock()
	view := w.current.Load()
	if view.model.Changes() {
		w.current.Store(w.look(view.model, view.changes))
	}
	return view.model.Changes()
}

func (w *network) snapshot() *placement.Snapshot { return w.current.Load().snapshot }

func (w *network) close() {
	w.stop()
	w.refreshing.Wait()
}
