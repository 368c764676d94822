package protocol1

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// Call implements peering.Client.
func (t *Transport) Call(ctx context.Context, node, op string, message []byte) ([]byte, error) {
	return t.ask(ctx, kindCall, node, op, message, nil)
}

// Pull implements peering.Client.
func (t *Transport) Pull(ctx context.Context, node, op string, message []byte, into io.Writer) error {
	_, err := t.ask(ctx, kindPull, node, op, message, into)
	return err
}

func (t *Transport) ask(ctx context.Context, k kind, node, op string, message []byte, into io.Writer) ([]byte, error) {
	x, err := t.newExchange(ctx, k, node, op, message)
	if err != nil {
		return nil, err
	}
	defer x.close()
	err = x.open()
	var f frame
	if err == nil {
		f, err = x.first(x.open)
	}
	if err == nil && k == kindPull && f.kind == kindAccepted {
		for f, err = x.wire.next(); err == nil && f.kind == kindData; f, err = x.wire.next() {
			n, err := into.Write(f.body)
			if err == nil && n < len(f.body) {
				err = io.ErrShortWrite
			}
			if f.release(); err != nil {
				return nil, err
			}
		}
	}
	return x.conclude(f, err)
}

// exchange is the caller's side of one request and its answer.
type exchange struct {
	transport *Transport
	remote    *remote
	ctx       context.Context
	address   string
	kind      kind
	// bulk selects a connection for streams.
	bulk    bool
	op      string
	message []byte

	attempts int
	// The rest describes the current attempt.
	wire        *wire
	reused      bool
	heardBefore int64
	began       time.Time
	detach      func() bool
	stopPacing  func()
	// clean is set when the wire is fit for another exchange.
	clean bool
}

func (t *Transport) newExchange(ctx context.Context, k kind, node, op string, message []byte) (*exchange, error) {
	if len(op) > maxOp {
		return nil, fmt.Errorf("an op of %d bytes is over the limit of %d", len(op), maxOp)
	}
	if err := checkSize("a message", message); err != nil {
		return nil, err
	}
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	address, ok := t.address(node)
	if !ok {
		return nil, unreachable(node, errors.New("the topology has no address for it"))
	}
	return &exchange{transport: t, remote: t.remote(node), ctx: ctx, address: address, kind: k, bulk: k.isBulk(), op: op, message: message}, nil
}

func checkSize(what string, message []byte) error {
	if len(message) > peering.MaxMessage {
		return fmt.Errorf("%w: %s of %d bytes is over the limit of %d", peering.ErrTooLarge, what, len(message), peering.MaxMessage)
	}
	return nil
}

func unreachable(node string, cause error) error {
	return &peering.UnreachableError{Node: node, Cause: cause.Error()}
}

// open begins an attempt by sending the request.
func (x *exchange) open() error {
	x.close()
	var w *wire
	if x.attempts++; x.attempts == 1 {
		w = x.remote.take(x.bulk, x.address)
	}
	if x.reused = w != nil; !x.reused {
		var err error
		if w, err = x.transport.dial(x.ctx, x.remote, x.address, x.bulk); err != nil {
			return err
		}
	}
	x.wire, x.heardBefore, x.began = w, w.heard.Load(), time.Now()
	x.detach = context.AfterFunc(x.ctx, func() { w.fail(errFinished) })
	w.begin()
	// If this fails, the reading side learns why: a refusal may be waiting there.
	_ = w.send(x.kind, slices.Concat([]byte{byte(len(x.op))}, []byte(x.op), x.message))
	return nil
}

// first returns the first frame of the reply. It tries again through reopen if
// a kept connection was dead, or the peer has corrected our idea of its clock.
func (x *exchange) first(reopen func() error) (frame, error) {
	const maxAttempts = 4
	for {
		f, err := x.wire.next()
		if err == nil {
			if x.timeRoundTrip(f); f.kind == kindAccepted {
				x.pace()
			}
			return f, nil
		}
		stale := x.reused && x.wire.heard.Load() == x.heardBefore && !errors.Is(err, errSilent)
		if curable := stale || errors.Is(err, errWrongClock); !curable || x.attempts == maxAttempts || x.ctx.Err() != nil {
			return f, err
		}
		if err := reopen(); err != nil {
			return f, err
		}
	}
}

func (x *exchange) timeRoundTrip(first frame) {
	if len(x.message)+len(first.body) > maxTimedBytes {
		return
	}
	took := time.Since(x.began)
	if len(first.body) >= reportSize {
		took -= time.Duration(binary.BigEndian.Uint64(first.body))
	}
	x.remote.meter.roundTrip(took)
}

// conclude turns the last frame, or the lack of it, into the caller's result.
func (x *exchange) conclude(last frame, err error) ([]byte, error) {
	if err == nil && (!last.kind.isLast() || len(last.body) < reportSize) {
		err = errProtocol
	}
	if err != nil {
		if x.ctx.Err() != nil {
			return nil, x.ctx.Err()
		}
		x.transport.lost(x.remote, err, x.kind == kindProbe)
		return nil, unreachable(x.remote.name, err)
	}
	x.clean = true
	x.remote.meter.reported(binary.BigEndian.Uint64(last.body[8:]))
	if x.kind == kindProbe {
		// The end of the outage cancels the probe, whose connection is worth keeping.
		x.close()
	}
	x.transport.reached(x.remote)
	switch last.kind {
	case kindFailure:
		message := string(last.body[reportSize:])
		return nil, &peering.RemoteError{Node: x.remote.name, Message: message, Code: peering.CodeOfText(message)}
	case kindCodedFailure:
		code, message, _ := strings.Cut(string(last.body[reportSize:]), " ")
		return nil, &peering.RemoteError{Node: x.remote.name, Message: message, Code: peering.Code(code)}
	}
	return last.body[reportSize:], nil
}

func (x *exchange) close() {
	w := x.wire
	if w == nil {
		return
	}
	x.wire = nil
	if x.stopPacing != nil {
		x.stopPacing()
	}
	w.end()
	if x.detach() && x.clean {
		x.remote.keep(x.bulk, w)
		return
	}
	w.fail(errFinished)
}
