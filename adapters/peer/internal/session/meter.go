package session

import (
	"cmp"
	"math"
	"slices"
	"time"

	"databelt.dev/databelt/internal/peering"
)

const (
	// The frames of one record take about 2 ms of a link, so that a higher class never
	// waits long. On slow links they take more, and fill whole packets, to keep the overhead low.
	packet, perRecord = 1448, 64
	maxFrames         = 62 << 10

	firstWindow, leastWindow, mostInFlight = 32 << 10, 4 * packet, 64 << 20
	// slack is how long a queue may be on a link with no distance.
	slack = 25 * time.Millisecond

	shortestRound = 100 * time.Millisecond
	mostWanted    = 24
)

// Figures describe one direction of a link. Rates are in bytes a second, and 0 if unknown.
type Figures struct {
	// Measured is the rate that the link has kept up while it was full.
	Measured float64
	// Rate is the best guess: the measured rate, else the declared one.
	Rate float64
	// Pace is the rate that the window allows for. It is never 0, and rises while the link has room.
	Pace      float64
	RoundTrip time.Duration
}

// Differ reports whether the figures are far enough apart to change a choice of route.
func (f Figures) Differ(other Figures) bool {
	apart := func(a, b, ratio float64) bool { return max(a, b) > ratio*min(a, b) }
	return apart(f.Rate, other.Rate, 1.25) || apart(f.Pace, other.Pace, 2) ||
		apart((f.RoundTrip+slack).Seconds(), (other.RoundTrip+slack).Seconds(), 1.25)
}

// flight is a record that has yet to be acknowledged.
type flight struct {
	size int
	at   time.Time
	// alone is set if it met no queue of our own, and pressing if the window was mostly in use.
	alone, pressing bool
	// afterGap is set if the link may have been idle before it.
	afterGap bool
}

// meter measures a link from the acknowledgements, and bounds what is in flight on it
// and how fast that leaves. TCP alone would fill every buffer on the way, and many
// connections together would make them overflow. It reads no clock.
type meter struct {
	declared         float64
	window, inFlight int
	// nextAt is when the pace allows the next record.
	nextAt time.Time
	// empty is set while there is nothing more to send, and dry once that has left the link idle.
	empty, dry bool

	// least are the shortest round trips of the present period and the last. A period
	// ends only with a record that went alone, or our own queue would pass for distance.
	least       [2]time.Duration
	periodBegan time.Time

	// lately are the shortest round trips of the present moment and the last. They show the
	// link's queue, where a single record may have waited for a lost packet.
	lately      [2]time.Duration
	momentBegan time.Time

	pauses pauses

	// A round is a round trip or more in which the link was never idle. rates are those of the latest, newest first.
	roundBegan time.Time
	roundBytes int
	rates      [3]float64
	// The steady rounds are those since the rate stopped rising. Older ones fade.
	steadyBytes, steadySeconds float64
	steadyRounds               int
}

// begin readies the meter for a new session. What earlier ones measured still holds.
func (m *meter) begin(declared float64, roundTrip time.Duration, now time.Time) {
	m.declared, m.inFlight, m.dry = declared, 0, true
	m.least, m.periodBegan = [2]time.Duration{roundTrip, roundTrip}, now
	if m.window = firstWindow; m.figures().Rate > 0 {
		m.window = min(m.windowFor(m.figures().Rate), mostInFlight/4)
	}
}

func (m *meter) roundTrip() time.Duration { return min(m.least[0], m.least[1]) }

// span is how much of the link's time the window covers. Less would leave the link idle at each
// hitch. More would queue where no class can overtake, and overflow a router's buffer.
func (m *meter) span() float64 {
	roundTrip := m.roundTrip()
	return (roundTrip + max(roundTrip*7/20+8*time.Millisecond, slack, m.pauses.usual())).Seconds()
}

func (m *meter) windowFor(rate float64) int {
	return int(min(max(rate*m.span(), leastWindow), mostInFlight))
}

func (m *meter) pace() float64 { return float64(m.window) / m.span() }

// recent returns the rate of the latest rounds. Their median leaves out the rush that follows a lost packet.
func (m *meter) recent() float64 {
	if m.steadyRounds == 0 {
		// The rate is still rising, and needs room to go on.
		return 1.5 * m.rates[0]
	}
	a, b, c := m.rates[0], m.rates[1], m.rates[2]
	return max(min(a, b), min(max(a, b), c))
}

func (m *meter) figures() Figures {
	f := Figures{Pace: m.pace(), RoundTrip: m.roundTrip()}
	if m.steadyRounds >= 2 && m.steadySeconds >= 0.1 {
		f.Measured = m.steadyBytes / m.steadySeconds
	}
	f.Rate = cmp.Or(f.Measured, m.declared)
	return f
}

// rate is how fast to send. A window that has grown to cover lost packets is no reason to send faster.
func (m *meter) rate() float64 {
	if measured := m.figures().Measured; measured > 0 {
		return min(m.pace(), max(measured, m.recent()))
	}
	return m.pace()
}

// shallow is how much can be in flight without making the next record queue.
func (m *meter) shallow() int { return max(int(m.recent()*m.roundTrip().Seconds()/2)-packet, 0) }

