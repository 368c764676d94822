package disk

import (
	"errors"
	"time"

	"databelt.dev/databelt/internal/disk/queuefile"
	"databelt.dev/databelt/internal/disk/system"
	"databelt.dev/databelt/state"
)

const (
	// minSpare is the least that is worth giving back, and minSpareWhenShort that on a disk that is short of room.
	minSpare          = 4 << 20
	minSpareWhenShort = 1 << 20
	// maxCopy bounds how long commits wait for a compaction, unless the disk is short of room.
	maxCopy = 16 << 20
	// settleTime keeps a node with room to spare from giving back what its next burst needs.
	settleTime = 5 * time.Second
)

// shrinkPlan says how to give room back.
type shrinkPlan struct {
	punch, compact bool
	// urgent is set if the disk is short of room.
	urgent bool
}

// planShrink decides by a file's usage, the disk's free bytes, and whether the file system can have holes.
func planShrink(use queuefile.Usage, free int64, holes bool) shrinkPlan {
	spare, gaps := use.Taken-use.Live, use.Length-use.Live
	plan := shrinkPlan{urgent: free < 4*spare}
	worth := max(minSpare, use.Live/2)
	if plan.urgent {
		worth = max(minSpareWhenShort, use.Live/32)
	}
	plan.punch = holes && spare >= worth
	plan.compact = use.Live <= maxCopy && gaps >= max(minSpare, 3*use.Live) ||
		!holes && plan.urgent && gaps >= max(minSpare, use.Live) && free+reserveSize > use.Live
	return plan
}

type shrinker struct {
	// wanted is since when there has been something to give back, and next the earliest time for that.
	wanted, next time.Time
	noHoles      bool
	warned       bool
}

// shrink fails no check: a file that stays large still works.
func (b *backend) shrink() {
	s, start := &b.shrinker, time.Now()
	use, err := b.file.Usage()
	free, _, roomErr := system.Room(b.folder)
	plan := planShrink(use, free, !s.noHoles)
	if err != nil || roomErr != nil || !plan.punch && !plan.compact {
		s.wanted = time.Time{}
		return
	}
	if s.wanted.IsZero() {
		s.wanted = start
	}
	if start.Before(s.next) || !plan.urgent && start.Sub(s.wanted) < settleTime {
		return
	}
	// Holes come first, since they make room for the copy.
	if plan.punch {
		err = b.file.PunchHoles()
		s.noHoles = errors.Is(err, errors.ErrUnsupported)
	}
	if plan.compact {
		err = b.reserve.spendOn(func() error { return markFull(b.file.Compact()) })
		_ = b.reserve.admit() // New work reports the error, if there is one.
	}
	// Commits wait meanwhile, so this may take only a small share of the time.
	s.wanted, s.next = time.Time{}, time.Now().Add(10*time.Since(start))
	if err == nil || errors.Is(err, errors.ErrUnsupported) {
		return
	}
	if s.next = s.next.Add(settleTime); !s.warned && !errors.Is(err, state.ErrFull) {
		s.warned = true
		b.log.Warn("cannot give back the room that "+databaseName+" no longer needs", "error", err)
	}
}
