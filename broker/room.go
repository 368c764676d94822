package broker

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/vault"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/state"
)

// maxHeadroom caps the tenth of a disk or of Redis's memory that new work leaves
// free, so that the replies of accepted work can still be stored.
const maxHeadroom = 256 << 20

func (n *node) Used() int64 { return n.vault.Used() + max(n.queued.Load(), 0) }

// stored is the part of Used that the store has been given already.
func (n *node) stored() int64 { return n.Used() - n.vault.Unwritten() }

// freeAt returns the room that the store itself would have left if Used were so much.
func (c *storeCheck) freeAt(used int64) int64 {
	growth := used - c.stored
	// Until the store has been asked again, assume Redis's overhead on a chunk.
	return c.Free - growth - max(growth, 0)/4
}

// shortfall returns how many bytes must go before extra more would fit. own is
// the part of Used that the asker is about to write.
func (n *node) shortfall(extra, own int64) int64 {
	used := n.Used() + extra
	var short int64
	if n.StoreLimit > 0 {
		short = used - n.StoreLimit
	}
	// Headroom is for the replies to what is waiting, so it shrinks with that. A
	// folder's queue file does not shrink, and would keep an empty node full for ever.
	if check, waiting := n.health.last.Load(), n.Used()-own; check.Total > 0 && waiting > 0 {
		// There must stay room for a reply as large as any state that is waiting.
		headroom := max(min(check.Total/10, maxHeadroom, 4*waiting), min(n.vault.Largest(), n.vault.Used()-own))
		short = max(short, headroom-check.freeAt(used))
	}
	return short
}

// admit lets new work in if there is room for extra bytes beyond Used.
func (n *node) admit(ctx context.Context, extra int64) error {
	if extra == 0 {
		// It may be the deletion of the named state that fills the store.
		return nil
	}
	if err := n.makeRoom(ctx, extra, 0); !isForwarded(ctx) {
		return err
	}
	return nil
}

// checkFits refuses a sender's events if, with more bytes, not even an empty store would take them.
func (in *intake) checkFits(ctx context.Context, more int64) error {
	if need := in.weight + in.stateBytes + more; in.StoreLimit > 0 && need > in.StoreLimit && in.parent == nil && !isForwarded(ctx) {
		return refuse(http.StatusRequestEntityTooLarge, "the request and its deliveries take more than --store-limit, %s", units.FormatSize(in.StoreLimit))
	}
	return nil
}

// makeRoom ends grace times early, soonest first, until there is no shortfall. It evicts nothing else.
func (n *node) makeRoom(ctx context.Context, extra, own int64) error {
	if n.shortfall(extra, own) <= 0 {
		return nil
	}
	unlock, err := n.rowLocks.Lock(ctx, "evict")
	if err != nil {
		return err
	}
	defer unlock()
	for n.shortfall(extra, own) > 0 {
		timers, err := n.timers(ctx, graceTimers, 1)
		if err != nil {
			return err
		}
		if len(timers) == 0 {
			return fmt.Errorf("%w: %s is waiting to be delivered", state.ErrFull, units.FormatSize(max(n.Used()-own, 0)))
		}
		if err := n.endGrace(ctx, timers); err != nil {
			return err
		}
	}
	return nil
}

// roomForNew is the vault.Room of a sender's payload, whose bytes Used already counts.
func (n *node) roomForNew(ctx context.Context, bytes int64) error {
	if isForwarded(ctx) {
		return n.roomForAccepted(ctx, bytes)
	}
	return n.makeRoom(ctx, 0, bytes)
}

// roomForAccepted is the vault.Room of what accepted work needs in order to
// finish. Refusing that could leave a full node with no way to empty itself.
func (n *node) roomForAccepted(ctx context.Context, bytes int64) error {
	full := n.makeRoom(ctx, 0, bytes)
	// Writers that do not all fit must take turns, or each would fail halfway every
	// time. One that is alone may try: a store that really is full says so itself.
	if check := n.health.last.Load(); check.Total > 0 && check.freeAt(n.Used()) < 0 && n.vault.Unwritten() > bytes {
		return full
	}
	return nil
}

