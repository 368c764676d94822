package exchange

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

func TestACallWithNoSessionIsUnreachable(t *testing.T) {
	m := newMux("a")
	defer m.Close()
	m.Closed("b", open(m, "b"), io.EOF)
	if _, err := m.Call(t.Context(), Request{Routes: []route.Route{along("ab")}}); !errors.Is(err, peering.ErrUnreachable) {
		t.Errorf("got %v", err)
	}
}

// wire is a session between two nodes. Like one of several connections, it keeps no order among records.
type wire struct {
	nodes   [2]*Mux
	ends    [2]*end
	records [2][][]byte
}

func (w *wire) name(side int) string { return w.nodes[side].config.Node }

// renew loses what is on its way, and begins a new session.
func (w *wire) renew() {
	for side, m := range w.nodes {
		if w.ends[side] != nil {
			m.Closed(w.name(1-side), w.ends[side], io.EOF)
		}
		w.ends[side], w.records[side] = open(m, w.name(1-side)), nil
	}
}

// step sends a record from one side, and may deliver one. It reports whether there was any.
func (w *wire) step(t *testing.T, side int, random *rand.Rand) bool {
	if record, _ := w.nodes[side].Fill(w.name(1-side), w.ends[side], nil, 1+random.IntN(16<<10), peering.Bulk); len(record) > 0 {
		if w.records[side] = append(w.records[side], record); len(w.records[side]) < 4 {
			return true
		}
	} else if len(w.records[side]) == 0 {
		return false
	}
	i := random.IntN(len(w.records[side]))
	err := w.nodes[1-side].Receive(w.name(side), w.ends[1-side], w.records[side][i])
	if synctest.Wait(); err != nil || w.ends[1-side].dropped != nil {
		t.Fatalf("%s dropped %s: %v, %v", w.name(1-side), w.name(side), err, w.ends[1-side].dropped)
	}
	w.records[side] = slices.Delete(w.records[side], i, i+1)
	return true
}

func echoed(ctx context.Context, m *Mux, kind requestKind, r Request, data []byte) (got []byte, err error) {
	if kind == kindPush {
		return m.Push(ctx, r, func(_ context.Context, into io.Writer) ([]byte, error) {
			_, err := into.Write(data)
			return nil, err
		})
	} else if r.Message = data; kind == kindCall {
		return m.Call(ctx, r)
	}
	var into bytes.Buffer
	err = m.Pull(ctx, r, &into)
	return into.Bytes(), err
}

func TestCutsAndCancellingLeaveNothingOpenOrCounted(t *testing.T) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { runFaults(t, rand.New(rand.NewPCG(seed, 1))) })
		})
	}
}

func runFaults(t *testing.T, random *rand.Rand) {
	nodes, data := map[byte]*Mux{}, noise(128<<10)
	for _, name := range []byte("abcd") {
		nodes[name] = newMux(string(name))
		defer nodes[name].Close()
	}
	var wires []*wire
	for _, pair := range []string{"ab", "ac", "bd", "cd"} {
		wires = append(wires, &wire{nodes: [2]*Mux{nodes[pair[0]], nodes[pair[1]]}})
		wires[len(wires)-1].renew()
	}
	ways := [][]string{{"ab"}, {"abd"}, {"dca"}, {"abd", "acd"}, {"cabd"}, {"db", "dcab"}}
	var running, whole atomic.Int64
	for range 30 {
		way, kind, sent := ways[random.IntN(len(ways))], kindCall+requestKind(random.IntN(3)), data[:1<<random.IntN(18)]
		r := Request{Traffic: peering.Traffic{Class: peering.Bulk + peering.Class(random.IntN(4))}}
		for _, each := range way {
			r.Routes = append(r.Routes, along(each))
		}
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		running.Add(1)
		go func() {
			defer running.Add(-1)
			if got, err := echoed(ctx, nodes[way[0][0]], kind, r, sent); err == nil && bytes.Equal(got, sent) {
				whole.Add(1)
			} else if !errors.Is(err, peering.ErrUnreachable) && !errors.Is(err, context.Canceled) || !bytes.HasPrefix(sent, got) {
				t.Errorf("%v: %d bytes for %d, error %v", way, len(got), len(sent), err)
			}
		}()
		synctest.Wait()
		for range random.IntN(60) {
			wires[random.IntN(len(wires))].step(t, random.IntN(2), random)
		}
		switch random.IntN(6) {
		case 0:
			wires[random.IntN(len(wires))].renew()
		case 1:
			cancel()
		}
	}
	for range 2 {
		for busy := true; busy; {
			synctest.Wait()
			busy = false
			for i := range 2 * len(wires) {
				busy = wires[i/2].step(t, i%2, random) || busy
			}
		}
		time.Sleep(2 * time.Minute)
	}
	if running.Load() > 0 || whole.Load() == 0 {
		t.Errorf("%d exchanges hang, and %d were whole", running.Load(), whole.Load())
	}
	for _, m := range nodes {
		wantNothingKept(t, m)
	}
}
