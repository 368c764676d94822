package ledger

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// totals are bytes by account. None is zero.
type totals map[record.Account]int64

// growth has the Growth of all entries, which is no part of the sum.
var growth = record.Account{Use: "growth"}

func (t totals) add(cost record.Cost, times int64) {
	t.change(cost.Account, times*cost.Bytes)
	t.change(growth, times*cost.Growth)
}

func (t totals) change(account record.Account, bytes int64) {
	if bytes == 0 {
		return
	}
	if t[account] += bytes; t[account] == 0 {
		delete(t, account)
	}
}

// counts has what the entries and rows take. Every commit goes through it, so a new table needs no code here.
type counts struct {
	mu     sync.Mutex
	totals totals
	sum    atomic.Int64
	// doubted is set while the totals are known to be off.
	doubted atomic.Bool
	// recount is the one under way, if any. It is used only in the store's turn.
	recount *recount
}

// recount adds up a store that is in use. It counts a commit's change only if it has passed that place.
type recount struct {
	totals totals
	// lanes and tables have how far it has come in each that it has not finished.
	lanes  map[string]uint64
	tables map[string]string
}

func (r *recount) hasPassed(op queue.Op) bool {
	if op.Verb == queue.Put || op.Verb == queue.Delete {
		reached, open := r.tables[op.In]
		return !open || op.Key <= reached
	}
	reached, open := r.lanes[op.In]
	return !open || op.Seq <= reached
}

func (c *counts) apply(changes totals) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.totals == nil {
		c.totals = totals{}
	}
	for account, bytes := range changes {
		// A job can outlive a store that lost it. Its end must not hide the work that comes after.
		bytes = max(bytes, -c.totals[account])
		if c.totals.change(account, bytes); account != growth {
			c.sum.Add(bytes)
		}
	}
}

func (c *counts) replace(with totals) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var sum int64
	maps.DeleteFunc(with, func(_ record.Account, bytes int64) bool {
		sum += max(bytes, 0)
		return bytes < 0
	})
	c.totals = with
	c.sum.Store(sum - with[growth])
}

// Used returns the bytes that all entries and rows take.
func (l *Ledger) Used() int64 { return l.writer.counts.sum.Load() }

// Accounts visits the parts of Used, and returns the Growth of all entries. visit must not block.
func (l *Ledger) Accounts(visit func(record.Account, int64)) int64 {
	c := &l.writer.counts
	c.mu.Lock()
	defer c.mu.Unlock()
	for account, bytes := range c.totals {
		if account != growth {
			visit(account, bytes)
		}
	}
	return c.totals[growth]
}

// Recount counts the store again if a commit's outcome was never learned, or writes may have been lost.
// Commits go on meanwhile.
func (l *Ledger) Recount(ctx context.Context) (err error) {
	w := &l.writer
	unlock, err := l.Lock(ctx, "", "recount")
	if err != nil {
		return err
	}
	defer unlock()
	// It is cleared first, so that a doubt which arises during the count stands.
	if !w.counts.doubted.Swap(false) {
		return nil
	}
	r := &recount{totals: totals{}, lanes: map[string]uint64{}, tables: map[string]string{}}
	err = w.inTurn(func() error {
		if err := w.settle(); err != nil {
			return err
		}
		w.counts.recount = r
		return r.begin(ctx, w.store, l.Tables)
	})
	for err == nil && len(r.lanes)+len(r.tables) > 0 {
		err = w.inTurn(func() error { return r.countPage(ctx, w.store) })
	}
	return w.inTurn(func() error {
		if w.counts.recount = nil; err != nil {
			w.counts.doubted.Store(true)
		} else {
			w.counts.replace(r.totals)
		}
		return err
	})
}

func (r *recount) begin(ctx context.Context, store queue.Store, listTables func(context.Context) ([]string, error)) error {
	lanes, err := store.Lanes(ctx)
	if err != nil {
		return err
	}
	for name := range lanes {
		r.lanes[name] = 0
	}
	tables, err := listTables(ctx)
	for _, name := range tables {
		r.tables[name] = ""
	}
	return err
}

// countPage counts a page of any lane or table that is not finished.
func (r *recount) countPage(ctx context.Context, store queue.Store) error {
	for name, after := range r.lanes {
		entries, err := store.Read(ctx, name, after, PageSize)
		for _, entry := range entries {
			r.totals.add(record.CostOfEntry(entry.Value), 1)
			r.lanes[name] = entry.Seq
		}
		if len(entries) < PageSize {
			delete(r.lanes, name)
		}
		return err
	}
	for name, after := range r.tables {
		limit := PageSize
		if name == record.Tails {
			// Each of these rows is up to a chunk long.
			limit = 8
		}
		rows, err := store.Scan(ctx, name, "", after, limit)
		for _, row := range rows {
			r.totals.add(record.CostOfRow(name, row.Key, row.Value), 1)
			r.tables[name] = row.Key
		}
		if len(rows) < limit {
			delete(r.tables, name)
		}
		return err
	}
	return nil
}
