// Package peering is the contract between a node's data plane and the
// transport that joins it to other nodes. The transport authenticates both
// sides and carries messages and streams; it does not know what they mean.
package peering

import (
	"context"
	"io"
)

// MaxMessage is the most bytes in a message, an answer or a trailer.
const MaxMessage = 4 << 20

// Client reaches other nodes by their names in the topology, and no one else.
// Calls have no deadline of their own: they fail when nothing moves.
type Client interface {
	// Call sends a message and returns the answer. As Control traffic, a short one never waits behind streams.
	Call(ctx context.Context, node, op string, message []byte) ([]byte, error)
	// Push sends a message, then all that write writes, then the trailer that it
	// returns. Each Write is sent without waiting for more. If write fails, the
	// peer's Stream fails, and Push returns that error. If the peer answers
	// early, Writes fail, write's context ends, and Push returns the answer.
	// write has always returned by the time Push does.
	Push(ctx context.Context, node, op string, message []byte,
		write func(context.Context, io.Writer) (trailer []byte, err error)) ([]byte, error)
	// Pull sends a message and copies the stream that answers it to into. An
	// error of into is returned as it is.
	Pull(ctx context.Context, node, op string, message []byte, into io.Writer) error
	// Up reports whether the node is worth trying: true until an exchange with
	// it fails as unreachable, and again once it answers a probe or calls us.
	// A node that is not in the topology, or has no address, is never up.
	Up(node string) bool
	// Changed returns a channel that is closed at the next change of any Up.
	Changed() <-chan struct{}
}

// Stream is the receiving end of a Push. Read yields only bytes that passed
// their checksum, and io.EOF only once an authentic trailer has arrived.
type Stream interface {
	io.Reader
	// Trailer is valid after io.EOF.
	Trailer() []byte
	// Abandon makes Read fail, also one that is blocked. The Push still gets its answer.
	Abandon()
}

// Server is the data plane's side. from is the authenticated caller. The
// context ends when the caller is gone or silent.
type Server interface {
	// Answer serves a Call.
	Answer(ctx context.Context, from, op string, message []byte) ([]byte, error)
	// Receive serves a Push. When ctx ends, a blocked Read of stream fails.
	Receive(ctx context.Context, from, op string, message []byte, stream Stream) ([]byte, error)
	// Supply serves a Pull. An error, also after some bytes, reaches the caller
	// as a RemoteError.
	Supply(ctx context.Context, from, op string, message []byte, stream io.Writer) error
}
