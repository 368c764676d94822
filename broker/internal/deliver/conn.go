package deliver

import (
	"context"
	"errors"
	"io"
	"net"
	"sync/atomic"
	"syscall"
)

type dialFunc = func(ctx context.Context, network, address string) (net.Conn, error)

// awaitingAnswers makes each connection an answerConn.
func awaitingAnswers(dial dialFunc) dialFunc {
	return func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &answerConn{Conn: conn}, nil
	}
}

// answerConn leaves it to the reading side to say how a request ended. A receiver that
// answers and closes before it has read the body makes the next write fail, and net/http
// would then drop the answer. If there is no answer, the read fails too.
type answerConn struct {
	net.Conn
	// reset is set if a write has taken the news of a reset, which a socket gives only once.
	reset atomic.Bool
}

func (c *answerConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err == nil || errors.Is(err, net.ErrClosed) {
		return n, err
	}
	if errors.Is(err, syscall.ECONNRESET) {
		c.reset.Store(true)
	}
	return len(p), nil
}

func (c *answerConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if errors.Is(err, io.EOF) && c.reset.Load() {
		// A reply with no length would otherwise pass for whole.
		err = syscall.ECONNRESET
	}
	return n, err
}
