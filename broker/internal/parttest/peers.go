package parttest

import (
	"bytes"
	"context"
	"io"
	"time"

	"databelt.dev/databelt/internal/peering"
)

// peers is a peering.Network that calls the other nodes' operations directly.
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

func (p peers) With(peering.Traffic) peering.Client      { return p }
func (p peers) Wait(string, peering.Class) time.Duration { return 0 }
func (p peers) Custodian(string) string                  { return "" }

func (p peers) Known(node string) (peering.Way, bool) {
	return peering.Way{Pace: 1e9}, p.Up(node)
}

func (p peers) Reach(_ context.Context, node string) (peering.Way, error) {
	way, up := p.Known(node)
	if !up {
		return way, &peering.UnreachableError{Node: node}
	}
	return way, nil
}
