// Package rpc makes typed calls between nodes, as JSON over a peering transport.
package rpc

import (
	"context"
	"encoding/json"
	"fmt"
	"io"

	"databelt.dev/databelt/internal/peering"
)

// Op is an operation, by the name that it has on the wire. Nodes of different
// releases meet, so its request and its answer only ever gain fields.
type Op[Request, Answer any] string

// Call asks a node, unless that is known to be down.
func (op Op[Request, Answer]) Call(ctx context.Context, peers peering.Client, node string, request Request) (Answer, error) {
	return op.Via(request, func(message []byte) ([]byte, error) {
		if !peers.Up(node) {
			return nil, &peering.UnreachableError{Node: node}
		}
		return peers.Call(ctx, node, string(op), message)
	})
}

// Via encodes a request, has exchange carry it, and decodes the answer.
func (op Op[Request, Answer]) Via(request Request, exchange func(message []byte) ([]byte, error)) (answer Answer, err error) {
	message, err := encode(request)
	if err == nil {
		message, err = exchange(message)
	}
	if err != nil {
		return answer, err
	}
	return decode[Answer](string(op), message)
}

// Pull asks a node for a stream, and copies it to into.
func (op Op[Request, Answer]) Pull(ctx context.Context, peers peering.Client, node string, request Request, into io.Writer) error {
	if !peers.Up(node) {
		return &peering.UnreachableError{Node: node}
	}
	message, err := json.Marshal(request)
	if err != nil {
		return err
	}
	return peers.Pull(ctx, node, string(op), message, into)
}

// Serve has serve answer the calls of this operation.
func (op Op[Request, Answer]) Serve(m *Mux, serve func(ctx context.Context, from string, request Request) (Answer, error)) {
	op.register(m, call, func(ctx context.Context, from string, request Request, _ any) (Answer, error) {
		return serve(ctx, from, request)
	})
}

// ServePush has serve take the streams that are pushed with this operation.
func (op Op[Request, Answer]) ServePush(m *Mux, serve func(context.Context, string, Request, peering.Stream) (Answer, error)) {
	op.register(m, push, func(ctx context.Context, from string, request Request, stream any) (Answer, error) {
		return serve(ctx, from, request, stream.(peering.Stream))
	})
}

// ServePull has serve write the streams that are pulled with this operation.
func (op Op[Request, Answer]) ServePull(m *Mux, serve func(context.Context, Request, io.Writer) error) {
	op.register(m, pull, func(ctx context.Context, _ string, request Request, stream any) (none Answer, err error) {
		return none, serve(ctx, request, stream.(io.Writer))
	})
}

func (op Op[Request, Answer]) register(m *Mux, k kind, serve func(context.Context, string, Request, any) (Answer, error)) {
	if m.handlers == nil {
		m.handlers = map[route]handler{}
	}
	m.handlers[route{k, string(op)}] = func(ctx context.Context, from string, message []byte, stream any) ([]byte, error) {
		request, err := decode[Request](string(op), message)
		if err != nil {
			return nil, err
		}
		answer, err := serve(ctx, from, request, stream)
		if err != nil {
			return nil, err
		}
		return json.Marshal(answer)
	}
}

// A request that carries payloads can have an encoding of its own, as JSON would bloat them.
type (
	packer   interface{ Pack() []byte }
	unpacker interface{ Unpack([]byte) error }
)

func encode(request any) ([]byte, error) {
	if p, ok := request.(packer); ok {
		return p.Pack(), nil
	}
	return json.Marshal(request)
}

func decode[T any](op string, message []byte) (value T, err error) {
	if u, ok := any(&value).(unpacker); ok {
		err = u.Unpack(message)
	} else {
		err = json.Unmarshal(message, &value)
	}
	if err != nil {
		return value, fmt.Errorf("unreadable %s message: %w", op, err)
	}
	return value, nil
}

// Mux is a peering.Server. Register its operations before it serves.
type Mux struct {
	// Check, if set, can refuse each call before it is served.
	Check    func() error
	handlers map[route]handler
}

type kind int

const (
	call kind = iota
	push
	pull
)

type route struct {
	kind kind
	op   string
}

type handler func(ctx context.Context, from string, message []byte, stream any) ([]byte, error)

// Answer implements peering.Server.
func (m *Mux) Answer(ctx context.Context, from, op string, message []byte) ([]byte, error) {
	if m.Check != nil {
		if err := m.Check(); err != nil {
			return nil, err
		}
	}
	return m.serve(ctx, route{call, op}, from, message, nil)
}

// Receive implements peering.Server.
func (m *Mux) Receive(ctx context.Context, from, op string, message []byte, stream peering.Stream) ([]byte, error) {
	return m.serve(ctx, route{push, op}, from, message, stream)
}

// Supply implements peering.Server.
func (m *Mux) Supply(ctx context.Context, from, op string, message []byte, stream io.Writer) error {
	_, err := m.serve(ctx, route{pull, op}, from, message, stream)
	return err
}

func (m *Mux) serve(ctx context.Context, r route, from string, message []byte, stream any) ([]byte, error) {
	if serve := m.handlers[r]; serve != nil {
		return serve(ctx, from, message, stream)
	}
	return nil, fmt.Errorf("this release does not know the request %q", r.op)
}
