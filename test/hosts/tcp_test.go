//go:build linux

package hosts

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
)

// connection is a bare TCP connection between two hosts.
type connection struct {
	tb               testing.TB
	dialed, accepted net.Conn
}

func connect(tb testing.TB, from, to *netns.Host) connection {
	tb.Helper()
	return connectAt(tb, from, to, to.IP)
}

func connectAt(tb testing.TB, from, to *netns.Host, ip string) connection {
	tb.Helper()
	listener := to.Listen(ip + ":0")
	dialed, err := from.Dial(tb.Context(), "tcp", listener.Addr().String())
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = dialed.Close() })
	accepted, err := listener.Accept()
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { _ = accepted.Close() })
	return connection{tb, dialed, accepted}
}

// transfer returns the time from the first byte written to the last byte read.
func (c connection) transfer(data []byte) time.Duration {
	c.tb.Helper()
	got, written := make([]byte, len(data)), make(chan error, 1)
	began := time.Now()
	_ = c.accepted.SetReadDeadline(began.Add(testenv.Patience))
	go func() {
		_, err := c.dialed.Write(data)
		written <- err
	}()
	if _, err := io.ReadFull(c.accepted, got); err != nil {
		c.tb.Fatal(err)
	}
	took := time.Since(began)
	if err := <-written; err != nil || !bytes.Equal(got, data) {
		c.tb.Fatalf("other data arrived: %v", err)
	}
	return took
}
