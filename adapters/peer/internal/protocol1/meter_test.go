package protocol1

import (
	"context"
	"errors"
	"io"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

func TestMeasuredIsTheLinksAlone(t *testing.T) {
	data := noise(3 << 20)
	slowly := func(into io.Writer) writerFunc {
		return func(p []byte) (int, error) { time.Sleep(time.Second); return into.Write(p) }
	}
	for name, traffic := range map[string]func(*world){
		"push": func(w *world) { mustPush(w, w.a, data) },
		"pushes side by side": func(w *world) {
			var streams sync.WaitGroup
			for range 4 {
				streams.Go(func() { mustPush(w, w.a, data[:1<<20]) })
			}
			streams.Wait()
		},
		"slow producer": func(w *world) {
			_, _ = w.a.Push(w.Context(), "b", "put", nil, func(_ context.Context, into io.Writer) ([]byte, error) {
				return nil, writeAll(slowly(into), data)
			})
		},
		"slow consumer": func(w *world) {
			w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
				_, err := io.Copy(slowly(io.Discard), stream)
				return nil, err
			}
			_, _ = w.a.Push(w.Context(), "b", "put", nil, sending(data))
		},
		"pull": func(w *world) {
			w.service.supply = func(_ context.Context, into io.Writer) error { return writeAll(slowly(into), data) }
			_ = w.a.Pull(w.Context(), "b", "get", nil, io.Discard)
		},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.rate = 10e6
				traffic(w)
				got := w.a.Measured()["b"]
				if (got.Latency-w.latency).Abs() > time.Millisecond || math.Abs(got.Bandwidth/80e6-1) > 0.05 {
					w.Errorf("measured %+v", got)
				}
			})
		})
	}
}

func TestLatencyLeavesOutThePeersWork(t *testing.T) {
	inWorld(t, func(w *world) {
		w.service.answer = func(context.Context, []byte) ([]byte, error) { time.Sleep(time.Minute); return nil, nil }
		_, _ = w.a.Call(w.Context(), "b", "op", nil)
		if got := w.a.Measured(); len(got) != 1 || got["b"] != (Measurement{Latency: w.latency}) {
			w.Errorf("measured %+v", got)
		}
	})
}

func TestCompressionFollowsTheLinkAndTheData(t *testing.T) {
	const size = 4 << 20
	for name, test := range map[string]struct {
		rate        float64
		data        []byte
		least, most float64
	}{
		"JSON on a slow link":   {10e6, readings(size), 0.1, 0.35},
		"noise on a slow link":  {10e6, noise(size), 1, 1.001},
		"JSON after some noise": {10e6, append(noise(size/4), readings(3*size/4)...), 0.25, 0.65},
		"JSON on a fast link":   {2e9, readings(size), 1, 1.001},
	} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.rate = test.rate
				var sent atomic.Int64
				w.a.config.Moved = func(_ string, bytes, _ int64) { sent.Add(bytes) }
				mustPush(w, w.a, test.data)
				first, before := sent.Swap(0), len(w.toB.String())
				mustPush(w, w.a, test.data)
				if share := float64(sent.Load()) / size; share < test.least || share > test.most || float64(first)/size > test.most {
					w.Errorf("sent %.3f of the size, and %.3f the first time", share, float64(first)/size)
				}
				if carried := len(w.toB.String()) - before; int64(carried) != sent.Load() {
					w.Errorf("Moved counted %d bytes, the link %d", sent.Load(), carried)
				}
			})
		})
	}
}

func TestExpansionIsBounded(t *testing.T) {
	c := newCodec()
	for size, want := range map[int]error{maxData: nil, maxData + 1: errProtocol, 16 << 20: errProtocol} {
		f, err := c.expand(frame{body: c.encoder().EncodeAll(make([]byte, size), nil)})
		if !errors.Is(err, want) || err == nil && len(f.body) != size {
			t.Errorf("%d bytes: got %d, error %v", size, len(f.body), err)
		}
	}
}
