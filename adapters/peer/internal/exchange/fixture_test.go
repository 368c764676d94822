package exchange

import (
	"context"
	"io"
	"math/rand/v2"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

// echo sends back what it is given.
type echo struct{}

func (echo) Answer(_ context.Context, _, _ string, message []byte) ([]byte, error) {
	return message, nil
}

func (echo) Receive(_ context.Context, _, _ string, _ []byte, stream peering.Stream) ([]byte, error) {
	return io.ReadAll(stream)
}

func (echo) Supply(_ context.Context, _, _ string, message []byte, stream io.Writer) error {
	_, err := stream.Write(message)
	return err
}

// end is a session whose records the test carries. It has a field so that each has its own address.
type end struct{ dropped error }

func (*end) Wake()                    {}
func (e *end) Drop(cause error)       { e.dropped = cause }
func (*end) Figures() session.Figures { return session.Figures{Pace: 1e6} }

func newMux(name string) *Mux {
	return New(Config{Node: name, Server: echo{}, Routes: func(string, int64) []route.Route { return nil }})
}

func open(m *Mux, neighbour string) *end {
	e := new(end)
	m.Opened(neighbour, e)
	return e
}

// along returns the route through nodes with one-letter names.
func along(nodes string) (r route.Route) {
	for i := 1; i < len(nodes); i++ {
		r = append(r, route.Hop{From: nodes[i-1 : i], To: nodes[i : i+1], Rate: 1e6, Pace: 1e6})
	}
	return r
}

func encode(frames ...frame) (b []byte) {
	for _, f := range frames {
		b = append(f.appendHead(b, len(f.data)), f.data...)
	}
	return b
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// wantNothingKept first lets the exchanges whose request never came run out.
func wantNothingKept(t *testing.T, m *Mux) {
	t.Helper()
	time.Sleep(2 * time.Minute)
	synctest.Wait()
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.exchanges)+len(m.remotes) > 0 {
		t.Errorf("%s keeps %d exchanges and %d remotes", m.config.Node, len(m.exchanges), len(m.remotes))
	}
	for _, n := range m.neighbours {
		if n.held != 0 || n.served != 0 {
			t.Errorf("%s counts %d bytes and %d exchanges against %s", m.config.Node, n.held, n.served, n.name)
		}
		for class, size := range n.relayed {
			if size != 0 {
				t.Errorf("%s counts %d %v bytes for %s", m.config.Node, size, class, n.name)
			}
		}
	}
}
