// Package connlimit keeps the slow and idle clients of an HTTP server within bounds.
// A fixed share for each address would not do: functions and senders come from
// one, and so does all that passes a proxy. So clients are left alone while there
// is room, and when there is none the slowest make way.
package connlimit

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// patience is the lag from which a client may have to make way. One whose
	// address does not hold the most connections gets longPatience, which is
	// enough for a handshake over a long link.
	patience, longPatience = 250 * time.Millisecond, 3 * time.Second
	// stallTimeout bounds each write, and a body whose handler sets no deadline of its own.
	stallTimeout  = time.Minute
	sweepInterval = 250 * time.Millisecond
	retryInterval = 10 * time.Millisecond
	warnInterval  = time.Minute
)

// Limits are what the clients of one listener may hold together.
type Limits struct {
	Connections int
	// SlowTransfers counts the slow clients in the middle of a large body or answer.
	SlowTransfers int
	// HeaderMemory is in bytes.
	HeaderMemory int64
}

// Listener is a listener that keeps its clients within limits. It goes under TLS,
// and its server must be given to Watch.
type Listener struct {
	net.Listener
	limits Limits
	log    *slog.Logger

	// headerCosts and unfreed are the sums over the connections.
	headerCosts, unfreed atomic.Int64
	// queueing is set while a new client waits for room.
	queueing atomic.Bool
	vacated  chan struct{}
	closed   <-chan struct{}
	stop     context.CancelFunc
	sweeping sync.WaitGroup

	mu     sync.Mutex
	conns  map[*conn]struct{}
	byHost map[string]int
	warned time.Time
}

// New wraps a listener. Closing the Listener closes that.
func New(listener net.Listener, limits Limits, log *slog.Logger) *Listener {
	ctx, stop := context.WithCancel(context.Background())
	c := &Listener{
		Listener: listener, limits: limits, log: log, closed: ctx.Done(), stop: stop,
		vacated: make(chan struct{}, 1), conns: map[*conn]struct{}{}, byHost: map[string]int{},
	}
	c.sweeping.Go(func() {
		ticker := time.NewTicker(sweepInterval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				c.sweep()
			case <-c.closed:
				return
			}
		}
	})
	return c
}

type connKey struct{}

// Watch has a server tell the Listener where its requests begin and end. The server
// needs a ReadHeaderTimeout and an IdleTimeout.
func (c *Listener) Watch(server *http.Server) {
	handler := server.Handler
	server.ConnContext = func(ctx context.Context, accepted net.Conn) context.Context {
		return context.WithValue(ctx, connKey{}, unwrap(accepted))
	}
	server.ConnState = func(accepted net.Conn, state http.ConnState) {
		if state == http.StateIdle {
			unwrap(accepted).endRequest()
		}
	}
	server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Context().Value(connKey{}).(*conn).beginHandling(r)
		c.boundHeaders()
		if r.ContentLength != 0 {
			// The server reads on in a body that no handler wanted, and must not wait for it for ever.
			_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(stallTimeout))
		}
		if c.queueing.Load() {
			// Clients that are never slow take turns with those that wait.
			w.Header().Set("Connection", "close")
		}
		handler.ServeHTTP(w, r)
	})
	// The server's own answer to "OPTIONS *" would read a body with no deadline.
	server.DisableGeneralOptionsHandler = true
}

func unwrap(accepted net.Conn) *conn {
	if secure, isTLS := accepted.(*tls.Conn); isTLS {
		accepted = secure.NetConn()
	}
	return accepted.(*conn)
}

// Accept returns the next connection once there is room for it.
func (c *Listener) Accept() (net.Conn, error) {
	accepted, err := c.Listener.Accept()
	if err != nil {
		return nil, err
	}
	host, _, _ := net.SplitHostPort(accepted.RemoteAddr().String())
	client := &conn{Conn: accepted, listener: c, host: host}
	defer c.queueing.Store(false)
	for !c.add(client) {
		if c.cutSlowest() {
			continue
		}
		c.queueing.Store(true)
		select {
		case <-c.vacated:
		case <-time.After(retryInterval):
		case <-c.closed:
			_ = accepted.Close()
			return nil, net.ErrClosed
		}
	}
	return client, nil
}

