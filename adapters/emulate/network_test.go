package emulate

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"databelt.dev/databelt/placement"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const ms = time.Millisecond

// rig is node a's network on a virtual clock, with in-memory sockets.
type rig struct {
	*testing.T
	network  *Network
	snapshot atomic.Pointer[placement.Snapshot]
	far      net.Conn
}

func onRig(t *testing.T, links []placement.Link, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t}
		r.relink(links...)
		r.network = New("a", r.snapshot.Load, nil)
		defer r.network.Close()
		r.network.Connect = func(context.Context, string, string) (socket net.Conn, _ error) {
			socket, r.far = net.Pipe()
			return socket, nil
		}
		test(r)
	})
}

func (r *rig) relink(links ...placement.Link) {
	snapshot, err := placement.Identify(placement.Topology{Nodes: []placement.Node{{Name: "a"}, {Name: "b"}, {Name: "c"}}, Links: links}, time.Now())
	if err != nil {
		r.Fatal(err)
	}
	r.snapshot.Store(snapshot)
}

func (r *rig) connect(bulk bool) (dialled, accepted net.Conn) {
	dialled, err := r.network.Dial(r.Context(), "c", bulk, "tcp", "")
	if err != nil {
		r.Fatal(err)
	}
	return dialled, r.far
}

// transfer writes, closes at once, and times the arrival.
func (r *rig) transfer(from, to net.Conn, size int) time.Duration {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	began := time.Now()
	var writing sync.WaitGroup
	defer writing.Wait()
	writing.Go(func() {
		_, _ = from.Write(data)
		_ = from.Close()
	})
	if got, err := io.ReadAll(to); err != nil || !bytes.Equal(got, data) {
		r.Errorf("%d of %d bytes arrived, error %v", len(got), size, err)
	}
	return time.Since(began)
}

func (r *rig) out(bulk bool, size int) time.Duration {
	dialled, accepted := r.connect(bulk)
	return r.transfer(dialled, accepted, size)
}

func (r *rig) back(bulk bool, size int) time.Duration {
	dialled, accepted := r.connect(bulk)
	return r.transfer(accepted, dialled, size)
}

func TestBothDirectionsAreShapedAndCounted(t *testing.T) {
	onRig(t, []placement.Link{hopOf("a", "b", 45*ms, 32), hopOf("b", "c", 5*ms, 80)}, func(r *rig) {
		near(r.T, "the way out", r.out(true, 4e6), 1050*ms, 0.001)
		near(r.T, "the way back", r.back(true, 2e6), 550*ms, 0.001)
		usage := r.network.medium.Usage()
		for i, want := range []LinkUsage{
			{From: "a", To: "b", Bytes: 4e6, Busy: 1000 * ms}, {From: "b", To: "a", Bytes: 2e6, Busy: 500 * ms},
			{From: "b", To: "c", Bytes: 4e6, Busy: 400 * ms}, {From: "c", To: "b", Bytes: 2e6, Busy: 200 * ms},
		} {
			if got := usage[i]; got.From != want.From || got.To != want.To || got.Bytes != want.Bytes || got.Busy.Round(ms) != want.Busy {
				r.Errorf("got %+v, want %+v", got, want)
			}
		}
		if r.network.medium.Reset(); len(r.network.medium.Usage()) != 0 {
			r.Error("usage outlived Reset")
		}
	})
}

func TestRoutes(t *testing.T) {
	oneWay := func(l placement.Link) placement.Link { l.OneWay = true; return l }
	detour := []placement.Link{hopOf("a", "c", 10*ms, 8), hopOf("a", "b", 20*ms, 80), hopOf("b", "c", 20*ms, 80)}
	for name, test := range map[string]struct {
		links     []placement.Link
		bulk      bool
		out, back time.Duration
	}{
		"calls take the short way": {detour, false, 110 * ms, 110 * ms},
		"streams take the wide":    {detour, true, 50 * ms, 50 * ms},
		"one way":                  {[]placement.Link{oneWay(hopOf("a", "c", 10*ms, 8))}, true, 110 * ms, 10 * ms},
		"a link each way":          {[]placement.Link{oneWay(hopOf("a", "c", 10*ms, 8)), oneWay(hopOf("c", "a", 20*ms, 80))}, true, 110 * ms, 30 * ms},
		"no links at all":          {nil, true, 0, 0},
	} {
		t.Run(name, func(t *testing.T) {
			onRig(t, test.links, func(r *rig) {
				near(r.T, "the way out", r.out(test.bulk, 100e3), test.out, 0.001)
				near(r.T, "the way back", r.back(test.bulk, 100e3), test.back, 0.001)
			})
		})
	}
}

