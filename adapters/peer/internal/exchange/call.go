package exchange

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
	"sync"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/adapters/peer/internal/session"
	"databelt.dev/databelt/internal/peering"
)

type requestKind byte

const (
	kindCall requestKind = iota + 1
	kindPush
	kindPull
)

// Request is the start of an exchange.
type Request struct {
	// Routes lead to the node that is asked. There is at least one.
	Routes  []route.Route
	Traffic peering.Traffic
	Op      string
	Message []byte
}

// encode returns the body of its block. The traffic is in it for the sake of a pull's stream.
func (r *Request) encode(kind requestKind) []byte {
	b := append(make([]byte, 0, 32+len(r.Op)+len(r.Message)), byte(kind), byte(r.Traffic.Class-peering.Bulk))
	b = binary.AppendUvarint(binary.BigEndian.AppendUint16(b, turnOf(r.Traffic)), uint64(r.Traffic.Size))
	return append(append(binary.AppendUvarint(b, uint64(len(r.Op))), r.Op...), r.Message...)
}

func turnOf(t peering.Traffic) uint16 { return uint16(crc32.ChecksumIEEE([]byte(t.Turn))) }

// CheckSize refuses a message that is too large.
func CheckSize(what string, message []byte) error {
	if len(message) > peering.MaxMessage {
		return fmt.Errorf("%w: %s of %d bytes is over the limit of %d", peering.ErrTooLarge, what, len(message), peering.MaxMessage)
	}
	return nil
}

// begin starts an exchange, which ends with ctx. Always call end, and say whether the answer has come.
func (m *Mux) begin(ctx context.Context, r *Request, class peering.Class) (_ *exchange, end func(answered bool), _ error) {
	node := r.Routes[0][len(r.Routes[0])-1].To
	m.mu.Lock()
	m.lastID++
	x := m.newExchange(key{node: node, id: m.lastID, calling: true})
	x.class, x.turn, x.rank = class, turnOf(r.Traffic), r.Traffic.Rank
	if m.ctx.Err() != nil {
		x.fail(session.ErrClosed)
	} else if !x.use(r.Routes) {
		x.fail(errors.New("the link has just gone down"))
	}
	m.mu.Unlock()
	detach := context.AfterFunc(ctx, func() {
		(&inflow{exchange: x}).Abandon()
		x.abort(ctx.Err())
	})
	weight := int64(1 + len(r.Message)/callSize)
	if x.remote.calls.Acquire(x.ctx, weight) != nil {
		detach()
		x.close(true)
		return nil, nil, cmp.Or(ctx.Err(), x.explain(context.Cause(x.ctx)))
	}
	return x, func(answered bool) {
		detach()
		x.close(answered)
		x.remote.calls.Release(weight)
	}, nil
}

// Call is as in peering.Client.
func (m *Mux) Call(ctx context.Context, r Request) ([]byte, error) {
	return m.ask(ctx, &r, kindCall, r.Traffic.Class, nil)
}

// Pull is as in peering.Client.
func (m *Mux) Pull(ctx context.Context, r Request, into io.Writer) error {
	_, err := m.ask(ctx, &r, kindPull, peering.Control, into)
	return err
}

func (m *Mux) ask(ctx context.Context, r *Request, kind requestKind, class peering.Class, into io.Writer) ([]byte, error) {
	x, end, err := m.begin(ctx, r, class)
	if err != nil {
		return nil, err
	}
	in := &inflow{exchange: x}
	defer func() { end(in.last != 0) }()
	// If this fails, so does the read.
	_ = x.writeMessage(blockRequest, r.encode(kind))
	return in.conclude(ctx, into)
}

// conclude copies the data that the other node sends, and returns its answer. into is nil if there is to be no data.
func (in *inflow) conclude(ctx context.Context, into io.Writer) ([]byte, error) {
	var chunk []byte
	if into != nil {
		chunk = buffer.Get(64 << 10)
		defer buffer.Put(chunk)
	}
	for {
		n, err := in.Read(chunk)
		switch {
		case in.last == blockAnswer:
			return in.body, nil
		case in.last == blockFailure:
			code, message, _ := strings.Cut(string(in.body), " ")
			return nil, &peering.RemoteError{Node: in.exchange.node, Message: message, Code: peering.Code(code)}
		case err != nil:
			return nil, cmp.Or(ctx.Err(), err)
		case chunk == nil:
			return nil, in.exchange.explain(errBadBlock)
		}
		if written, err := into.Write(chunk[:n]); err != nil {
			return nil, err
		} else if written < n {
			return nil, io.ErrShortWrite
		}
	}
}

var errAnswered = errors.New("the peer has already answered")

// Push is as in peering.Client.
func (m *Mux) Push(ctx context.Context, r Request, write func(context.Context, io.Writer) ([]byte, error)) (answer []byte, outcome error) {
	x, end, err := m.begin(ctx, &r, r.Traffic.Class)
	if err != nil {
		return nil, err
	}
	in := &inflow{exchange: x}
	writing, stopWriting := context.WithCancelCause(ctx)
	var reading sync.WaitGroup
	reading.Go(func() {
		answer, outcome = in.conclude(ctx, nil)
		stopWriting(cmp.Or(outcome, errAnswered))
		end(in.last != 0)
	})
	// Should write panic, the exchange must still end.
	defer reading.Wait()
	defer x.abort(errors.New("the stream's source failed"))

	_ = x.writeMessage(blockRequest, r.encode(kindPush))
	out := newOutflow(x, r.Traffic)
	trailer, err := write(writing, out)
	if err = cmp.Or(err, CheckSize("a trailer", trailer)); err != nil && x.ctx.Err() == nil && writing.Err() == nil {
		x.abort(err)
		reading.Wait()
		return nil, err
	}
	if err == nil && x.writeMessage(blockTrailer, trailer) == nil && x.flush() == nil && r.Traffic.Progress != nil {
		r.Traffic.Progress(out.written, true)
	}
	reading.Wait()
	return answer, outcome
}
