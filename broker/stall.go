package broker

import (
	"context"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
)

// Payloads and replicas come ahead of their deliveries, and not in their order.
// They can fill a node, which then refuses the very delivery that they all wait
// behind. Such a node is stalled: no call of its own will ever make room.

type stall struct {
	mu sync.Mutex
	// nextLook spaces out the searches of the store, as every refused delivery comes again.
	nextLook time.Time
}

// passStall lets one delivery past the limit if the node is stalled. Call done
// once that is queued, after which the node has a call to make.
func (n *node) passStall(ctx context.Context) (done func(), stalled bool) {
	s := &n.stall
	if !s.mu.TryLock() {
		return nil, false
	}
	if time.Now().After(s.nextLook) {
		if n.isStalled(ctx) {
			return s.mu.Unlock, true
		}
		s.nextLook = time.Now().Add(setbackPause / 4)
	}
	s.mu.Unlock()
	return nil, false
}

// isStalled says no when the store fails, since the delivery could not be queued then.
func (n *node) isStalled(ctx context.Context) bool {
	if n.shortfall(0, 0) <= 0 || n.vault.Unwritten() > 0 {
		return false
	}
	if waiting, err := n.waitingStages(ctx); err != nil || waiting[callStage] {
		return false
	}
	ahead, err := n.sentAhead(ctx)
	return err == nil && n.shortfall(-ahead, ahead) <= 0
}

// sentAhead returns the part of Used that is kept only for deliveries that are still on other nodes.
func (n *node) sentAhead(ctx context.Context) (int64, error) {
	var total int64
	replicaHolds := map[string]bool{}
	err := eachRow(ctx, n, record.Replicas, func(_ string, replica record.Replica) error {
		if replica.Delivery.Target == replica.Owner {
			return nil
		}
		for _, part := range replica.Delivery.Events() {
			if total += part.Weight(); part.State != nil {
				replicaHolds[holdKey(part.State.ID, part.Hold)] = true
			}
		}
		return nil
	})
	if err != nil {
		return 0, err
	}
	usedHere := map[string]bool{}
	err = eachRow(ctx, n, record.Holds, func(key string, hold record.Hold) error {
		isTransfer := hold.Ask != "" && hold.About == ""
		usedHere[hold.Ref.ID] = usedHere[hold.Ref.ID] || !isTransfer && !replicaHolds[key] && hold.Until.IsZero()
		return nil
	})
	if err != nil {
		return 0, err
	}
	for id, used := range usedHere {
		if !used {
			info, err := n.vault.Stat(ctx, id)
			if err != nil {
				return 0, err
			}
			total += info.Size
		}
	}
	return total, nil
}