func TestMessageIsNotStuckBehindTransfers(t *testing.T) {
	onRig(t, []placement.Link{hopOf("a", "c", 5*ms, 80)}, func(r *rig) {
		var transfers sync.WaitGroup
		defer transfers.Wait()
		for range 20 {
			dialled, accepted := r.connect(true)
			transfers.Go(func() { near(r.T, "a transfer", r.transfer(dialled, accepted, 1e6), 2*time.Second, 0.05) })
		}
		time.Sleep(time.Second)
		near(r.T, "a message", r.out(false, 10e3), 6*ms, 0.001)
	})
}

func TestConnectionsFollowTheSnapshot(t *testing.T) {
	onRig(t, []placement.Link{hopOf("a", "c", 5*ms, 8)}, func(r *rig) {
		time.AfterFunc(999*ms, func() { r.relink(hopOf("a", "c", 5*ms, 80)) })
		near(r.T, "a transfer whose link widens", r.out(true, 11e6), 2005*ms, 0.01)

		dialled, accepted := r.connect(false)
		r.relink(hopOf("a", "b", 5*ms, 80))
		_, readErr := dialled.Read(make([]byte, 1))
		_, writeErr := dialled.Write([]byte("x"))
		_, dialErr := r.network.Dial(r.Context(), "c", false, "tcp", "")
		for _, err := range []error{readErr, writeErr, dialErr} {
			if err == nil || !strings.Contains(err.Error(), "no emulated link leads from a to c") {
				r.Errorf("with no route: %v", err)
			}
		}
		if _, err := accepted.Read(make([]byte, 1)); err == nil {
			r.Error("the far end is still open")
		}
	})
}

func TestDeadlinesAndClose(t *testing.T) {
	onRig(t, []placement.Link{hopOf("a", "c", 50*ms, 1)}, func(r *rig) {
		dialled, accepted := r.connect(true)
		began, buffer := time.Now(), make([]byte, 1e6)
		time.AfterFunc(10*ms, func() { _ = dialled.SetDeadline(began.Add(20 * ms)) })
		_, _ = accepted.Write([]byte("x"))
		var timeout net.Error
		if _, err := dialled.Read(buffer); !errors.As(err, &timeout) || !timeout.Timeout() || time.Since(began) != 20*ms {
			r.Errorf("read: %v after %v", err, time.Since(began))
		}
		_ = dialled.SetDeadline(began.Add(time.Second))
		if n, err := dialled.Read(buffer); n != 1 || err != nil {
			r.Errorf("read after a new deadline: %d bytes, %v", n, err)
		}
		written, err := dialled.Write(buffer)
		if !errors.Is(err, os.ErrDeadlineExceeded) || written == 0 || written > 100e3 {
			r.Errorf("write that no one reads: %d bytes, %v", written, err)
		}

		_ = dialled.SetDeadline(time.Time{})
		time.AfterFunc(ms, func() { _ = dialled.Close() })
		_, readErr := dialled.Read(buffer)
		_, writeErr := dialled.Write(buffer)
		for _, err := range []error{readErr, writeErr, dialled.Close(), dialled.SetDeadline(began)} {
			if !errors.Is(err, net.ErrClosed) {
				r.Errorf("after Close: %v", err)
			}
		}
		if got, err := io.ReadAll(accepted); len(got) != written || err != nil {
			r.Errorf("%d of %d bytes arrived, error %v", len(got), written, err)
		}
	})
}

func TestClosedConnectionDoesNotWaitForEver(t *testing.T) {
	onRig(t, []placement.Link{hopOf("a", "c", ms, 80)}, func(r *rig) {
		dialled, _ := r.connect(true)
		_, _ = dialled.Write([]byte("never read"))
		_ = dialled.Close()
		time.Sleep(linger + time.Second)
		r.network.mu.Lock()
		defer r.network.mu.Unlock()
		if len(r.network.conns) != 0 {
			r.Error("the connection is still held")
		}
	})
}

func TestTransfersTakeTheElectedRoute(t *testing.T) {
	narrow := hopOf("a", "c", 5*ms, 8)
	wide := []placement.Link{hopOf("a", "b", 150*ms, 800), hopOf("b", "c", 150*ms, 800)}
	onRig(t, append(wide, narrow), func(r *rig) {
		dialled, accepted := r.connect(true)
		small := r.network.Carrying("c", 1e5)
		near(r.T, "a small state on the short link", r.transfer(dialled, accepted, 1e5), 105*ms, 0.01)
		large := r.network.Carrying("c", 1e6)
		near(r.T, "a large one on the wide links", r.out(true, 1e6), 310*ms, 0.01)
		large()

		narrow.Closes = time.Now().Add(time.Second)
		r.relink(append(wide, narrow)...)
		near(r.T, "a small one when the short link is about to close", r.out(true, 1e5), 301*ms, 0.01)
		small()
	})
}
