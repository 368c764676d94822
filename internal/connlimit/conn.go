package connlimit

import (
	"errors"
	"net"
	"net/http"
	"sync"
	"time"
)

const (
	// Parsed, a header of many short lines takes up to headerGrowth times its
	// bytes, which is about fieldCost for each line.
	headerGrowth, fieldCost = 16, 128
	// bulkyAfter is the bytes of a body from which it may hold large buffers, as any answer may.
	bulkyAfter = 16 << 10
)

// conn is a client's connection, which keeps account of its present request.
type conn struct {
	net.Conn
	listener *Listener
	// host is the client's address without its port.
	host string

	mu sync.Mutex
	usage
	// bounded is set while reads have a deadline. One with none is the server
	// watching for a hang-up while a handler works, and keeps nobody waiting.
	bounded, reading bool
	// left is set once the connection no longer counts, and unfreed is the cost of
	// the header that its server still held when it was cut.
	left    bool
	unfreed int64
}

// usage is what a request has cost so far.
type usage struct {
	lag Lag
	// begun is set at its first byte, and handled once its header is whole.
	begun, handled bool
	// headerCost is the memory that its header may take, and body the bytes read since.
	headerCost, body int64
	writingSince     time.Time
}

func (c *conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	c.reading = true
	c.account(0)
	c.mu.Unlock()

	n, err := c.Conn.Read(p)

	c.mu.Lock()
	if c.reading = false; !c.begun && n > 0 {
		// The pause between requests is not held against the next.
		c.begun, c.lag = true, Lag{}
	}
	c.account(n)
	inHeader := !c.handled && !c.left
	if inHeader {
		c.setHeaderCost(c.headerCost + headerGrowth*int64(n))
	} else {
		c.body += int64(n)
	}
	large := inHeader && c.headerCost > c.listener.headerShare()
	c.mu.Unlock()
	if large {
		c.listener.boundHeaders()
		// Reading on before the server has let go of the cut ones would outrun the bound.
		for c.listener.unfreed.Load() > 0 && !c.hasLeft() {
			time.Sleep(time.Millisecond)
		}
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) {
	c.mu.Lock()
	c.writingSince = time.Now()
	c.account(0)
	c.mu.Unlock()

	n, err := c.Conn.Write(p)

	c.mu.Lock()
	defer c.mu.Unlock()
	c.writingSince = time.Time{}
	c.account(n)
	return n, err
}

// account brings the lag up to date, and needs the lock.
func (c *conn) account(moved int) {
	c.lag.Moved(moved)
	if c.reading && c.bounded || !c.writingSince.IsZero() {
		c.lag.Wait()
	}
}

func (c *conn) SetReadDeadline(deadline time.Time) error {
	c.mu.Lock()
	c.bounded = !deadline.IsZero()
	c.account(0)
	c.mu.Unlock()
	return c.Conn.SetReadDeadline(deadline)
}

func (c *conn) SetDeadline(deadline time.Time) error {
	return errors.Join(c.SetReadDeadline(deadline), c.SetWriteDeadline(deadline))
}

// CloseWrite lets the server end an answer without a reset, which could lose it.
func (c *conn) CloseWrite() error {
	if half, can := c.Conn.(interface{ CloseWrite() error }); can {
		return half.CloseWrite()
	}
	return nil
}

func (c *conn) Close() error {
	defer c.listener.remove(c)
	c.leave()
	return c.Conn.Close()
}

// Exempt takes the connection out of the limits, and returns what it wraps.
func (c *conn) Exempt() net.Conn {
	c.leave()
	c.listener.remove(c)
	return c.Conn
}

// setHeaderCost needs the lock.
func (c *conn) setHeaderCost(cost int64) {
	if !c.left {
		c.listener.headerCosts.Add(cost - c.headerCost)
		c.headerCost = cost
	}
}

func (c *conn) leave() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setHeaderCost(0)
	c.listener.unfreed.Add(-c.unfreed)
	c.left, c.unfreed = true, 0
}

func (c *conn) hasLeft() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.left
}

func (c *conn) beginHandling(r *http.Request) {
	cost := len(r.RequestURI)
	for name, values := range r.Header {
		for _, value := range values {
			cost += fieldCost + len(name) + len(value)
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.listener.unfreed.Add(-c.unfreed)
	c.begun, c.handled, c.unfreed = true, true, 0
	c.setHeaderCost(int64(cost))
}

func (c *conn) endRequest() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.setHeaderCost(0)
	c.usage = usage{}
}

func (c *conn) snapshot() usage {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.usage
}

// abort closes the connection behind its server's back.
func (c *conn) abort() {
	c.mu.Lock()
	if !c.left && !c.handled {
		c.unfreed += c.headerCost
		c.listener.unfreed.Add(c.headerCost)
	}
	c.setHeaderCost(0)
	c.left = true
	writing := !c.writingSince.IsZero()
	c.mu.Unlock()
	if tcp, isTCP := c.Conn.(*net.TCPConn); isTCP && writing {
		// The system would else keep an answer that nobody takes, up to megabytes of it.
		_ = tcp.SetLinger(0)
	}
	_ = c.Conn.Close()
	c.listener.remove(c)
}
