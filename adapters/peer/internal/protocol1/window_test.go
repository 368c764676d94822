package protocol1

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// inBothDirections runs a test for a Push and for a Pull. move streams data into a writer at the other end.
func inBothDirections(t *testing.T, test func(w *world, move func(data []byte, into io.Writer))) {
	t.Run("push", func(t *testing.T) {
		inWorld(t, func(w *world) {
			w.unrecorded = true
			test(w, func(data []byte, into io.Writer) {
				w.service.receive = func(_ context.Context, stream peering.Stream) ([]byte, error) {
					_, err := io.Copy(into, stream)
					return nil, err
				}
				if _, err := w.a.Push(w.Context(), "b", "put", nil, sending(data)); err != nil {
					w.Error(err)
				}
			})
		})
	})
	t.Run("pull", func(t *testing.T) {
		inWorld(t, func(w *world) {
			w.unrecorded = true
			test(w, func(data []byte, into io.Writer) {
				w.service.supply = func(_ context.Context, into io.Writer) error { return writeAll(into, data) }
				if err := w.a.Pull(w.Context(), "b", "get", nil, into); err != nil {
					w.Error(err)
				}
			})
		})
	})
}

func TestLittleIsSentAheadOfASlowReceiver(t *testing.T) {
	const size, linkRate, receiverRate = 16 << 20, 50e6, 5e6
	for _, latency := range []time.Duration{time.Millisecond, 20 * time.Millisecond} {
		t.Run(latency.String(), func(t *testing.T) {
			inBothDirections(t, func(w *world, move func([]byte, io.Writer)) {
				w.rate, w.latency = linkRate, latency
				var sent atomic.Int64
				count := func(_ string, bytes, _ int64) { sent.Add(bytes) }
				w.a.config.Moved, w.b.config.Moved = count, count
				var taken, ahead int64
				move(noise(size), writerFunc(func(p []byte) (int, error) {
					time.Sleep(time.Duration(float64(len(p)) / receiverRate * 1e9))
					// Until the receiver's pace is known, a long link gets the benefit of the doubt.
					if taken += int64(len(p)); taken > size/4 {
						ahead = max(ahead, sent.Load()-taken)
					}
					return len(p), nil
				}))
				if ahead > minWindow+2*maxData {
					w.Errorf("%d bytes were sent ahead of the receiver", ahead)
				}
			})
		})
	}
}

func TestALongFastLinkStaysFull(t *testing.T) {
	const size = 24 << 20
	data := noise(size)
	for _, link := range []struct {
		rate    float64
		latency time.Duration
	}{{37.5e6, 50 * time.Millisecond}, {125e6, 15 * time.Millisecond}, {125e6, 50 * time.Millisecond}, {12.5e6, 300 * time.Millisecond}, {625e6, time.Millisecond}} {
		t.Run(fmt.Sprintf("%.0fMbps,%v", link.rate*8/1e6, link.latency), func(t *testing.T) {
			inBothDirections(t, func(w *world, move func([]byte, io.Writer)) {
				w.rate, w.latency = link.rate, link.latency
				took := timed(func() { move(data, io.Discard) })
				// A Push sends no more than maxUnaccepted in its first round trip.
				wireTime := func(bytes float64) time.Duration { return time.Duration(bytes / link.rate * 1e9) }
				least := wireTime(size) + 2*link.latency + max(0, 2*link.latency-wireTime(maxUnaccepted))
				if w.Logf("%.3f times the least time", float64(took)/float64(least)); took > least*103/100 {
					w.Errorf("took %v, want about %v", took, least)
				}
			})
		})
	}
}

func TestAStreamIsNotHeldToTheRoundTripOfAnEarlierRoute(t *testing.T) {
	const size, rate, latency = 16 << 20, 37.5e6, 50 * time.Millisecond
	inBothDirections(t, func(w *world, move func([]byte, io.Writer)) {
		w.rate, w.latency = rate, latency
		w.a.remote("b").streamTrips.add(time.Millisecond)
		took := timed(func() { move(noise(size), io.Discard) })
		if least := time.Duration(size*int64(time.Second)/rate) + 2*latency; took > least*103/100 {
			w.Errorf("took %v, want about %v", took, least)
		}
	})
}

func TestOneLateAnswerDoesNotPassForALongLink(t *testing.T) {
	const size, receiverRate = 24 << 20, 100e6
	inBothDirections(t, func(w *world, move func([]byte, io.Writer)) {
		w.rate, w.latency = 5*receiverRate, time.Millisecond
		var sent atomic.Int64
		count := func(_ string, bytes, _ int64) { sent.Add(bytes) }
		w.a.config.Moved, w.b.config.Moved = count, count
		w.silent.Store(true)
		time.AfterFunc(50*time.Millisecond, func() { w.silent.Store(false) })
		var taken int64
		move(noise(size), writerFunc(func(p []byte) (int, error) {
			time.Sleep(time.Duration(float64(len(p)) / receiverRate * 1e9))
			if taken += int64(len(p)); taken == size/2 && sent.Load()-taken > minWindow+2*maxData {
				w.Errorf("%d bytes were sent ahead of the receiver", sent.Load()-taken)
			}
			return len(p), nil
		}))
	})
}

func TestAPeerThatKnowsNoReceiptsIsNeitherSentAnyNorWaitedFor(t *testing.T) {
	inBothDirections(t, func(w *world, move func([]byte, io.Writer)) {
		w.unrecorded = false
		w.tamper = func(piece []byte) {
			if at := bytes.Index(piece, []byte(headerReceipts)); at >= 0 {
				piece[at] = 'X'
			}
		}
		move(noise(2*maxUnaccepted), io.Discard)
		header := make([]byte, headerSize)
		if putHeader(header, kindReceipt, receiptSize); bytes.Contains([]byte(w.toA.String()+w.toB.String()), header) {
			w.Error("a receipt was sent")
		}
	})
}
