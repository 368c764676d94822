package speed

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// hasher is a receiver that computes the SHA-256 of each payload, posted or by key.
type hasher struct {
	url     string
	digests chan string
}

func startHasher(b *testing.B) *hasher {
	h := &hasher{digests: make(chan string, 1)}
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body := r.Body
		if dataref := r.Header.Get("Ce-Dataref"); dataref != "" {
			response, err := rig.Client.Get(dataref)
			if err != nil {
				h.digests <- err.Error()
				return
			}
			defer response.Body.Close()
			body = response.Body
		}
		hash := sha256.New()
		_, _ = io.CopyBuffer(hash, body, make([]byte, 256<<10))
		h.digests <- fmt.Sprintf("sha256:%x", hash.Sum(nil))
	}))
	b.Cleanup(server.Close)
	h.url = server.URL
	return h
}

// handoff returns the milliseconds from the first byte written to url until the hasher has read the last.
func (h *hasher) handoff(b *testing.B, url string, payload io.Reader, digest func() string) float64 {
	started := time.Now()
	if answer, err := rig.Try(http.MethodPost, url, rig.Event("large"), payload); err != nil || answer.Status/100 != 2 {
		b.Fatalf("posting to %s: %+v, %v", url, answer, err)
	}
	select {
	case got := <-h.digests:
		took := time.Since(started)
		if got != digest() {
			b.Fatalf("the receiver got %s", got)
		}
		return took.Seconds() * 1000
	case <-time.After(testenv.Patience):
		b.Fatal("the payload did not arrive")
		return 0
	}
}

// of returns the measurement of one payload's handoff through url.
func (h *hasher) of(b *testing.B, url string, payload []byte) func() float64 {
	digest := rig.Digest(payload)
	return func() float64 {
		defer settle()
		return h.handoff(b, url, bytes.NewReader(payload), func() string { return digest })
	}
}

// besideBareWrite returns the measurements of a handoff through n, and of the write
// alone to its kind of store. For Redis, that write goes to server.
func (h *hasher) besideBareWrite(b *testing.B, n *rig.Node, server *redistest.Server, payload []byte) (handoff, bareWrite func() float64) {
	handoff = h.of(b, n.Ingress(), payload)
	if n.Redis == nil {
		return handoff, fileWrite(b, payload)
	}
	return thenQuiet(n.Redis, handoff), thenQuiet(server, chunkWrite(b, server, payload))
}

// settle keeps what one measurement leaves running, such as freeing and syncing, out of the next.
func settle() { <-time.After(300 * time.Millisecond) }

func largeTrigger(h *hasher, options ...string) string {
	return rig.Broker("grace: 0s") + rig.Trigger("t", "large", h.url, options...)
}

func BenchmarkHandoffOnOneNode(b *testing.B) {
	payload := rig.Payload(2, 50<<20)
	eachStore(b, func(b *testing.B, store rig.StoreKind) {
		h := startHasher(b)
		n := rig.Single(b, rig.Options{Store: store, Manifests: largeTrigger(h)})
		// It persists as the node's Redis does.
		central := redistest.Start(b)
		handoff, bareWrite := h.besideBareWrite(b, n, central, payload)
		times := inTurns(b, 15, h.of(b, h.url, payload), handoff, thenQuiet(central, claimCheck(b, central, payload)), bareWrite)
		b.ReportMetric(times[0], "direct-ms")
		b.ReportMetric(times[1], "handoff-ms")
		b.ReportMetric(times[3], "bare-write-ms")
		b.ReportMetric(times[1]/times[0], "x-direct")
		b.ReportMetric(times[1]/times[2], "x-claim-check")
	})
}

func BenchmarkTenTimesThePayload(b *testing.B) {
	eachStore(b, func(b *testing.B, store rig.StoreKind) {
		h := startHasher(b)
		n := rig.Single(b, rig.Options{Store: store, Manifests: largeTrigger(h)})
		payload := rig.Payload(3, 200<<20)
		small, smallWrite := h.besideBareWrite(b, n, n.Redis, payload[:len(payload)/10])
		large, largeWrite := h.besideBareWrite(b, n, n.Redis, payload)
		times := inTurns(b, 7, small, smallWrite, large, largeWrite)
		b.ReportMetric(times[2]/times[0], "x-time")
		b.ReportMetric(times[3]/times[1], "x-bare-write")
	})
}

func BenchmarkAGibibyteAcrossTwoNodes(b *testing.B) {
	eachStore(b, func(b *testing.B, store rig.StoreKind) {
		h := startHasher(b)
		c := rig.Start(b, rig.Options{Store: store, Nodes: []string{"from", "to"}, Manifests: largeTrigger(h, "node: to")})
		sent := sha256.New()
		payload := io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{}), 1<<30), sent)
		took := h.handoff(b, c.Node("from").Ingress(), payload, func() string { return fmt.Sprintf("sha256:%x", sent.Sum(nil)) })
		b.ReportMetric(0, "ns/op")
		b.ReportMetric(took/1000, "s")
		for _, n := range c.Nodes {
			b.ReportMetric(statusMiB(b, n, "VmHWM"), n.Name+"-peak-MiB")
		}
	})
}
