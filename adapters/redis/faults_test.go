package redis

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/state"
)

// everyCall makes each call once. All succeed on a store that holds the sample.
func everyCall(t *testing.T, store queue.Backend) map[string]error {
	ctx, states, lanes, errs := t.Context(), store.States(), store.Queue(), map[string]error{}
	_, errs["Check"] = store.Check(ctx)
	errs["Commit"] = lanes.Commit(ctx, storetest.Appends("l", 1, nil), false)
	_, errs["Read of a lane"] = lanes.Read(ctx, "default/resize", 0, 1)
	_, errs["Lanes"] = lanes.Lanes(ctx)
	_, _, errs["Get"] = lanes.Get(ctx, "names", "a")
	_, errs["Scan"] = lanes.Scan(ctx, "names", "", "", 1)
	errs["Put"] = states.Put(ctx, "new", 0, nil)
	errs["Seal"] = states.Seal(ctx, storetest.Describe("new", nil))
	_, errs["Stat"] = states.Stat(ctx, "sealed")
	errs["Read"] = states.Read(ctx, "sealed", 0, 1, io.Discard)
	errs["Delete"] = states.Delete(ctx, "new")
	errs["Walk"] = states.Walk(ctx, func(state.Info) error { return nil })
	return errs
}

// wantOutOfReach wants errors that no caller could take for a verdict on a state.
func wantOutOfReach(t *testing.T, store queue.Backend, text string) {
	t.Helper()
	for call, err := range everyCall(t, store) {
		verdict := errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt) || errors.Is(err, state.ErrFull)
		if err == nil || verdict || !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "hunter2") {
			t.Fatalf("%s gave %v, want %q", call, err, text)
		}
	}
}

func TestServerComesAndGoes(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	server := redistest.Start(t)
	defer server.Kill()
	server.Stop()
	store := openNode(t, server.URL(), "a")
	for range poolSize { // Enough for go-redis to give up dialling.
		wantOutOfReach(t, store, server.Addr())
	}
	server.Restart()
	first := storetest.Check(t, store)
	storetest.WriteSample(t, store)

	server.Kill()
	wantOutOfReach(t, store, "refused")
	server.Restart()
	second := storetest.Check(t, store)
	if second.Identity != first.Identity || second.Run == first.Run || storetest.Check(t, store) != second {
		t.Errorf("a restart took health from %+v to %+v", first, second)
	}
	storetest.CheckSample(t, store)

	server.RestartEmpty()
	ops := storetest.Appends("l", 1, nil)
	must(t, store.Queue().Commit(t.Context(), ops, false))
	if third := storetest.Check(t, store); third.Identity == first.Identity || third.Run == second.Run || ops[0].Seq != 5 {
		t.Errorf("an empty restart took health from %+v to %+v, and Seq to %d", second, third, ops[0].Seq)
	}
	storetest.WantLanes(t, store.Queue(), map[string]int{"l": 1})
	must(t, store.Close())
}

func TestReplicaIsRefused(t *testing.T) {
	master, replica := redistest.Start(t), redistest.Start(t)
	store := openNode(t, replica.URL(), "a")
	storetest.Check(t, store)
	host, port, _ := net.SplitHostPort(master.Addr())
	master.Stop()
	replica.Do("replicaof", host, port)
	_, err := store.Check(t.Context())
	storetest.WantMessage(t, err, "is a replica")
}

// relay forwards connections to a server, and returns its own address. It shows
// pass what goes each way, and cuts the connection if that returns false.
func relay(t *testing.T, server string, pass func(toServer bool, data []byte) bool) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	var running sync.WaitGroup
	forward := func(from, to net.Conn, toServer bool) {
		defer func() { _, _ = from.Close(), to.Close() }()
		for buffer := make([]byte, 16<<10); ; {
			n, err := from.Read(buffer)
			if err != nil || !pass(toServer, buffer[:n]) {
				return
			}
			if _, err := to.Write(buffer[:n]); err != nil {
				return
			}
		}
	}
	running.Go(func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			if far, err := net.Dial("tcp", server); err == nil {
				running.Go(func() { forward(near, far, true) })
				running.Go(func() { forward(far, near, false) })
			}
		}
	})
	t.Cleanup(func() {
		must(t, listener.Close())
		running.Wait()
	})
	return listener.Addr().String()
}

// answerCutter cuts off the answer to each request that says "unanswered", and counts them.
type answerCutter struct {
	waiting  atomic.Bool
	requests atomic.Int32
}

