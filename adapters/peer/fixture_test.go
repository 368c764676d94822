package peer

import (
	"bytes"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/testkit/memnet"
	"databelt.dev/databelt/placement"
)

// latency is that of each link, one way.
const latency = 10 * time.Millisecond

// service echoes calls, digests pushes and supplies the message again, unless a test says otherwise.
type service struct {
	answer  func(context.Context, []byte) ([]byte, error)
	receive func(context.Context, peering.Stream) ([]byte, error)
	supply  func(context.Context, io.Writer) error
	served  atomic.Int64
}

func (s *service) Answer(ctx context.Context, from, op string, message []byte) ([]byte, error) {
	if s.served.Add(1); s.answer != nil {
		return s.answer(ctx, message)
	}
	return fmt.Appendf(nil, "%s %s %s", from, op, message), nil
}

func (s *service) Receive(ctx context.Context, _, _ string, _ []byte, stream peering.Stream) ([]byte, error) {
	if s.served.Add(1); s.receive != nil {
		return s.receive(ctx, stream)
	}
	hash := sha256.New()
	_, err := io.Copy(hash, stream)
	return hash.Sum(stream.Trailer()), err
}

func (s *service) Supply(ctx context.Context, _, _ string, message []byte, stream io.Writer) error {
	if s.served.Add(1); s.supply != nil {
		return s.supply(ctx, stream)
	}
	_, err := stream.Write(message)
	return err
}

var allNoise = sync.OnceValue(func() []byte {
	data := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
})

// noise returns bytes that do not compress. They are shared, and must not be changed.
func noise(size int) []byte { return allNoise()[:size:size] }

func sending(parts ...[]byte) func(context.Context, io.Writer) ([]byte, error) {
	return func(_ context.Context, into io.Writer) ([]byte, error) {
		for _, part := range parts {
			if _, err := into.Write(part); err != nil {
				return nil, err
			}
		}
		return []byte("end"), nil
	}
}

func sendingNothing(ctx context.Context, _ io.Writer) ([]byte, error) {
	<-ctx.Done()
	return nil, ctx.Err()
}

func timed(do func()) time.Duration {
	began := time.Now()
	do()
	return time.Since(began)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

type journal struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (j *journal) Write(p []byte) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.Write(p)
}

func (j *journal) String() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.text.String()
}

// only reports whether the journal is one line, with that text in it.
func (j *journal) only(text string) bool {
	return strings.Count(j.String(), "\n") == 1 && strings.Contains(j.String(), text)
}

type node struct {
	*Transport
	name string
	log  journal
	stop func()
}

// world is some nodes on the fake clock. All of them have the same service.
type world struct {
	*testing.T
	service
	net      *memnet.Network
	topology placement.Topology
	nodes    map[string]*node
	// adjust changes the Config of each node that starts, and serverTLS has it serve https.
	adjust    func(*Config)
	serverTLS *tls.Config
}

// inWorld starts no node. Links are pairs of one-letter names, as in "ab bc". Other pairs cannot dial each other.
func inWorld(t *testing.T, links string, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, net: memnet.New(), nodes: map[string]*node{}, adjust: func(*Config) {}}
		for name := range strings.SplitSeq("abcd", "") {
			if strings.Contains(links, name) {
				for _, other := range w.topology.Nodes {
					w.net.Set(name, other.Name, memnet.Condition{Cut: true})
				}
				w.topology.Nodes = append(w.topology.Nodes, placement.Node{Name: name, Address: "http://" + name + ":80"})
			}
		}
		for link := range strings.FieldsSeq(links) {
			w.topology.Links = append(w.topology.Links, placement.Link{From: link[:1], To: link[1:], Latency: latency})
		}
		w.setLinks(memnet.Condition{Delay: latency})
		defer func() {
			for _, n := range w.nodes {
				n.stop()
			}
			// Let the timers of what was cut off run out.
			time.Sleep(time.Minute)
		}()
		test(w)
	})
}

// onEachWay runs a test from a to b, which are neighbours or have a relay between them.
func onEachWay(t *testing.T, test func(w *world, a, b *node, oneWay time.Duration)) {
	t.Helper()
	for name, links := range map[string]string{"direct": "ab", "relayed": "ac cb"} {
		t.Run(name, func(t *testing.T) {
			inWorld(t, links, func(w *world) {
				w.startAll()
				w.must(w.nodes["a"].call("b"))
				test(w, w.nodes["a"], w.nodes["b"], time.Duration(len(w.topology.Links))*latency)
			})
		})
	}
}

func (w *world) setLinks(condition memnet.Condition) {
	for _, l := range w.topology.Links {
		w.net.Set(l.From, l.To, condition)
	}
}

func (w *world) startAll() {
	for _, n := range w.topology.Nodes {
		w.start(n.Name, "secret")
	}
	time.Sleep(time.Second)
}

func (w *world) kill(name string) {
	if n := w.nodes[name]; n != nil {
		w.net.Kill(name)
		n.stop()
	}
}

func (w *world) dialer(from string) func(context.Context, string, bool, string, string) (net.Conn, error) {
	dial := w.net.Dialer(from)
	return func(ctx context.Context, _ string, _ bool, network, address string) (net.Conn, error) {
		return dial(ctx, network, address)
	}
}

// start also restarts a node.
func (w *world) start(name string, secrets ...string) *node {
	w.kill(name)
	snapshot, err := placement.Identify(w.topology, time.Now())
	w.must(err)
	n := &node{name: name}
	config := Config{
		Node: name, Secrets: secrets, Dial: w.dialer(name), Log: slog.New(slog.NewTextHandler(&n.log, nil)),
		Snapshot: func() *placement.Snapshot { return snapshot },
	}
	w.adjust(&config)
	n.Transport = New(config)
	w.serve(n, n.Handler(&w.service), n.Close)
	return n
}

func (w *world) serve(n *node, handler http.Handler, closeTransport func()) {
	listener, err := w.net.Listen(n.name + ":80")
	w.must(err)
	if w.serverTLS != nil {
		listener = tls.NewListener(listener, w.serverTLS)
	}
	server := &http.Server{Handler: handler, ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) })
	w.nodes[n.name], n.stop = n, sync.OnceFunc(func() {
		_ = server.Close()
		closeTransport()
		serving.Wait()
	})
}

func (w *world) must(err error) {
	if w.Helper(); err != nil {
		w.Fatal(err)
	}
}

func (w *world) wantUnreachable(what string, err error) {
	if w.Helper(); !errors.Is(err, peering.ErrUnreachable) {
		w.Errorf("%s: got %v, want an unreachable node", what, err)
	}
}

func (n *node) call(to string) error {
	answer, err := n.Call(context.Background(), to, "op", []byte("hello"))
	if err == nil && string(answer) != n.name+" op hello" {
		return fmt.Errorf("wrong answer %q", answer)
	}
	return err
}

func push(from peering.Client, to string, data []byte) error {
	answer, err := from.Push(context.Background(), to, "put", nil, sending(data))
	if digest := sha256.Sum256(data); err == nil && string(answer) != "end"+string(digest[:]) {
		return fmt.Errorf("wrong digest of %d bytes", len(data))
	}
	return err
}

// pull also checks the bytes that came before a failure.
func pull(from peering.Client, to string, data []byte) error {
	var got bytes.Buffer
	err := from.Pull(context.Background(), to, "get", data, &got)
	if !bytes.HasPrefix(data, got.Bytes()) || err == nil && got.Len() < len(data) {
		return fmt.Errorf("pulled %d wrong bytes for %d", got.Len(), len(data))
	}
	return err
}
