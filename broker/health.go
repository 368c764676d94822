package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/state"
)

const (
	storeCheckInterval = 250 * time.Millisecond
	storeCheckTimeout  = 5 * time.Second
	secretSetting      = "secret"
)

// storeHealth is the last word on the store. Only watchStore changes it.
type storeHealth struct {
	last atomic.Pointer[storeCheck]
	// recovered is the run of the store whose contents the node has taken up.
	recovered string
	secret    string
}

type storeCheck struct {
	queue.Health
	err error
	// stored is node.stored at the time, from which the room left since then follows.
	stored int64
}

// runName differs whenever the store may have lost writes.
func runName(health queue.Health) string { return health.Identity + "/" + health.Run }

func (h *storeHealth) err() error { return h.last.Load().err }

func (n *node) watchStore() {
	for pause(n.life, storeCheckInterval) {
		n.checkStore()
	}
}

func (n *node) checkStore() {
	ctx, cancel := context.WithTimeout(n.life, storeCheckTimeout)
	defer cancel()
	storedBefore := n.stored()
	health, err := n.Store.Check(ctx)
	run := runName(health)
	fresh := err == nil && run != n.health.recovered
	if fresh {
		err = n.recoverStore(ctx)
	}
	if n.life.Err() != nil {
		return
	}
	if err != nil {
		err = fmt.Errorf("the store is out of reach: %w", err)
	}
	previous := n.health.last.Load()
	if err != nil && previous != nil {
		health = previous.Health
	}
	n.health.last.Store(&storeCheck{Health: health, err: err, stored: min(storedBefore, n.stored())})

	switch {
	case err != nil && (previous == nil || previous.err == nil):
		n.Log.Error("refusing events until the store is back", "error", err)
	case err != nil || previous == nil:
	case previous.Identity != "" && previous.Identity != health.Identity:
		n.Log.Warn("the store is back, and empty: what it held is lost")
	case previous.err != nil:
		n.Log.Info("the store is back")
	}
	if err == nil && (fresh || previous.err != nil) {
		n.health.recovered = run
		n.lanes.poke()
		signal(n.sweepNow)
		for _, a := range n.alarms {
			signal(a.wake)
		}
	}
}

// recoverStore takes up what a store holds, at start and after its server restarted.
func (n *node) recoverStore(ctx context.Context) error {
	if len(n.Secrets) == 0 {
		if err := n.keepSecret(ctx); err != nil {
			return err
		}
	}
	names, err := n.queue.Lanes(ctx)
	if err != nil {
		return err
	}
	n.unweighed.Store(n.StoreLimit == 0)
	// The limit must count what is there before anything new is let in.
	if n.StoreLimit > 0 {
		if err := n.recount(n.life); err != nil {
			return err
		}
	}
	for name := range names {
		n.lane(name).Rescan()
	}
	return nil
}

// keepSecret reads the node's own secret from the store, or else puts it there.
func (n *node) keepSecret(ctx context.Context) error {
	stored, found, err := n.queue.Get(ctx, record.Settings, secretSetting)
	if err != nil {
		return err
	}
	if found {
		n.health.secret = string(stored)
	} else {
		if n.health.secret == "" {
			n.health.secret = rand.Text() + rand.Text()
		}
		c := change{freeing: true}
		c.put(record.Settings, secretSetting, []byte(n.health.secret))
		if err := n.commit(&c); err != nil {
			return err
		}
	}
	n.signer.Store(state.NewSigner(n.health.secret))
	return nil
}

// isQuiet reports whether an error only repeats what the log has already said.
func (n *node) isQuiet(err error) bool {
	return n.working.Err() != nil || n.health.err() != nil || errors.Is(err, context.Canceled)
}
