package protocol1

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

	"go.uber.org/goleak"

	"databelt.dev/databelt/internal/peering"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// service echoes calls and digests pushes, unless a test says otherwise.
type service struct {
	answer  func(context.Context, []byte) ([]byte, error)
	receive func(context.Context, peering.Stream) ([]byte, error)
	supply  func(context.Context, io.Writer) error
	served  atomic.Int64
}

func (s *service) Answer(ctx context.Context, from, op string, message []byte) ([]byte, error) {
	s.served.Add(1)
	if s.answer != nil {
		return s.answer(ctx, message)
	}
	return fmt.Appendf(nil, "%s %s %s", from, op, message), nil
}

func (s *service) Receive(ctx context.Context, _, _ string, _ []byte, stream peering.Stream) ([]byte, error) {
	s.served.Add(1)
	if s.receive != nil {
		return s.receive(ctx, stream)
	}
	hash := sha256.New()
	_, err := io.Copy(hash, stream)
	return hash.Sum(stream.Trailer()), err
}

func (s *service) Supply(ctx context.Context, _, _ string, _ []byte, stream io.Writer) error {
	s.served.Add(1)
	return s.supply(ctx, stream)
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// readings returns synthetic JSON lines, with random numbers in them.
func readings(size int) []byte {
	random := rand.New(rand.NewPCG(1, 2))
	var data []byte
	for i := 0; len(data) < size; i++ {
		data = fmt.Appendf(data, `{"id":%d,"sensor":"gauge-%03d","lat":%.5f,"lon":%.5f,"level":%.2f,"flooded":%t}`+"\n",
			i, random.IntN(500), 48+random.Float64(), 16+random.Float64(), 9*random.Float64(), random.IntN(9) == 0)
	}
	return data[:size]
}

func writeAll(into io.Writer, data []byte) error {
	for len(data) > 0 {
		n, err := into.Write(data[:min(len(data), 512<<10)])
		if err != nil {
			return err
		}
		data = data[n:]
	}
	return nil
}

func sending(data []byte) func(context.Context, io.Writer) ([]byte, error) {
	return func(_ context.Context, into io.Writer) ([]byte, error) { return []byte("end"), writeAll(into, data) }
}

func mustPush(tb testing.TB, from *Transport, data []byte) {
	tb.Helper()
	answer, err := from.Push(tb.Context(), "b", "put", nil, sending(data))
	if digest := sha256.Sum256(data); err != nil || string(answer) != "end"+string(digest[:]) {
		tb.Errorf("push of %d bytes: answer %q, error %v", len(data), answer, err)
	}
}

func mustCall(tb testing.TB, from *Transport) {
	tb.Helper()
	if answer, err := from.Call(tb.Context(), "b", "op", []byte("hello")); err != nil || string(answer) != "a op hello" {
		tb.Errorf("call: answer %q, error %v", answer, err)
	}
}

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

func (j *journal) lines() int { return strings.Count(j.String(), "\n") }

// world is a caller a and a callee b, on a virtual clock, joined by an
// in-memory link that tests can slow down, silence, damage and listen to.
type world struct {
	*testing.T
	a, b       *Transport
	service    service
	logA, logB journal
	serverTLS  *tls.Config

	latency time.Duration
	// rate is in bytes per second, and shared by the connections.
	rate float64
	// tamper sees each piece on its way to b, and may change it.
	tamper            func(piece []byte)
	silent, refusing  atomic.Bool
	dials, generation atomic.Int64
	toB, toA          journal
	// unrecorded keeps a large transfer out of the journals, where it would cost more than the test.
	unrecorded bool

	mu       sync.Mutex
	free     [2]time.Time
	listener *listener
	stopB    func()
	relays   sync.WaitGroup
}

func inWorld(t *testing.T, test func(*world)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, latency: 20 * time.Millisecond}
		w.startB("secret")
		w.startA("secret")
		defer func() {
			w.a.Close()
			w.stopB()
			w.silent.Store(false)
			w.relays.Wait()
		}()
		test(w)
	})
}

