package peer

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

// onLoopback returns a node a that reaches a node b over real sockets, by an emulated link if that has a bandwidth.
func onLoopback(b *testing.B, bandwidth float64) *Transport {
	server := httptest.NewUnstartedServer(nil)
	snapshot, err := placement.Identify(placement.Topology{
		Nodes: []placement.Node{{Name: "a", DialOut: true}, {Name: "b", Address: "http://" + server.Listener.Addr().String()}},
		Links: []placement.Link{{From: "a", To: "b", Latency: benchLatency, Bandwidth: bandwidth}},
	}, time.Now())
	if err != nil {
		b.Fatal(err)
	}
	config := Config{Node: "b", Secrets: []string{"secret"}, Snapshot: func() *placement.Snapshot { return snapshot }}
	far := New(config)
	server.Config.Handler = far.Handler(&service{receive: func(_ context.Context, stream peering.Stream) ([]byte, error) { return nil, discard(stream) }})
	server.Start()
	if config.Node = "a"; bandwidth > 0 {
		links := emulate.New("a", config.Snapshot, nil)
		b.Cleanup(links.Close)
		config.Dial = links.Dial
	}
	near := New(config)
	b.Cleanup(func() {
		near.Close()
		far.Close()
		server.Close()
	})
	if _, err := near.Reach(b.Context(), "b"); err != nil {
		b.Fatal(err)
	}
	return near
}

const benchLatency = 5 * time.Millisecond

func discard(from io.Reader) error {
	_, err := io.CopyBuffer(struct{ io.Writer }{io.Discard}, from, make([]byte, 256<<10))
	return err
}

func timePush(b *testing.B, from *Transport, data []byte) time.Duration {
	return timed(func() {
		if _, err := from.Push(b.Context(), "b", "put", nil, sending(slices.Collect(slices.Chunk(data, state.ChunkSize))...)); err != nil {
			b.Error(err)
		}
	})
}

// benchPayloads returns random bytes, and synthetic JSON lines with random numbers in them.
func benchPayloads(size int) map[string][]byte {
	source := rand.NewChaCha8([32]byte{})
	random, bytes, lines := rand.New(source), make([]byte, size), []byte{}
	_, _ = source.Read(bytes)
	for i := 0; len(lines) < size; i++ {
		lines = fmt.Appendf(lines, `{"id":%d,"sensor":"gauge-%03d","lat":%.5f,"lon":%.5f,"level":%.2f,"flooded":%t}`+"\n",
			i, random.IntN(500), 48+random.Float64(), 16+random.Float64(), 9*random.Float64(), random.IntN(9) == 0)
	}
	return map[string][]byte{"noise": bytes, "json": lines[:size]}
}

// BenchmarkEmulatedLink gives the time of a first push over the wire time of its plain bytes.
func BenchmarkEmulatedLink(b *testing.B) {
	const size = 10e6
	for _, bandwidth := range []float64{80e6, 300e6} {
		for name, data := range benchPayloads(size) {
			b.Run(fmt.Sprintf("%.0fMbps/%s", bandwidth/1e6, name), func(b *testing.B) {
				var took time.Duration
				for b.Loop() {
					took += timePush(b, onLoopback(b, bandwidth), data)
				}
				b.ReportMetric(took.Seconds()/float64(b.N)/(8*size/bandwidth+2*benchLatency.Seconds()), "x-wire-time")
			})
		}
	}
}

// BenchmarkLoopback sets the transport beside a plain POST, where the processor is the limit.
func BenchmarkLoopback(b *testing.B) {
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _ = discard(r.Body) }))
	b.Cleanup(server.Close)
	payloads := benchPayloads(50 << 20)
	payloads["small"] = payloads["noise"][:1<<10]
	for name, data := range payloads {
		b.Run(name, func(b *testing.B) {
			var ours, plain time.Duration
			for near := onLoopback(b, 0); b.Loop(); {
				ours += timePush(b, near, data)
				plain += timed(func() {
					response, err := server.Client().Post(server.URL, "", bytes.NewReader(data))
					if err != nil {
						b.Fatal(err)
					}
					_ = response.Body.Close()
				})
			}
			b.ReportMetric(float64(ours)/float64(plain), "x-http-post")
			b.ReportMetric(float64(b.N*len(data))/1e6/ours.Seconds(), "MB/s")
		})
	}
}
