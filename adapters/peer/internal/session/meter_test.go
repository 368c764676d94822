package session

import (
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// bottleneck is a link with a buffer that never fills, and the meter that sends on it.
type bottleneck struct {
	meter
	rate     float64
	distance time.Duration
	// jitter, if set, draws a further delay that no queue of the sender's causes.
	jitter    func() time.Duration
	now, free time.Time
	flights   []flight
	due       []time.Time
}

func newBottleneck(rate float64, roundTrip time.Duration) *bottleneck {
	b := &bottleneck{rate: rate, distance: roundTrip, now: time.Unix(0, 0)}
	b.begin(0, roundTrip, b.now)
	return b
}

// run sends all that the meter allows. It returns the share of the link that was used, and the longest wait in its buffer.
func (b *bottleneck) run(span time.Duration) (used float64, queued time.Duration) {
	for until := b.now.Add(span); b.now.Before(until); {
		if size, lowest := b.room(b.now); lowest == peering.Bulk {
			wait := max(b.free.Sub(b.now), 0)
			b.free, queued = b.now.Add(wait+time.Duration(float64(size)/b.rate*1e9)), max(queued, wait)
			due := b.free.Add(b.distance)
			if b.jitter != nil {
				due = due.Add(b.jitter())
			}
			b.flights, b.due = append(b.flights, b.sent(size, b.now)), append(b.due, due)
			continue
		}
		if b.nextAt.After(b.now) && (len(b.due) == 0 || b.nextAt.Before(b.due[0])) {
			b.now = b.nextAt
			continue
		}
		b.now = b.now.Add(max(b.due[0].Sub(b.now), 0))
		b.acked(b.flights[:1], 0, b.now)
		used += float64(b.flights[0].size) / b.rate / span.Seconds()
		b.flights, b.due = b.flights[1:], b.due[1:]
	}
	return used, queued
}

func (b *bottleneck) wantSettled(t *testing.T) {
	t.Helper()
	used, queued := b.run(time.Minute)
	// On a slow link, the time that a record takes to leave outweighs the distance.
	size, _ := b.room(b.now)
	f, record := b.figures(), time.Duration(float64(size)/b.rate*1e9)
	if used < 0.9 || queued > 2*b.distance+100*time.Millisecond+8*record {
		t.Errorf("used %.2f of the link, with a queue of %v", used, queued)
	}
	if math.Abs(f.Measured/b.rate-1) > 0.1 || (f.RoundTrip-b.distance).Abs() > b.distance/10+5*time.Millisecond+2*record {
		t.Errorf("figures %+v for %g bytes a second and %v", f, b.rate, b.distance)
	}
}

func TestTheWindowFillsALinkWithAShortQueue(t *testing.T) {
	for _, rate := range []float64{8e3, 250e3, 12e6} {
		for _, roundTrip := range []time.Duration{time.Millisecond, 50 * time.Millisecond, 600 * time.Millisecond} {
			t.Run(fmt.Sprint(rate, roundTrip), func(t *testing.T) {
				b := newBottleneck(rate, roundTrip)
				b.run(15 * time.Second)
				b.wantSettled(t)
			})
		}
	}
}

func TestTheMeterFollowsALinkThatChanges(t *testing.T) {
	for name, change := range map[string]func(*bottleneck){
		"longer":   func(b *bottleneck) { b.distance *= 6 },
		"shorter":  func(b *bottleneck) { b.distance /= 5 },
		"wider":    func(b *bottleneck) { b.rate *= 8 },
		"narrower": func(b *bottleneck) { b.rate /= 8 },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBottleneck(1e6, 100*time.Millisecond)
			b.run(15 * time.Second)
			change(b)
			b.run(30 * time.Second)
			b.wantSettled(t)
		})
	}
}

// Wi-Fi, a mobile network and a busy machine all hold packets back now and then.
func TestJitterIsNotTakenForAQueue(t *testing.T) {
	for _, roundTrip := range []time.Duration{time.Millisecond, 30 * time.Millisecond} {
		for _, pause := range []time.Duration{20 * time.Millisecond, 100 * time.Millisecond} {
			for seed := range uint64(5) {
				b, random := newBottleneck(6e6, roundTrip), rand.New(rand.NewPCG(seed, 0))
				// All that falls due during a pause arrives at its end.
				until := b.now
				b.jitter = func() time.Duration {
					due := b.free.Add(b.distance)
					for until.Before(due) {
						until = until.Add(time.Duration(random.ExpFloat64() * float64(pause)))
					}
					return until.Sub(due)
				}
				if used, _ := b.run(30 * time.Second); used < 0.7 {
					t.Errorf("used %.2f of a link of %v with pauses of %v (seed %d)", used, roundTrip, pause, seed)
				}
			}
		}
	}
}

func TestSparseTrafficMeasuresTheDistanceAlone(t *testing.T) {
	var m meter
	now := time.Unix(0, 0)
	m.begin(5e6, 80*time.Millisecond, now)
	for range 100 {
		f := m.sent(100, now)
		m.ranDry()
		m.acked([]flight{f}, ackDelay, now.Add(50*time.Millisecond+ackDelay))
		now = now.Add(time.Second)
	}
	if f := m.figures(); f.Measured != 0 || f.Rate != 5e6 || f.RoundTrip != 50*time.Millisecond {
		t.Errorf("figures %+v", f)
	}
}

func TestAFullWindowAdmitsControlAndThenNothing(t *testing.T) {
	var m meter
	now := time.Unix(0, 0)
	m.begin(0, time.Millisecond, now)
	for _, want := range []peering.Class{peering.Bulk, peering.Control, peering.Control + 1} {
		if _, lowest := m.room(now); lowest != want {
			t.Errorf("with %d in flight, the lowest class is %d", m.inFlight, lowest)
		}
		m.sent(firstWindow, now)
	}
}
