package protocol1

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

const benchLatency = 5 * time.Millisecond

func discard(from io.Reader) error {
	buffer := blocks.Get().(*block)
	defer blocks.Put(buffer)
	_, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, from, buffer[:])
	return err
}

func sink() *service {
	return &service{receive: func(_ context.Context, stream peering.Stream) ([]byte, error) { return nil, discard(stream) }}
}

func timePush(b *testing.B, from *Transport, data []byte) time.Duration {
	return timed(func() {
		if _, err := from.Push(b.Context(), "b", "put", nil, sending(data)); err != nil {
			b.Error(err)
		}
	})
}

// poster returns the baseline: a plain POST on loopback.
func poster(b *testing.B) func([]byte) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _ = discard(r.Body) }))
	b.Cleanup(server.Close)
	return func(data []byte) {
		response, err := server.Client().Post(server.URL, "", bytes.NewReader(data))
		if err != nil {
			b.Fatal(err)
		}
		_ = response.Body.Close()
	}
}

var payloads = []struct {
	name string
	make func(int) []byte
}{{"noise", noise}, {"json", readings}}

// BenchmarkEmulatedLink gives the time of a first push, between nodes that know
// nothing of the link yet, over the wire time of its plain bytes.
func BenchmarkEmulatedLink(b *testing.B) {
	const size = 10e6
	for _, bandwidth := range []float64{80e6, 300e6} {
		for _, payload := range payloads {
			b.Run(fmt.Sprintf("%.0fMbps/%s", bandwidth/1e6, payload.name), func(b *testing.B) {
				data := payload.make(size)
				var took time.Duration
				var measured float64
				for b.Loop() {
					a := caller(b, listen(b, sink(), nil), bandwidth, nil)
					took += timePush(b, a, data)
					measured += a.Measured()["b"].Bandwidth
				}
				b.ReportMetric(took.Seconds()/float64(b.N)/(8*size/bandwidth+2*benchLatency.Seconds()), "x-wire-time")
				b.ReportMetric(measured/float64(b.N)/bandwidth, "measured/rate")
			})
		}
	}
}

// BenchmarkSharedLinks runs ten transfers over each of six links.
func BenchmarkSharedLinks(b *testing.B) {
	const links, transfers, size, bandwidth = 6, 10, 2e6, 80e6
	data, url := noise(size), listen(b, sink(), nil)
	var callers []*Transport
	for range links {
		callers = append(callers, caller(b, url, bandwidth, nil))
	}
	for b.Loop() {
		var all sync.WaitGroup
		for i := range links * transfers {
			all.Go(func() { timePush(b, callers[i%links], data) })
		}
		all.Wait()
	}
	b.ReportMetric(b.Elapsed().Seconds()/float64(b.N)/(8*size*transfers/bandwidth+2*benchLatency.Seconds()), "x-wire-time")
}

func BenchmarkLoopback(b *testing.B) {
	for _, payload := range payloads {
		b.Run(payload.name, func(b *testing.B) {
			data, post := payload.make(50<<20), poster(b)
			a := caller(b, listen(b, sink(), nil), 0, nil)
			var ours, plain time.Duration
			for b.Loop() {
				ours += timePush(b, a, data)
				plain += timed(func() { post(data) })
			}
			b.ReportMetric(float64(ours)/float64(plain), "x-http-post")
			b.ReportMetric(float64(b.N*len(data))/1e6/ours.Seconds(), "MB/s")
		})
	}
	b.Run("call", func(b *testing.B) {
		message, post := noise(1<<10), poster(b)
		a := caller(b, listen(b, &service{}, nil), 0, nil)
		var ours, plain time.Duration
		for b.Loop() {
			ours += timed(func() {
				if _, err := a.Call(b.Context(), "b", "op", message); err != nil {
					b.Fatal(err)
				}
			})
			plain += timed(func() { post(message) })
		}
		b.ReportMetric(float64(ours)/float64(plain), "x-http-post")
	})
}