// room returns how many bytes of frames the next record takes, and their lowest class.
func (m *meter) room(now time.Time) (size int, lowest peering.Class) {
	rate := m.rate()
	packets := int(max(rate/500, min(rate/25, 3*packet))) / packet
	size = min(max(packets, 1)*packet-perRecord, maxFrames)
	// A link that is always full lets its queue run out now and then, to see whether its distance has changed.
	remeasure := now.Sub(m.periodBegan) > max(10*time.Second, 40*m.roundTrip()) && m.inFlight > m.shallow() && m.rates[0] > 0
	switch {
	case m.inFlight < m.window && !now.Before(m.nextAt) && (!remeasure || m.dry):
		return size, peering.Bulk
	case m.inFlight < 2*m.window:
		return size, peering.Control
	}
	return size, peering.Control + 1
}

func (m *meter) sent(size int, now time.Time) flight {
	f := flight{size: size, at: now, alone: m.inFlight <= m.shallow(), pressing: m.inFlight+size >= m.window/2, afterGap: m.dry}
	if f.alone && now.Sub(m.periodBegan) > 2*time.Second+2*m.roundTrip() {
		m.least, m.periodBegan = [2]time.Duration{math.MaxInt64, m.leastOfPeriod()}, now
	}
	m.inFlight, m.empty, m.dry = m.inFlight+size, false, false
	// A short link holds too little to overflow a buffer. The burst makes up for a timer that is late.
	if burst := max(10*time.Millisecond, m.roundTrip()/16, m.pauses.usual()-slack); m.roundTrip() >= 2*burst {
		if earliest := now.Add(-burst); m.nextAt.Before(earliest) {
			m.nextAt = earliest
		}
		m.nextAt = m.nextAt.Add(time.Duration(float64(size) / (1.25 * max(m.rate(), firstWindow)) * float64(time.Second)))
	}
	return f
}

func (m *meter) leastOfPeriod() time.Duration {
	if m.least[0] == math.MaxInt64 {
		return m.least[1]
	}
	return m.least[0]
}

// ranDry notes that there is nothing more to send.
func (m *meter) ranDry() {
	m.empty, m.dry = true, m.dry || m.inFlight < m.window*2/3
}

// acked takes in some records of one connection, the last of which the peer held for a while.
func (m *meter) acked(flights []flight, held time.Duration, now time.Time) {
	last, size := flights[len(flights)-1], 0
	for _, f := range flights {
		size += f.size
	}
	if m.inFlight -= size; m.empty {
		m.ranDry()
	}
	took := max(now.Sub(last.at)-held, 0)
	m.least[0] = min(m.least[0], took)
	m.pauses.note(flights[0], now.Add(-held), m.roundTrip())

	if m.roundBytes += size; m.dry || slices.ContainsFunc(flights, func(f flight) bool { return f.afterGap }) {
		m.roundBegan, m.roundBytes = now, 0
	} else if elapsed := now.Sub(m.roundBegan); elapsed >= max(m.roundTrip(), shortestRound) && m.roundBytes > size {
		m.endRound(float64(m.roundBytes), elapsed.Seconds())
		m.roundBegan, m.roundBytes = now, 0
	}

	base, least := m.roundTrip(), m.windowFor(m.recent())
	jitter := max(m.pauses.usual()-slack, 0)
	if age := now.Sub(m.momentBegan); age > base {
		m.lately, m.momentBegan = [2]time.Duration{took, took}, now
	} else if age > base/2 {
		m.lately, m.momentBegan = [2]time.Duration{took, m.lately[0]}, now
	}
	m.lately[0] = min(m.lately[0], took)
	switch queued := min(m.lately[0], m.lately[1]) - base - jitter; {
	case queued > 4*base+200*time.Millisecond && m.rates[0] > 0:
		m.window = least
	case took-base-jitter/2 <= base/16+5*time.Millisecond && last.pressing:
		m.window = min(m.window+2*size, mostInFlight)
	case queued > base/4+5*time.Millisecond && (m.steadyRounds > 0 || m.declared == 0):
		// Until the rate has stopped rising, what looks like a queue on a declared link is TCP's slow start.
		m.window -= size / 2
	}
	m.window = max(m.window, least)
}

func (m *meter) endRound(bytes, seconds float64) {
	const fade = 0.85
	rate := bytes / seconds
	if m.steadyRounds > 0 && min(rate, m.rates[0])*m.steadySeconds > 1.5*m.steadyBytes {
		// The link has become faster, or what passed for its rate was a pause in slow start.
		m.steadyBytes, m.steadySeconds, m.steadyRounds = 0, 0, 0
	} else if m.steadyRounds > 0 || rate <= 1.2*m.rates[0] {
		m.steadyBytes, m.steadySeconds, m.steadyRounds = m.steadyBytes*fade+bytes, m.steadySeconds*fade+seconds, m.steadyRounds+1
	}
	m.rates = [3]float64{rate, m.rates[0], m.rates[1]}
}

// connsWanted returns how many connections it takes to fill the link.
func (m *meter) connsWanted(control congestionControl) int {
	roundTrip := m.roundTrip()
	if roundTrip < 5*time.Millisecond {
		return 1
	}
	holds := int(min(cmp.Or(m.figures().Rate, 2*m.recent())*roundTrip.Seconds(), mostInFlight))
	// The kernel's buffers bound one connection to about 2 MiB. And each one more shortens slow start, which is counted in round trips,
	// and leaves less waiting behind a lost packet.
	wanted := max(holds/(2<<20)+1, min(holds/(48<<10), int(roundTrip/(12*time.Millisecond))))
	if control == lossBased {
		// One such connection keeps about 16 KiB in flight when 1% of packets are lost.
		wanted = holds / (12 << 10)
	}
	return min(max(wanted, 1), mostWanted)
}
