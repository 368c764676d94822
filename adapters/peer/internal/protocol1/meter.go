package protocol1

import (
	"bufio"
	"io"
	"slices"
	"sync"
	"time"
)

// Measurement is what the traffic with a peer has shown of the way to it.
type Measurement struct {
	// Latency is one way.
	Latency time.Duration
	// Bandwidth is in bits per second, and 0 until enough has been streamed. It
	// is the rate toward the peer or, if only that is known, the rate from it.
	Bandwidth float64
}

// Measured returns a measurement for each peer in the topology that this node
// has timed an exchange with.
func (t *Transport) Measured() map[string]Measurement {
	all := map[string]Measurement{}
	for _, r := range t.known() {
		if _, listed := t.address(r.name); listed {
			if m, ok := r.meter.measurement(); ok {
				all[r.name] = m
			}
		}
	}
	return all
}

const (
	// A round trip with more bytes than this says more of the rate than of the latency.
	maxTimedBytes = 4 << 10
	minTimedFrame = 32 << 10
	minRateSample = 128 << 10
)

// meter measures the link to one peer. Rates are in bytes per second.
//
// The receiver measures the rate and reports it to the sender, whose own view
// is blurred by socket buffers. Its clock runs only while some frame is partly
// there: a frame is written whole, so that time is the link's and never the
// producer's, and streams that run side by side add up.
type meter struct {
	mu         sync.Mutex
	roundTrips []time.Duration

	arriving int
	since    time.Time
	// bytes and elapsed make up the sample in progress.
	bytes, elapsed float64
	// pastBytes and pastElapsed are the earlier samples, fading.
	pastBytes, pastElapsed float64

	outgoing   float64
	reportedAt time.Time
}

func (m *meter) roundTrip(took time.Duration) {
	const window = 16
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.roundTrips) == window {
		m.roundTrips = slices.Delete(m.roundTrips, 0, 1)
	}
	m.roundTrips = append(m.roundTrips, max(took, 0))
}

// flow accounts for bytes that arrived, and for a change in the number of
// frames that are partly there.
func (m *meter) flow(bytes, frames int, extra time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if m.arriving > 0 {
		extra = now.Sub(m.since)
	}
	m.since = now
	m.arriving += frames
	m.bytes += float64(bytes)
	m.elapsed += extra.Seconds()
	if m.bytes >= minRateSample {
		const fade = 0.875
		m.pastBytes, m.pastElapsed = m.pastBytes*fade+m.bytes, m.pastElapsed*fade+m.elapsed
		m.bytes, m.elapsed = 0, 0
	}
}

func (m *meter) incomingRate() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pastElapsed < 1e-9 {
		return 0
	}
	return uint64(m.pastBytes / m.pastElapsed)
}

func (m *meter) reported(rate uint64) {
	if rate == 0 {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if float64(rate) != m.outgoing {
		m.outgoing, m.reportedAt = float64(rate), time.Now()
	}
}

// outgoingRate returns 0 if the rate is unknown.
func (m *meter) outgoingRate() (rate float64, age time.Duration) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.outgoing, time.Since(m.reportedAt)
}

func (m *meter) measurement() (Measurement, bool) {
	rate, _ := m.outgoingRate()
	if rate == 0 {
		rate = float64(m.incomingRate())
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.roundTrips) == 0 {
		return Measurement{}, false
	}
	// Queues and busy processors only ever add to a round trip.
	return Measurement{Latency: slices.Min(m.roundTrips) / 2, Bandwidth: 8 * rate}, true
}

// gauge feeds a meter from one connection.
type gauge struct {
	meter *meter
	// behind is set while frames may be waiting in the socket, where they would
	// seem to arrive in no time.
	behind bool
	// inTrain is set while each timed frame is there before the last is read.
	inTrain  bool
	timed    bool
	lastNews time.Time
}

const noticeable = time.Millisecond

func (g *gauge) heldUp(took time.Duration) { g.behind = g.behind || took > noticeable }

// awaited is told how long a frame's header took to come.
func (g *gauge) awaited(took time.Duration) { g.inTrain = g.inTrain && took < noticeable/10 }

// news reports whether the sender should be told the rate now.
func (g *gauge) news() bool {
	const interval = 250 * time.Millisecond
	if !g.timed || time.Since(g.lastNews) < interval || g.meter.incomingRate() == 0 {
		return false
	}
	g.timed, g.lastNews = false, time.Now()
	return true
}

// fill reads a whole frame, and times it if it can.
func (g *gauge) fill(buffer []byte, in *bufio.Reader) error {
	inTrain := g.inTrain
	g.inTrain = false
	if len(buffer) < minTimedFrame {
		_, err := io.ReadFull(in, buffer)
		return err
	}
	began := time.Now()
	if g.behind {
		_, err := io.ReadFull(in, buffer)
		g.behind = time.Since(began) <= noticeable
		return err
	}
	g.timed, g.inTrain = true, true
	filled, err := io.ReadAtLeast(in, buffer, in.Buffered()+1)
	if err != nil {
		return err
	}
	// What came along with the header took an unknown time, unless it came while
	// the last frame was being timed. A long frame that came at once shows a fast link.
	if inTrain || filled == len(buffer) && filled >= minRateSample {
		g.meter.flow(filled, 0, time.Since(began))
	}
	if filled == len(buffer) {
		return nil
	}
	g.meter.flow(0, +1, 0)
	defer g.meter.flow(0, -1, 0)
	for filled < len(buffer) {
		n, err := io.ReadAtLeast(in, buffer[filled:], 1)
		if err != nil {
			return err
		}
		filled += n
		g.meter.flow(n, 0, 0)
	}
	return nil
}
