package backup

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/state"
)

// maxChanges bounds the memory for commits that the reader of a backup has yet to take.
const maxChanges = 32 << 20

var (
	// ErrBusy says that another backup of the store is under way.
	ErrBusy = errors.New("another backup of this node is under way")

	errBehind = fmt.Errorf("it fell more than %s behind the node's commits; try again over a faster link, or under less load", units.FormatSize(maxChanges))
	errNoRoom = errors.New("the node needed the room of the states that it was keeping for the backup; try again over a faster link, or with a shorter backlog")
)

// Source is a store that can be backed up while it is in use. It gives up a
// backup rather than hold up the node or take room that the node needs.
type Source struct {
	queue.Maintainable
	records queue.Store
	states  state.Store
	// limit is the node's --store-limit, or zero.
	limit int64
	// turn is held during each commit, so that a backup begins and ends between two.
	turn chan struct{}

	mu      sync.Mutex
	running *session
	// delayed has the states that the node has deleted, and that are still in the store.
	delayed      map[string]*deletion
	delayedBytes int64
	// checkedRun is the last run of the store that was found to hold no unfinished restore.
	checkedRun string
}

// session is one backup. Source.mu guards its fields.
type session struct {
	giveUp context.CancelCauseFunc
	// recording is set during the scan. changes then has the ops that are yet to be
	// written, and firstSeq the first Seq that was given out.
	recording bool
	changes   []byte
	firstSeq  uint64
	// After the scan all states are wanted, and once they are listed those in uncopied.
	wantsAll bool
	uncopied map[string]struct{}
}

// NewSource wraps a store, which from then on must be used only through the Source.
func NewSource(store queue.Maintainable, limit int64) *Source {
	return &Source{
		Maintainable: store, records: store.Queue(), states: store.States(), limit: limit,
		turn: make(chan struct{}, 1), delayed: map[string]*deletion{},
	}
}

// Queue implements queue.Backend.
func (s *Source) Queue() queue.Store { return recorder{s.records, s} }

// States implements queue.Backend.
func (s *Source) States() state.Store { return delayer{s} }

// Check also fails for a store into which a restore has not finished.
func (s *Source) Check(ctx context.Context) (queue.Health, error) {
	health, err := s.Maintainable.Check(ctx)
	if err != nil {
		return health, err
	}
	run := health.Identity + "/" + health.Run
	s.mu.Lock()
	checked, crowded := s.checkedRun == run, health.Total > 0 && s.delayedBytes > health.Free
	s.mu.Unlock()
	if crowded {
		s.makeRoom()
	}
	if checked {
		return health, nil
	}
	if unfinished, err := isUnfinished(ctx, s.records); err != nil {
		return queue.Health{}, err
	} else if unfinished {
		return queue.Health{}, errUnfinished
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.checkedRun = run
	return health, nil
}

// betweenCommits calls do while no commit is under way.
func (s *Source) betweenCommits(ctx context.Context, do func() error) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
		return do()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// recorder passes each commit on to the backup that is under way.
type recorder struct {
	queue.Store
	source *Source
}

func (r recorder) Commit(ctx context.Context, ops []queue.Op, freeing bool) error {
	return r.source.betweenCommits(ctx, func() error {
		err := r.source.withRoom(func() error { return r.Store.Commit(ctx, ops, freeing) })
		r.source.record(ops, err)
		return err
	})
}

func (s *Source) record(ops []queue.Op, outcome error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.running
	if b == nil || !b.recording || errors.Is(outcome, state.ErrFull) {
		return
	}
	if outcome != nil {
		b.stopRecording(fmt.Errorf("a commit failed, and may or may not have been made: %w", outcome))
		return
	}
	if len(b.changes) > maxChanges {
		b.stopRecording(errBehind)
		return
	}
	for _, op := range ops {
		if b.changes = appendOp(b.changes, op); op.Verb == queue.Append && b.firstSeq == 0 {
			b.firstSeq = op.Seq
		}
	}
}

func (b *session) stopRecording(cause error) {
	b.recording, b.changes = false, nil
	b.giveUp(cause)
}