// Close stops listening. The connections are their server's to close.
func (c *Listener) Close() error {
	c.stop()
	c.sweeping.Wait()
	return c.Listener.Close()
}

func (c *Listener) add(client *conn) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.conns) >= c.limits.Connections {
		return false
	}
	c.conns[client] = struct{}{}
	c.byHost[client.host]++
	return true
}

func (c *Listener) remove(client *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, present := c.conns[client]; !present {
		return
	}
	delete(c.conns, client)
	if c.byHost[client.host]--; c.byHost[client.host] == 0 {
		delete(c.byHost, client.host)
	}
	select {
	case c.vacated <- struct{}{}:
	default:
	}
}

// standing is how a client is doing at one moment.
type standing struct {
	conn *conn
	usage
	// blame is its lag, times the connections of its address.
	blame float64
	// waiting is set if the server is waiting for it, and slow if it is also behind.
	waiting, slow bool
}

// standings holds the lock while it yields.
func (c *Listener) standings(yield func(standing) bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, most := time.Now(), 0
	for _, count := range c.byHost {
		most = max(most, count)
	}
	for client := range c.conns {
		use, count := client.snapshot(), c.byHost[client.host]
		lag, waiting := use.lag.Behind(now)
		slow := waiting && (lag >= longPatience || lag >= patience && count == most)
		if !yield(standing{client, use, lag.Seconds() * float64(count), waiting, slow}) {
			return
		}
	}
}

func (c *Listener) cutSlowest() bool {
	var slowest standing
	for s := range c.standings {
		if s.slow && s.blame > slowest.blame {
			slowest = s
		}
	}
	if slowest.conn != nil {
		c.cut(slowest.conn, "connections")
	}
	return slowest.conn != nil
}

func (c *Listener) headerShare() int64 { return c.limits.HeaderMemory / int64(c.limits.Connections) }

// boundHeaders has no patience, as a few megabytes of headers can fill the memory at once.
func (c *Listener) boundHeaders() {
	for c.headerCosts.Load() > c.limits.HeaderMemory {
		var largest standing
		for s := range c.standings {
			if (s.waiting || !s.handled) && s.headerCost > largest.headerCost {
				largest = s
			}
		}
		// The excess may be that of requests that the server is working on.
		if largest.headerCost <= c.headerShare() {
			return
		}
		c.cut(largest.conn, "memory for headers")
	}
}

func (c *Listener) sweep() {
	var stalled []*conn
	var transfers []standing
	for s := range c.standings {
		if writing := !s.writingSince.IsZero(); writing && time.Since(s.writingSince) >= stallTimeout {
			stalled = append(stalled, s.conn)
		} else if s.slow && (writing || s.body > bulkyAfter) {
			transfers = append(transfers, s)
		}
	}
	for _, client := range stalled {
		client.abort()
	}
	slices.SortFunc(transfers, func(a, b standing) int { return cmp.Compare(a.blame, b.blame) })
	for _, w := range transfers[min(len(transfers), c.limits.SlowTransfers):] {
		c.cut(w.conn, "buffers")
	}
	c.boundHeaders()
}

func (c *Listener) cut(client *conn, shortOf string) {
	client.abort()
	c.mu.Lock()
	due := c.warned.IsZero() || time.Since(c.warned) >= warnInterval
	if due {
		c.warned = time.Now()
	}
	c.mu.Unlock()
	if due {
		c.log.Warn("closing the connections of slow and idle clients to make room",
			"lacking", shortOf, "listener", c.Addr().String(), "client", client.host)
	}
}
