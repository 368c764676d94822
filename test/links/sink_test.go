package links

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// arrival is a call whose data the function has read.
type arrival struct {
	rig.Call
	// number is the event's, from send.
	number int
	done   time.Time
}

// sink is a function that reads and checks its data. A call alone would not show that the bytes have crossed.
type sink struct {
	URL string

	t        *testing.T
	mu       sync.Mutex
	arrivals []arrival
}

func newSink(t *testing.T) *sink {
	s := &sink{t: t}
	s.URL = rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		data, err := call.Data()
		if err != nil {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		if sum := call.Attribute("sum"); sum != "" && sum != rig.Digest(data) {
			t.Errorf("event %s came with %d wrong bytes", call.Attribute("id"), len(data))
		}
		number, _ := strconv.Atoi(call.Attribute("number"))
		s.mu.Lock()
		defer s.mu.Unlock()
		s.arrivals = append(s.arrivals, arrival{call, number, time.Now()})
	}).URL
	return s
}

// trigger returns a Trigger that calls the sink on a node, for the type that is its name.
func (s *sink) trigger(name, node string, options ...string) string {
	return rig.Trigger(name, name, s.URL+"/"+name, append(options, "node: "+node)...)
}

func (s *sink) all() []arrival {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.arrivals)
}

func (s *sink) await(count int) []arrival {
	s.t.Helper()
	rig.Eventually(s.t, func() error {
		if have := len(s.all()); have < count {
			return fmt.Errorf("%d of %d events have arrived", have, count)
		}
		return nil
	})
	return s.all()
}

// timeOf sends one event, and returns how long it takes to arrive.
func (s *sink) timeOf(from *rig.Node, eventType string, size int) time.Duration {
	s.t.Helper()
	before, began := len(s.all()), time.Now()
	send(from, eventType, before, size)
	return s.await(before + 1)[before].done.Sub(began)
}

func numbers(arrivals []arrival) (all []int) {
	for _, a := range arrivals {
		all = append(all, a.number)
	}
	return all
}

// send posts incompressible data, with the number and the sum that a sink looks for.
func send(from *rig.Node, eventType string, number, size int, attributes ...string) {
	data := rig.Payload(uint64(number)<<32|uint64(size), size)
	from.Send(eventType, data, append(attributes, fmt.Sprint("number=", number), "sum="+rig.Digest(data))...)
}

// sendMany numbers its events from 0, and gives each an age of its own.
func sendMany(from *rig.Node, eventType string, count, size int, attributes ...string) {
	for number := range count {
		send(from, eventType, number, size, attributes...)
		rig.Sleep(time.Millisecond)
	}
}

// patient keeps a call that waits for its gate from timing out.
const patient = "delivery: {timeout: PT10H}"

// gated returns a function whose calls wait until open is called, and then take a moment each.
func gated(t *testing.T) (function *rig.Subscriber, open func()) {
	gate := make(chan struct{})
	return rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
		select {
		case <-gate:
			time.Sleep(time.Millisecond)
		case <-call.Ended:
		}
	}), func() { close(gate) }
}
