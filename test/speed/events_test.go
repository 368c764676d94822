package speed

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

const connections = 64

var smallPayload = rig.Payload(1, 1<<10)

// sink is the subscriber of small events. Each carries the time at which it was sent.
type sink struct {
	url       string
	mu        sync.Mutex
	latencies []float64
	expected  int
	complete  chan struct{}
}

func startSink(b *testing.B) *sink {
	s := &sink{}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		sent, _ := strconv.ParseInt(r.Header.Get("Ce-Sent"), 10, 64)
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.latencies = append(s.latencies, time.Since(time.Unix(0, sent)).Seconds()); len(s.latencies) == s.expected {
			close(s.complete)
		}
		w.WriteHeader(http.StatusAccepted)
	}))
	b.Cleanup(server.Close)
	s.url = server.URL
	return s
}

// time runs load and waits until count events have arrived. It returns the seconds
// that took, and the events' median latency.
func (s *sink) time(b *testing.B, count int, load func()) (seconds, latency float64) {
	complete := make(chan struct{})
	s.mu.Lock()
	s.latencies, s.expected, s.complete = make([]float64, 0, count), count, complete
	s.mu.Unlock()
	started := time.Now()
	load()
	select {
	case <-complete:
	case <-time.After(testenv.Patience):
		b.Fatal("not all events arrived")
	}
	seconds = time.Since(started).Seconds()
	s.mu.Lock()
	defer s.mu.Unlock()
	return seconds, median(s.latencies)
}

// sendSmall posts count events over all connections, one every gap or as fast as they go.
func sendSmall(b *testing.B, url string, count int, gap time.Duration) {
	var (
		senders sync.WaitGroup
		taken   atomic.Int64
		started = time.Now()
	)
	for range connections {
		senders.Go(func() {
			for i := taken.Add(1); i <= int64(count); i = taken.Add(1) {
				if gap > 0 {
					<-time.After(time.Until(started.Add(time.Duration(i) * gap)))
				}
				request, _ := http.NewRequest(http.MethodPost, url, bytes.NewReader(smallPayload))
				request.Header = http.Header{
					"Ce-Specversion": {"1.0"}, "Ce-Type": {"small"}, "Ce-Source": {"/speed"}, "Ce-Id": {strconv.FormatInt(i, 10)},
					"Ce-Sent": {strconv.FormatInt(time.Now().UnixNano(), 10)}, "Content-Type": {"application/octet-stream"},
				}
				response, err := rig.Client.Transport.RoundTrip(request)
				if err != nil || response.Body.Close() != nil || response.StatusCode != http.StatusAccepted {
					b.Errorf("posting to %s: %v, %v", url, response, err)
					return
				}
			}
		})
	}
	senders.Wait()
}

func (s *sink) rate(b *testing.B, url string) func() float64 {
	const count = 20_000
	return func() float64 {
		seconds, _ := s.time(b, count, func() { sendSmall(b, url, count, 0) })
		return count / seconds
	}
}

func BenchmarkSmallEvents(b *testing.B) {
	eachStore(b, func(b *testing.B, store rig.StoreKind) {
		s := startSink(b)
		baseline := startRelay(b, s.url)
		n := rig.Single(b, rig.Options{Store: store, Manifests: rig.Broker() + rig.Trigger("t", "small", s.url)})
		rates := inTurns(b, 5, s.rate(b, baseline), s.rate(b, n.Ingress()))
		b.ReportMetric(rates[0], "relay-events/s")
		b.ReportMetric(rates[1], "events/s")
		b.ReportMetric(rates[1]/rates[0], "x-relay-rate")

		tenth := rates[1] / 10
		latency := func(url string) func() float64 {
			return func() float64 {
				_, latency := s.time(b, int(tenth), func() { sendSmall(b, url, int(tenth), time.Duration(float64(time.Second)/tenth)) })
				return latency * 1e6
			}
		}
		latencies := inTurns(b, 3, latency(baseline), latency(n.Ingress()))
		b.ReportMetric(latencies[0], "relay-median-µs")
		b.ReportMetric(latencies[1], "median-µs")
		b.ReportMetric(latencies[1]/latencies[0], "x-relay-latency")
	})
}

func BenchmarkAThousandTriggers(b *testing.B) {
	s := startSink(b)
	with := func(triggers int) func() float64 {
		var manifests strings.Builder
		manifests.WriteString(rig.Broker() + rig.Trigger("t", "small", s.url))
		for i := 1; i < triggers; i++ {
			manifests.WriteString(rig.Trigger(fmt.Sprint("t", i), fmt.Sprint("other.", i), s.url))
		}
		return s.rate(b, rig.Single(b, rig.Options{Store: rig.Redis, Manifests: manifests.String()}).Ingress())
	}
	rates := inTurns(b, 5, with(1), with(1000), with(10_000))
	b.ReportMetric(rates[0]/rates[1], "x-time-of-one")
	b.ReportMetric(rates[0]/rates[2], "x-time-of-one-at-10000")
}

func BenchmarkTenTimesTheNodes(b *testing.B) {
	s := startSink(b)
	with := func(nodes int) func() float64 {
		var names, links []string
		for i := range nodes {
			if names = append(names, fmt.Sprint("n", i)); i > 0 {
				links = append(links, fmt.Sprintf("from: n%d, to: n%d, latency: 1ms, bandwidth: 1Gbps", i-1, i))
			}
		}
		// Only the two ends of the line run.
		c := rig.Start(b, rig.Options{
			Nodes: names, Links: links, Stopped: true, Manifests: rig.Broker() + rig.Trigger("t", "small", s.url, "node: "+names[nodes-1]),
		})
		c.Nodes[0].Start()
		c.Nodes[nodes-1].Start()
		return s.rate(b, c.Nodes[0].Ingress())
	}
	rates := inTurns(b, 1, with(20), with(200))
	b.ReportMetric(rates[0], "events/s")
	b.ReportMetric(rates[0]/rates[1], "x-time")
}

func BenchmarkTenTimesTheBacklog(b *testing.B) {
	eachStore(b, func(b *testing.B, store rig.StoreKind) {
		var seconds, heap []float64
		for _, backlog := range []int{20_000, 200_000} {
			s := startSink(b)
			c := rig.Start(b, rig.Options{
				Store: store, Nodes: []string{"a", "away"}, Stopped: true,
				// A small record fills at once, so that any growth is the backlog's.
				Flags:     []string{"--history-size=1MiB"},
				Manifests: rig.Broker() + rig.Trigger("t", "small", s.url, "node: away"),
			})
			n := c.Node("a")
			n.Start()
			took, _ := s.time(b, backlog, func() {
				sendSmall(b, n.Ingress(), backlog, 0)
				// RssAnon leaves out the pages of the store's own file, which the system can drop.
				heap = append(heap, statusMiB(b, n, "RssAnon"))
				c.Write(rig.Broker() + rig.Trigger("t", "small", s.url, "node: a"))
			})
			seconds = append(seconds, took)
			n.Kill()
		}
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(seconds[1]/seconds[0], "x-time")
		b.ReportMetric(heap[0], "MiB-at-20000")
		b.ReportMetric(heap[1], "MiB-at-200000")
	})
}
