package protocol1

import (
	"context"
	"encoding/binary"
	"slices"
	"sync"
	"time"
)

const (
	// minWindow, with the chunks that a receiver has yet to store, is under a tenth of 40 MB.
	minWindow = 2 << 20
	// receiptEvery is how much data a receiver takes before it says so.
	receiptEvery = maxData / 2
	// minSpan is the least time that shows a receiver's pace, and not just one burst.
	minSpan = 10 * time.Millisecond
	// receiptSize is the bytes of data taken so far, and the round trip if its sender knows it.
	receiptSize = 16
)

// window bounds the data that a connection has sent and its receiver has not
// taken, all of which a cut loses. Left to itself, TCP fills its buffers with many
// megabytes for a receiver that is slower than the link. The bound is twice what
// the receiver takes in a round trip, so a long link stays full.
type window struct {
	// opened wakes the one writer.
	opened chan struct{}

	mu sync.Mutex
	// limit is zero until a receipt shows that the peer sends them.
	limit, sent, taken int64
	roundTrip          time.Duration
	// recent are the receipts of the last round trip or minSpan.
	recent []receipt
}

type receipt struct {
	at    time.Time
	taken int64
}

// admit waits until more data may be sent, and counts it.
func (w *window) admit(ctx context.Context, size int) error {
	for {
		w.mu.Lock()
		open := w.limit == 0 || w.sent-w.taken+int64(size) <= w.limit
		if open {
			w.sent += int64(size)
		}
		w.mu.Unlock()
		if open {
			return nil
		}
		select {
		case <-w.opened:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// update takes in a receipt, a round trip, or both. Zero is no news of either.
func (w *window) update(taken int64, roundTrip time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.limit == 0 {
		w.limit = max(maxUnaccepted, w.sent)
	}
	if roundTrip > 0 {
		w.roundTrip = roundTrip
	}
	more := max(taken-w.taken, 0)
	if w.taken += more; more > 0 {
		w.recent = append(w.recent, receipt{time.Now(), taken})
	}
	needed := max(minWindow, 2*w.takenPerRoundTrip())
	if w.roundTrip == 0 || w.roundTrip > minSpan {
		// On a long link, a window that closed at each pause would take round trips to open again.
		needed = max(needed, w.limit-more/2)
	}
	w.limit = needed
	signal(w.opened)
}

func (w *window) takenPerRoundTrip() int64 {
	now := time.Now()
	w.recent = slices.DeleteFunc(w.recent, func(r receipt) bool { return now.Sub(r.at) > max(w.roundTrip, minSpan) })
	if len(w.recent) == 0 {
		return 0
	}
	// Receipts that fill only part of a round trip show a pace that the window holds back.
	span := max(now.Sub(w.recent[0].at), w.roundTrip/4, minSpan)
	return int64(float64(w.taken-w.recent[0].taken) * float64(w.roundTrip) / float64(span))
}

func signal(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

// took counts data that the reader has passed on, and sends a receipt when one is due.
func (w *wire) took(size int) {
	taken := w.taken.Add(int64(size))
	if taken/receiptEvery != (taken-int64(size))/receiptEvery && w.wantsReceipts.Load() {
		signal(w.receipts)
	}
}

// sendReceipt leaves a failure for the reader to find, after the data that has arrived.
func (w *wire) sendReceipt(roundTrip time.Duration) {
	body := binary.BigEndian.AppendUint64(make([]byte, 0, receiptSize), uint64(w.taken.Load()))
	_ = w.send(kindReceipt, binary.BigEndian.AppendUint64(body, uint64(roundTrip)))
}

func (w *wire) readReceipt(body []byte) error {
	if len(body) != receiptSize {
		return errProtocol
	}
	w.wantsReceipts.Store(true)
	w.window.update(int64(binary.BigEndian.Uint64(body)), time.Duration(binary.BigEndian.Uint64(body[8:])))
	return nil
}

// streamed returns the bytes of data that have gone either way.
func (w *wire) streamed() int64 {
	w.window.mu.Lock()
	defer w.window.mu.Unlock()
	return w.window.sent + w.taken.Load()
}