// roomFromPeer returns the vault.Room of new work that another node accepted,
// with a state of the given size if that is known. A full node refuses it while it
// has calls to make, which will free room. With none, it takes the work if it is
// waiting for room on another node itself, or else two nodes that are full of
// work for each other would wait for ever; and if only this state does not fit.
func (n *node) roomFromPeer(size int64) vault.Room {
	return func(ctx context.Context, bytes int64) error {
		full := n.makeRoom(ctx, 0, bytes)
		if full == nil {
			return nil
		}
		waiting, err := n.waitingStages(ctx)
		if err != nil {
			return err
		}
		if !waiting[callStage] && (waiting[sendStage] || n.shortfall(-size, size) <= 0) {
			return nil
		}
		return full
	}
}

// roomForHanded says whether there is room for a peer's delivery or replica.
func (n *node) roomForHanded(ctx context.Context, d *record.Delivery) error {
	// A delivery with a state was let in when its state was.
	if d.Reply || d.State != nil {
		return nil
	}
	return n.roomFromPeer(0)(ctx, 0)
}

// isPeerFull reports whether a peer refused something for want of room.
func isPeerFull(err error) bool {
	var remote *peering.RemoteError
	return errors.As(err, &remote) && strings.Contains(remote.Message, state.ErrFull.Error())
}

// waitingStages returns the stages in which the store has any entry. Parts on
// their way into a join count as calls, which they may be about to become.
func (n *node) waitingStages(ctx context.Context) (map[stage]bool, error) {
	lanes, err := n.queue.Lanes(ctx)
	waiting := map[stage]bool{}
	for name := range lanes {
		s, _ := splitLane(name)
		if s == joinStage {
			s = callStage
		}
		waiting[s] = true
	}
	return waiting, err
}

// recount works out Used from the store.
func (n *node) recount(ctx context.Context) error {
	if err := n.vault.Recount(ctx, func(state.Info) {}); err != nil {
		return err
	}
	total, err := n.weighQueued(ctx)
	if err == nil {
		n.queued.Store(total)
	}
	return err
}

// reweigh corrects queued for commits whose outcome was never learned, and for
// entries that were lost with the store and finished from memory. It gives up if
// work comes or goes meanwhile. With no limit to keep, it weighs a store only once.
func (n *node) reweigh(ctx context.Context) error {
	if n.StoreLimit == 0 && !n.unweighed.Load() {
		return nil
	}
	before := n.queued.Load()
	total, err := n.weighQueued(ctx)
	if err == nil && n.queued.CompareAndSwap(before, total) {
		n.unweighed.Store(false)
	}
	return err
}

func (n *node) weighQueued(ctx context.Context) (int64, error) {
	var total int64
	weigh := func(events []*record.Delivery) {
		for _, d := range events {
			total += d.Weight()
		}
	}
	lanes, err := n.queue.Lanes(ctx)
	if err != nil {
		return 0, err
	}
	delete(lanes, string(globalStage))
	for name := range lanes {
		for after := uint64(0); ; {
			entries, err := n.queue.Read(ctx, name, after, pageSize)
			if err != nil {
				return 0, err
			}
			for _, entry := range entries {
				if d, err := record.Decode(entry.Value); err == nil {
					weigh(d.Events())
				}
				after = entry.Seq
			}
			if len(entries) < pageSize {
				break
			}
		}
	}
	// A row of each of these tables has either a delivery or parts.
	type row struct {
		Delivery *record.Delivery
		Parts    []*record.Delivery
	}
	for _, table := range []string{record.Joins, record.DeadLetters, record.Replicas} {
		if err := eachRow(ctx, n, table, func(_ string, r row) error {
			if r.Delivery != nil {
				weigh(r.Delivery.Events())
			}
			weigh(r.Parts)
			return nil
		}); err != nil {
			return 0, err
		}
	}
	return total, nil
}
