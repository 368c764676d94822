package protocol1

import (
	"context"
	"io"
	"sync"
)

// inflow is the peering.Stream of a Push.
type inflow struct {
	ctx     context.Context
	abandon context.CancelFunc
	wire    *wire

	mu      sync.Mutex
	current frame
	trailer []byte
	ended   bool
}

func (in *inflow) Read(p []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	for len(in.current.body) == 0 {
		in.current.release()
		if in.ended {
			return 0, io.EOF
		}
		if err := in.advance(in.ctx); err != nil {
			return 0, err
		}
	}
	n := copy(p, in.current.body)
	in.current.body = in.current.body[n:]
	return n, nil
}

func (in *inflow) Trailer() []byte {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.trailer
}

func (in *inflow) Abandon() { in.abandon() }

func (in *inflow) advance(ctx context.Context) error {
	if ctx.Err() == nil {
		select {
		case <-ctx.Done():
		case f := <-in.wire.frames:
			switch f.kind {
			case kindData:
				in.current = f
				return nil
			case kindTrailer:
				in.trailer, in.ended = f.body, true
				return nil
			default:
				in.wire.fail(errProtocol)
			}
		}
	}
	return unreachable(in.wire.remote.name, context.Cause(ctx))
}

// drain discards what the Server left unread, up to the trailer or until the
// caller, which now has the answer, hangs up.
func (in *inflow) drain() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	for in.current.release(); !in.ended; in.current.release() {
		if err := in.advance(in.wire.ctx); err != nil {
			return err
		}
	}
	return nil
}

// outflow is the writer that answers a Pull.
type outflow struct {
	ctx  context.Context
	wire *wire

	mu     sync.Mutex
	packer packer
}

func (out *outflow) Write(data []byte) (int, error) {
	out.mu.Lock()
	defer out.mu.Unlock()
	err := context.Cause(out.ctx)
	if err == nil {
		if err = out.packer.send(out.wire, data); err == nil {
			return len(data), nil
		}
		out.wire.fail(err)
	}
	return 0, unreachable(out.wire.remote.name, err)
}

// settle waits for a Write that the Server left running, so that no data
// follows the answer.
func (out *outflow) settle() {
	out.mu.Lock()
	defer out.mu.Unlock()
	out.packer = packer{}
}