func (c *answerCutter) pass(toServer bool, data []byte) bool {
	if toServer && bytes.Contains(data, []byte("unanswered")) {
		c.requests.Add(1)
		c.waiting.Store(true)
	}
	return toServer || !c.waiting.Swap(false)
}

func (c *answerCutter) wantCommitSentOnce(t *testing.T, store queue.Store) {
	must(t, store.Commit(t.Context(), storetest.Appends("l", 1, nil), false))
	err := store.Commit(t.Context(), storetest.Appends("l", 1, []byte("unanswered")), false)
	if err == nil || c.requests.Load() != 1 {
		t.Errorf("a commit without an answer was sent %d times, and gave %v", c.requests.Load(), err)
	}
	storetest.WantLanes(t, store, map[string]int{"l": 2})
}

func TestCommitIsNeverSentTwice(t *testing.T) {
	var cutter answerCutter
	address := relay(t, redistest.Start(t).Addr(), cutter.pass)
	cutter.wantCommitSentOnce(t, openNode(t, "redis://"+address, "a").Queue())
}

func TestLateCommitUndoesNothing(t *testing.T) {
	server := redistest.Start(t)
	overtaken := make(chan struct{})
	address := relay(t, server.Addr(), func(toServer bool, data []byte) bool {
		if toServer && bytes.Contains(data, []byte("stale")) {
			<-overtaken
		}
		return true
	})
	store := openNode(t, "redis://"+address+"?timeout=500ms", "a").Queue()
	put := func(value string) error {
		return store.Commit(t.Context(), []queue.Op{{Verb: queue.Put, In: "t", Key: "k", Value: []byte(value)}}, false)
	}
	testenv.Eventually(t, func() error { return put("first") })
	storetest.WantError(t, put("stale"), os.ErrDeadlineExceeded)
	testenv.Eventually(t, func() error { return put("last") })
	observer := server.Client()
	must(t, observer.ConfigResetStat(t.Context()).Err())
	close(overtaken)
	testenv.Eventually(t, func() error {
		if stats := observer.Info(t.Context(), "errorstats").Val(); !strings.Contains(stats, "errorstat_ERR") {
			return errors.New("the late commit has not been refused")
		}
		return nil
	})
	if value := server.Do("hget", nodeSpace("a").table("t"), "k"); value != "last" {
		t.Errorf("the row is %q", value)
	}
}

func TestSilentServerTimesOut(t *testing.T) {
	address := relay(t, redistest.Start(t).Addr(), func(bool, []byte) bool {
		<-t.Context().Done()
		return false
	})
	for call, err := range everyCall(t, openNode(t, "redis://"+address+"?timeout=30ms", "a")) {
		if timeout, ok := errors.AsType[net.Error](err); !errors.Is(err, os.ErrDeadlineExceeded) && (!ok || !timeout.Timeout()) {
			t.Errorf("%s gave %v", call, err)
		}
	}
}

// The chunk takes at least 32 ticks, which is well over the time-out.
func TestSlowLinkIsNoFailure(t *testing.T) {
	t.Parallel()
	server, data := redistest.Start(t), storetest.Payload(state.ChunkSize)
	storetest.Write(t, openNode(t, server.URL(), "a").States(), "s", data)
	pace := time.NewTicker(150 * time.Millisecond)
	t.Cleanup(pace.Stop)
	address := relay(t, server.Addr(), func(bool, []byte) bool { <-pace.C; return true })
	storetest.WantState(t, openNode(t, "redis://"+address+"?timeout=3s", "a").States(), "s", data)
}

func TestStalledPayloadsHoldUpNoCommit(t *testing.T) {
	var stalled atomic.Int32
	release := make(chan struct{})
	address := relay(t, redistest.Start(t).Addr(), func(_ bool, data []byte) bool {
		if bytes.Contains(data, []byte("bulky")) {
			stalled.Add(1)
			<-release
		}
		return true
	})
	store := openNode(t, "redis://"+address+patient, "a")
	var writers sync.WaitGroup
	defer writers.Wait()
	defer close(release)
	for range 2 * poolSize {
		writers.Go(func() { _ = store.States().Put(t.Context(), "s", 0, []byte("bulky")) })
	}
	testenv.Eventually(t, func() error {
		if stalled.Load() < poolSize {
			return errors.New("the pool is not used up")
		}
		return nil
	})
	must(t, store.Queue().Commit(t.Context(), storetest.Appends("l", 1, nil), false))
	storetest.Check(t, store)
}
