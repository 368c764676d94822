package parttest

import (
	"bytes"
	"context"
	"io"

	"databelt.dev/databelt/internal/peering"
)

// peers is a peering.Client that calls the other nodes' operations directly.
type peers struct {
	self  string
	nodes map[string]*Node
}

func (p peers) Changed() <-chan struct{} { return nil }

func (p peers) Up(node string) bool { return p.nodes[node] != nil && !p.nodes[node].Down.Load() }

func remote(node string, err error) error {
	if err == nil {
		return nil
	}
	return &peering.RemoteError{Node: node, Message: err.Error(), Code: peering.CodeOf(err)}
}

func (p peers) Call(ctx context.Context, node, op string, message []byte) ([]byte, error) {
	answer, err := p.nodes[node].Ops.Answer(ctx, p.self, op, message)
	return answer, remote(node, err)
}

func (p peers) Pull(ctx context.Context, node, op string, message []byte, into io.Writer) error {
	return remote(node, p.nodes[node].Ops.Supply(ctx, p.self, op, message, into))
}

func (p peers) Push(ctx context.Context, node, op string, message []byte, write func(context.Context, io.Writer) ([]byte, error)) (_ []byte, err error) {
	var s stream
	if s.trailer, err = write(ctx, &s); err != nil {
		return nil, err
	}
	answer, err := p.nodes[node].Ops.Receive(ctx, p.self, op, message, &s)
	return answer, remote(node, err)
}

type stream struct {
	bytes.Buffer
	trailer []byte
}

func (s *stream) Trailer() []byte { return s.trailer }
func (s *stream) Abandon()        {}