func (w *world) startA(secrets ...string) {
	if w.a != nil {
		w.a.Close()
	}
	w.a = New(Config{
		Node: "a", Secrets: secrets, Dial: w.dial, Log: slog.New(slog.NewTextHandler(&w.logA, nil)),
		Address: func(node string) (string, bool) { return "http://b.test", node == "b" || node == "c" },
	})
}

// startB also restarts it, and a learns of that only when it next sends.
func (w *world) startB(secrets ...string) {
	w.generation.Add(1)
	if w.b != nil {
		w.stopB()
		time.Sleep(time.Millisecond)
	}
	b := New(Config{Node: "b", Secrets: secrets, Log: slog.New(slog.NewTextHandler(&w.logB, nil))})
	l := &listener{conns: make(chan net.Conn), closed: make(chan struct{})}
	server := &http.Server{Handler: b.Handler(&w.service), ReadTimeout: 5 * time.Minute, TLSConfig: w.serverTLS}
	var serving sync.WaitGroup
	serving.Go(func() {
		if server.TLSConfig != nil {
			_ = server.ServeTLS(l, "", "")
			return
		}
		_ = server.Serve(l)
	})
	w.mu.Lock()
	defer w.mu.Unlock()
	w.b, w.listener = b, l
	w.stopB = func() {
		_ = server.Close()
		b.Close()
		serving.Wait()
	}
}

func (w *world) dial(context.Context, string, bool, string, string) (net.Conn, error) {
	w.dials.Add(1)
	w.mu.Lock()
	l := w.listener
	w.mu.Unlock()
	if w.refusing.Load() {
		return nil, errors.New("connection refused")
	}
	caller, near := net.Pipe()
	far, callee := net.Pipe()
	select {
	case l.conns <- callee:
	case <-l.closed:
		return nil, errors.New("connection refused")
	}
	born := w.generation.Load()
	w.relays.Go(func() {
		w.relay(0, near, far, &w.toB, func() { _ = near.Close() })
		_ = far.Close()
	})
	w.relays.Go(func() {
		w.relay(1, far, near, &w.toA, func() {})
		if w.generation.Load() == born {
			_ = near.Close()
		}
	})
	return caller, nil
}

func (w *world) relay(direction int, from, to net.Conn, record *journal, reset func()) {
	type piece struct {
		data []byte
		due  time.Time
	}
	pieces := make(chan piece, 512)
	var delivering sync.WaitGroup
	defer delivering.Wait()
	defer close(pieces)
	delivering.Go(func() {
		for p := range pieces {
			for time.Sleep(time.Until(p.due)); w.silent.Load(); {
				time.Sleep(100 * time.Millisecond)
			}
			if p.data == nil {
				continue
			}
			if _, err := to.Write(p.data); err != nil {
				time.Sleep(w.latency + time.Microsecond)
				reset()
			}
		}
	})
	for {
		size := 16 << 10
		if w.rate > 0 && w.rate < 1e6 {
			size = 512
		}
		data := make([]byte, size)
		n, err := from.Read(data)
		if err != nil {
			pieces <- piece{due: time.Now().Add(w.latency)}
			return
		}
		if !w.unrecorded {
			_, _ = record.Write(data[:n])
		}
		if direction == 0 && w.tamper != nil {
			w.tamper(data[:n])
		}
		if w.rate > 0 {
			w.mu.Lock()
			wait := max(0, time.Until(w.free[direction])) + time.Duration(float64(n)/w.rate*1e9)
			w.free[direction] = time.Now().Add(wait)
			w.mu.Unlock()
			time.Sleep(wait)
		}
		pieces <- piece{data[:n], time.Now().Add(w.latency)}
	}
}

type listener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *listener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *listener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *listener) Addr() net.Addr { return &net.TCPAddr{} }

func timed(do func()) time.Duration {
	began := time.Now()
	do()
	return time.Since(began)
}
