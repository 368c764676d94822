package peer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/memnet"
)

func TestEveryExchangeEndsUnderRandomFaults(t *testing.T) {
	for shape, links := range map[string]string{"line": "ab bc cd", "diamond": "ab ac bd cd"} {
		for seed := range uint64(2) {
			t.Run(fmt.Sprint(shape, seed), func(t *testing.T) {
				inWorld(t, links, func(w *world) { runFaults(w, rand.New(rand.NewPCG(seed, 1))) })
			})
		}
	}
}

func runFaults(w *world, random *rand.Rand) {
	good := memnet.Condition{Delay: latency, Rate: 200e3}
	conditions := []memnet.Condition{good, good, good, good, {Cut: true}, {Stalled: true}, {BlackHole: true}}
	anyNode := func() string { return w.topology.Nodes[random.IntN(len(w.topology.Nodes))].Name }
	w.setLinks(good)
	w.startAll()
	var open, whole atomic.Int64
	for range 100 {
		if from, to := w.nodes[anyNode()], anyNode(); from.name != to {
			data, exchange := noise(1<<random.IntN(18)), []func(peering.Client, string, []byte) error{push, pull}[random.IntN(2)]
			client := from.With(peering.Traffic{Class: peering.Bulk + peering.Class(random.IntN(4)), Turn: anyNode(), Size: int64(len(data))})
			open.Add(1)
			go func() {
				defer open.Add(-1)
				if err := exchange(client, to, data); err == nil {
					whole.Add(1)
				} else if !errors.Is(err, peering.ErrUnreachable) {
					w.Errorf("%s to %s: %v", from.name, to, err)
				}
			}()
		}
		time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		switch l, dice := w.topology.Links[random.IntN(len(w.topology.Links))], random.IntN(20); {
		case dice == 0:
			w.start(anyNode(), "secret")
		case dice == 1:
			time.Sleep(15 * time.Second)
		case dice < 10:
			w.net.Set(l.From, l.To, conditions[random.IntN(len(conditions))])
		}
	}
	w.setLinks(good)
	if time.Sleep(90 * time.Second); open.Load() > 0 || whole.Load() == 0 {
		w.Errorf("%d exchanges hang, and %d were whole", open.Load(), whole.Load())
	}
	for _, from := range w.nodes {
		for to := range w.nodes {
			if to != from.name {
				w.must(from.call(to))
			}
		}
	}
	time.Sleep(time.Second)
	for _, n := range w.nodes {
		for to := range w.nodes {
			if queued, _ := n.mux.Queued(to); queued != [3]int64{} {
				w.Errorf("%s still counts %v bytes for %s", n.name, queued, to)
			}
		}
	}
}
