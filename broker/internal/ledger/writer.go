package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// parallelReads bounds the reads that one commit has under way. On Redis each is a round trip.
const parallelReads = 16

// place is an entry or a row.
type place struct {
	in, key string
	seq     uint64
}

func placeOf(op queue.Op) place { return place{op.In, op.Key, op.Seq} }

// prior is what a place is known to cost before a commit, which saves reading it.
type prior struct {
	place
	cost record.Cost
}

// writer makes the commits to the store. Since it learns what each op replaces, it
// can keep the counts, and each shared event for as long as anything refers to it.
type writer struct {
	store queue.Store
	// turn is held for a commit, and for a read that no commit may overlap.
	turn   chan struct{}
	counts counts
	// unsettled is set from a commit with no answer until one succeeds. Until then it may yet take effect.
	unsettled atomic.Bool
	// settled is told when that time is over. It must not block.
	settled func()
	// tables has the names of those that were written.
	tables sync.Map
}

func (w *writer) inTurn(work func() error) error {
	w.turn <- struct{}{}
	defer func() { <-w.turn }()
	return work()
}

// settle makes sure that reads show the outcome of every earlier commit. It needs the turn.
func (w *writer) settle() error {
	if !w.unsettled.Load() {
		return nil
	}
	return w.write([]queue.Op{{Verb: queue.Delete, In: record.Settings, Key: "absent"}}, true)
}

func (w *writer) write(ops []queue.Op, allowWhenFull bool) error {
	err := w.store.Commit(context.Background(), ops, allowWhenFull)
	if err != nil && !errors.Is(err, state.ErrFull) {
		w.unsettled.Store(true)
		w.counts.doubted.Store(true)
	} else if err == nil && w.unsettled.Swap(false) {
		w.settled()
	}
	return err
}

func (w *writer) commit(c *change) error {
	return w.inTurn(func() error {
		// The slots of shared events must not be worked out from rows that are about to change.
		if len(c.events) > 0 {
			if err := w.settle(); err != nil {
				return err
			}
		}
		costs, err := w.readCosts(c)
		if err != nil {
			return err
		}
		effect := &effect{costs: costs, all: totals{}, passed: totals{}, recount: w.counts.recount}
		for _, op := range c.ops {
			effect.add(op)
		}
		for event, taken := range c.slots {
			effect.slotsOf(event).taken = taken
		}
		more, err := w.keepEvents(effect, c.events)
		if err != nil {
			return err
		}
		for _, op := range more {
			effect.add(op)
		}
		ops := append(c.ops, more...) //nolint:gocritic // c.ops keeps its length.
		if err = w.write(ops, c.allowWhenFull); err != nil {
			return err
		}
		copy(c.ops, ops)
		w.counts.apply(effect.all)
		for account, bytes := range effect.passed {
			effect.recount.totals.change(account, bytes)
		}
		return nil
	})
}

// readCosts returns what each place that a change touches costs now.
func (w *writer) readCosts(c *change) (map[place]record.Cost, error) {
	costs := make(map[place]record.Cost, len(c.known))
	for _, p := range c.known {
		costs[p.place] = p.cost
	}
	var unknown []queue.Op
	for _, op := range c.ops {
		if op.Verb == queue.Put {
			if _, listed := w.tables.Load(op.In); !listed {
				w.tables.Store(op.In, nil)
			}
		}
		if _, known := costs[placeOf(op)]; !known && op.Verb != queue.Append {
			costs[placeOf(op)], unknown = record.Cost{}, append(unknown, op)
		}
	}
	found := make([]record.Cost, len(unknown))
	err := inParallel(len(unknown), func(i int) (err error) {
		found[i], err = w.readCost(unknown[i])
		return err
	})
	for i, op := range unknown {
		costs[placeOf(op)] = found[i]
	}
	return costs, err
}

func (w *writer) readCost(op queue.Op) (none record.Cost, _ error) {
	if op.Verb == queue.Put || op.Verb == queue.Delete {
		value, found, err := w.store.Get(context.Background(), op.In, op.Key)
		if !found {
			return none, err
		}
		return record.CostOfRow(op.In, op.Key, value), err
	}
	entries, err := w.store.Read(context.Background(), op.In, op.Seq-1, 1)
	if len(entries) == 0 || entries[0].Seq != op.Seq {
		return none, err
	}
	return record.CostOfEntry(entries[0].Value), err
}

// inParallel calls read for each number below count.
func inParallel(count int, read func(int) error) error {
	if count == 1 {
		return read(0)
	}
	var readers errgroup.Group
	for first := range min(count, parallelReads) {
		readers.Go(func() (err error) {
			for i := first; i < count && err == nil; i += parallelReads {
				err = read(i)
			}
			return err
		})
	}
	return readers.Wait()
}

// effect is what some ops do to the counts and to the slots of shared events.
type effect struct {
	// costs has the cost of each place, after the ops so far.
	costs map[place]record.Cost
	// passed is the part of all that the recount under way has to be told.
	all, passed totals
	recount     *recount
	slots       map[string]*slotChanges
}

func (e *effect) add(op queue.Op) {
	var after record.Cost
	before := e.costs[placeOf(op)]
	switch {
	case op.Verb == queue.Put:
		after = record.CostOfRow(op.In, op.Key, op.Value)
	case op.Verb == queue.Append:
		// It comes after all that a recount has read of its lane.
		after, op.Seq = record.CostOfEntry(op.Value), ^uint64(0)
	case op.Verb == queue.Rewrite && before.Bytes > 0:
		after = record.CostOfEntry(op.Value)
	}
	if op.Verb != queue.Append {
		e.costs[placeOf(op)] = after
	}
	e.all.add(before, -1)
	if e.all.add(after, +1); e.recount != nil && e.recount.hasPassed(op) {
		e.passed.add(before, -1)
		e.passed.add(after, +1)
	}
	if before.Slot.Event != "" {
		e.slotsOf(before.Slot.Event).left.set(before.Slot.Index)
	}
	if after.Slot.Event != "" {
		e.slotsOf(after.Slot.Event).taken.set(after.Slot.Index)
	}
}

// Tables returns the names of the store's tables.
func (l *Ledger) Tables(ctx context.Context) ([]string, error) {
	if lister, lists := l.Store.(queue.Maintainable); lists {
		return lister.Tables(ctx)
	}
	names := map[string]bool{}
	for name := range l.writer.tables.Range {
		names[name.(string)] = true
	}
	return slices.Collect(maps.Keys(names)), nil
}

// Settle makes sure that reads show the outcome of every commit that has returned, also
// of one that got no answer and could otherwise take effect after them.
func (l *Ledger) Settle() error {
	if !l.writer.unsettled.Load() {
		return nil
	}
	return l.writer.inTurn(l.writer.settle)
}
