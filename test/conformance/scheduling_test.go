package conformance

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

func TestScheduling(t *testing.T) {
	t.Parallel()
	onFakeClock(t, "concurrency", concurrency)
	cases := byName(orderBy, orderHoldsUpOneValue, badSubscribersDelayNoOther, waitingRetriesHoldNoWorker)
	rig.EachStore(t, func(t *testing.T, store rig.StoreKind) { share(t, rig.Options{Store: store}, cases) })
}

// Between nodes a small event could overtake a large one, whose state has to travel first.
func TestOrderAcrossNodes(t *testing.T) {
	t.Parallel()
	share(t, rig.Options{Nodes: []string{"a", "b"}}, map[string]func(*scene){"orderBy": func(s *scene) {
		s.broker = rig.Broker("node: b")
		orderBy(s)
	}})
}

// sendMany posts events in one batch. Their ids count from 0.
func (s *scene) sendMany(eventType string, count int) {
	s.Helper()
	var objects []string
	for i := range count {
		objects = append(objects, object(eventType, fmt.Sprint(i)))
	}
	s.answered(s.post(typed(batchType), batch(objects...)), http.StatusAccepted)
}

// gauge counts the calls that are under way.
type gauge struct {
	mu        sync.Mutex
	now, peak int
}

func (g *gauge) add(calls int) (peak int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.now += calls
	g.peak = max(g.peak, g.now)
	return g.peak
}

func (g *gauge) around(handle handler) handler {
	return func(w http.ResponseWriter, call rig.Call) {
		g.add(1)
		defer g.add(-1)
		handle(w, call)
	}
}

func concurrency(s *scene) {
	var few, usual gauge
	released := make(chan struct{})
	limited := s.function("limited", few.around(until(s, released)), "concurrency: 3")
	unset := s.function("unset", usual.around(until(s, released)))
	s.start()
	s.sendMany("limited", 20)
	s.sendMany("unset", 100)
	limited.Await(3)
	unset.Await(64)
	rig.Sleep(time.Second)
	close(released)
	limited.Await(20)
	unset.Await(100)
	equal(s, "the most calls at once", few.add(0), 3)
	equal(s, "the most calls at once by default", usual.add(0), 64)
}

func orderBy(s *scene) {
	const count = 24
	var (
		failed sync.Map
		gauges = map[string]*gauge{"north": {}, "south": {}}
	)
	sample := s.function("sample", func(w http.ResponseWriter, call rig.Call) {
		gauges[call.Attribute("subject")].around(func(w http.ResponseWriter, call rig.Call) {
			if _, before := failed.LoadOrStore(call.Attribute("id"), true); !before && call.Attribute("flaky") == "true" {
				w.WriteHeader(http.StatusServiceUnavailable)
			}
		})(w, call)
	}, "order-by: subject", "delivery: {retry: 1, backoffDelay: PT0.05S}")
	s.start()

	want, calls := map[string][]string{}, 0
	for i := range count {
		subject, data, flaky := []string{"north", "south"}[i%2], "small", i%5 == 0
		if i%3 == 0 {
			data = large
		}
		s.send("sample", data, fmt.Sprint("id=", i), "subject="+subject, fmt.Sprint("flaky=", flaky))
		want[subject], calls = append(want[subject], fmt.Sprint(i)), calls+1
		if flaky {
			want[subject], calls = append(want[subject], fmt.Sprint(i)), calls+1
		}
	}
	got := map[string][]rig.Call{}
	for _, call := range sample.Await(calls) {
		got[call.Attribute("subject")] = append(got[call.Attribute("subject")], call)
	}
	for subject, atOnce := range gauges {
		equal(s, "the order for "+subject, valuesOf(got[subject], "id"), strings.Join(want[subject], " "))
		equal(s, "the most calls at once for "+subject, atOnce.add(0), 1)
	}
}

func orderHoldsUpOneValue(s *scene) {
	released := make(chan struct{})
	sample := s.function("sample", func(w http.ResponseWriter, call rig.Call) {
		if strings.HasPrefix(call.Attribute("id"), "stuck") {
			until(s, released)(w, call)
			w.WriteHeader(http.StatusBadRequest)
		}
	}, "order-by: subject")
	s.start()
	s.send("sample", "", "id=stuck", "subject=north")
	s.send("sample", "", "id=behind", "subject=north")
	has(s, sample.Next(), "id=stuck")
	for _, attributes := range [][]string{{"id=other", "subject=south"}, {"id=stuck-with-no-subject"}, {"id=no-subject"}} {
		s.send("sample", "", attributes...)
		has(s, sample.Next(), attributes...)
	}
	// Failing for good lets the next one go.
	close(released)
	has(s, sample.Next(), "id=behind")
}

func badSubscribersDelayNoOther(s *scene) {
	const count = 100
	// The healthy function shares its address with one that hangs.
	host := rig.Subscribe(s, func(w http.ResponseWriter, call rig.Call) {
		if call.Path != "/healthy" {
			hanging(s)(w, call)
		}
	})
	refusing := rig.Subscribe(s, failing(http.StatusBadRequest))
	s.objects += rig.Trigger("hangs", "", host.URL+"/hangs") +
		rig.Trigger("dead", "", "http://"+rig.FreeAddress(s), "delivery: {retry: 1, backoffDelay: PT10M}") +
		rig.Trigger("hanging-sink", "", refusing.URL, retrying(0, sinkAt(host))) +
		rig.Trigger("healthy", "", host.URL+"/healthy")
	s.start()
	s.sendMany("sample", count)
	s.send("sample", large)
	refusing.Await(count + 1)
	paths := map[string]int{}
	for _, call := range host.Await(64 + 64 + count + 1) {
		paths[call.Path]++
	}
	equal(s, "the number of calls to the healthy function", paths["/healthy"], count+1)
}

func waitingRetriesHoldNoWorker(s *scene) {
	const count = 50
	sample := s.function("sample", failing(http.StatusServiceUnavailable), "concurrency: 1", "delivery: {retry: 1, backoffDelay: PT10M}")
	s.start()
	s.sendMany("sample", count)
	sample.Await(count)
	s.send("sample", "", "id=later")
	has(s, sample.Await(count + 1)[count], "id=later")
}
