package protocol1

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/adapters/emulate"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/certstest"
	"databelt.dev/databelt/placement"
)

// listen starts node b on a real socket, with TLS if there is an authority.
func listen(tb testing.TB, s peering.Server, authority *certstest.Authority) string {
	b := New(Config{Node: "b", Secrets: []string{"secret"}})
	server := httptest.NewUnstartedServer(b.Handler(s))
	if authority == nil {
		server.Start()
	} else {
		server.TLS, server.EnableHTTP2 = authority.Issue(tb).Server(), true
		server.TLS.NextProtos = []string{"h2", "http/1.1"}
		server.StartTLS()
	}
	tb.Cleanup(server.Close)
	tb.Cleanup(b.Close)
	return server.URL
}

// caller returns node a. With a bandwidth, it dials over an emulated link.
func caller(tb testing.TB, url string, bandwidth float64, authority *certstest.Authority) *Transport {
	config := Config{Node: "a", Secrets: []string{"secret"}, Address: func(string) (string, bool) { return url, true }}
	if authority != nil {
		config.TLS = authority.Client
	}
	if bandwidth > 0 {
		snapshot, err := placement.Identify(placement.Topology{
			Nodes: []placement.Node{{Name: "a"}, {Name: "b"}},
			Links: []placement.Link{{From: "a", To: "b", Latency: 5 * time.Millisecond, Bandwidth: bandwidth}},
		}, time.Now())
		if err != nil {
			tb.Fatal(err)
		}
		network := emulate.New("a", func() *placement.Snapshot { return snapshot }, nil)
		tb.Cleanup(network.Close)
		config.Dial = network.Dial
	}
	a := New(config)
	tb.Cleanup(a.Close)
	return a
}

func TestMixedTrafficOverRealSockets(t *testing.T) {
	for _, authority := range []*certstest.Authority{nil, certstest.NewAuthority(t)} {
		for _, bandwidth := range []float64{0, 1e9} {
			t.Run(fmt.Sprintf("tls=%t/emulated=%t", authority != nil, bandwidth > 0), func(t *testing.T) {
				a := caller(t, listen(t, &service{}, authority), bandwidth, authority)
				data := append(readings(600<<10), noise(1<<20)...)
				var traffic sync.WaitGroup
				for i := range 4 {
					traffic.Go(func() {
						for j := range 3 {
							mustPush(t, a, data[(i+j)*100_001:])
						}
					})
					traffic.Go(func() {
						for range 10 {
							mustCall(t, a)
						}
					})
				}
				traffic.Wait()
			})
		}
	}
}

func TestWhatIsNotAPeerIsUnreachable(t *testing.T) {
	var followed atomic.Bool
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { followed.Store(true) }))
	defer elsewhere.Close()
	redirect := httptest.NewServer(http.RedirectHandler(elsewhere.URL, http.StatusTemporaryRedirect))
	defer redirect.Close()
	impostor := httptest.NewServer(http.HandlerFunc(func(response http.ResponseWriter, _ *http.Request) {
		conn, _, _ := http.NewResponseController(response).Hijack()
		defer func() { _ = conn.Close() }()
		forged := make([]byte, headerSize+reportSize+tagSize)
		putHeader(forged, kindAnswer, reportSize)
		_, _ = conn.Write(append([]byte(welcome), forged...))
		_, _ = io.Copy(io.Discard, conn)
	}))
	defer impostor.Close()
	for want, url := range map[string]string{
		"status 307":       redirect.URL,
		errDamaged.Error(): impostor.URL,
		"certificate":      listen(t, &service{}, certstest.NewAuthority(t)),
	} {
		a := caller(t, url, 0, certstest.NewAuthority(t))
		if _, err := a.Call(context.Background(), "b", "op", nil); !errors.Is(err, peering.ErrUnreachable) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
		a.Close()
	}
	if followed.Load() {
		t.Error("a redirect was followed")
	}
}
