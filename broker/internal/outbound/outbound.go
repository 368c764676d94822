// Package outbound counts what a node's send lanes hold for each link.
package outbound

import (
	"cmp"
	"context"
	"hash/maphash"
	"maps"
	"slices"

	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

const (
	// page keeps one read to 8 MiB, even of entries that hold the largest inline payload.
	page = 128
	// maxStates bounds the states that a count remembers, to about 5 MB. A later
	// one counts once for each of its deliveries.
	maxStates = 200_000
)

// Counter is safe for concurrent use.
type Counter struct {
	Self   string
	Queue  queue.Store
	Router *routing.Router
}

// Outbound implements the method of dataplane.Inventory.
func (c *Counter) Outbound(ctx context.Context, nextHop func(node string) string) (dataplane.Queues, error) {
	lanes, err := c.Queue.Lanes(ctx)
	if err != nil {
		return nil, err
	}
	classes, table := map[string]peering.Class{}, c.Router.Table()
	for name := range lanes {
		if stage, trigger := record.SplitLane(name); stage == record.SendStage {
			if classes[name] = peering.Normal; table.Route(trigger) != nil {
				classes[name] = table.Route(trigger).Options.Priority
			}
		}
	}
	t := tally{self: c.Self, nextHop: nextHop, queues: dataplane.Queues{}, seed: maphash.MakeSeed(), states: map[uint64]struct{}{}}
	// A state that several classes need crosses with the highest, so that is counted first.
	for _, name := range slices.SortedFunc(maps.Keys(classes), func(a, b string) int { return cmp.Compare(classes[b], classes[a]) }) {
		if err := c.each(ctx, name, lanes[name], func(d *record.Delivery) { t.add(d, classes[name]) }); err != nil {
			return nil, err
		}
	}
	return t.queues, nil
}

// each visits a lane's first entries. The limit ends it even if the lane grows as fast as it is read.
func (c *Counter) each(ctx context.Context, lane string, limit int, visit func(*record.Delivery)) error {
	for after := uint64(0); limit > 0; limit -= page {
		entries, err := c.Queue.Read(ctx, lane, after, min(page, limit))
		if err = cmp.Or(err, ctx.Err()); err != nil || len(entries) == 0 {
			return err
		}
		for _, entry := range entries {
			// The lane itself reports and removes a damaged entry.
			if d, err := record.Decode(entry.Value); err == nil {
				visit(d)
			}
			after = entry.Seq
		}
	}
	return nil
}

// tally is a count under way.
type tally struct {
	self    string
	nextHop func(node string) string
	queues  dataplane.Queues
	// states has a hash of each pair of a neighbour and a state that has been counted.
	seed   maphash.Seed
	states map[uint64]struct{}
}

func (t *tally) add(d *record.Delivery, class peering.Class) {
	node := d.Target
	if (node == "" || node == t.self) && d.State != nil {
		// The call is made here, but its state first goes to the elected holder.
		node = d.State.Node
	}
	if node == "" || node == t.self {
		return
	}
	hop := t.nextHop(node)
	if t.queues[hop] == nil {
		t.queues[hop] = map[peering.Class]dataplane.Queued{}
	}
	queued := t.queues[hop][class]
	for _, part := range d.Events() {
		queued.Events++
		queued.Bytes += int64(len(part.Data))
		for _, attribute := range part.Attributes {
			queued.Bytes += int64(len(attribute.Name) + len(attribute.Value))
		}
		if part.State != nil && t.isNew(hop, part.State.ID) {
			queued.Bytes += part.State.Size
		}
	}
	t.queues[hop][class] = queued
}

func (t *tally) isNew(hop, stateID string) bool {
	hash := maphash.Comparable(t.seed, [2]string{hop, stateID})
	_, counted := t.states[hash]
	if len(t.states) < maxStates {
		t.states[hash] = struct{}{}
	}
	return !counted
}
