package memnet

import (
	"errors"
	"io"
	"net"
	"sync"
	"time"
)

// conn is one end of a connection. Its errors are those of a TCP socket.
type conn struct {
	mu            *sync.Mutex
	local, remote addr
	in, out       *pipe
}

func (c *conn) Read(into []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	size, err := c.in.read(into)
	return size, c.explain("read", err)
}

func (c *conn) Write(data []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	size, err := c.out.write(data)
	return size, c.explain("write", err)
}

func (c *conn) explain(op string, err error) error {
	if err == nil || errors.Is(err, io.EOF) {
		return err
	}
	return &net.OpError{Op: op, Net: "tcp", Source: c.local, Addr: c.remote, Err: err}
}

// Close returns at once. What was written still arrives.
func (c *conn) Close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.in.reader.closed {
		return c.explain("close", net.ErrClosed)
	}
	c.in.close(&c.in.reader)
	c.out.close(&c.out.writer)
	return nil
}

// CloseWrite ends one direction, as an HTTP server does after refusing a body.
func (c *conn) CloseWrite() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.out.close(&c.out.writer)
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return c.local }
func (c *conn) RemoteAddr() net.Addr { return c.remote }

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) SetReadDeadline(t time.Time) error  { return c.setDeadline(&c.in.reader, t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.setDeadline(&c.out.writer, t) }

func (c *conn) setDeadline(e *end, t time.Time) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.in.reader.closed {
		return c.explain("set", net.ErrClosed)
	}
	e.deadline = t
	e.changed.Broadcast()
	return nil
}
