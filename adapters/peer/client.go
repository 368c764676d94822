package peer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"databelt.dev/databelt/adapters/peer/internal/exchange"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

// client makes the exchanges of one kind of traffic.
type client struct {
	*Transport
	traffic peering.Traffic
}

// With implements peering.Network.
func (t *Transport) With(traffic peering.Traffic) peering.Client {
	// The class may have come from another node, by way of a stored delivery.
	traffic.Class, traffic.Size = min(max(traffic.Class, peering.Bulk), peering.Control), max(traffic.Size, 0)
	return client{t, traffic}
}

func (t *Transport) control() client { return client{t, peering.Traffic{Class: peering.Control}} }

// Call implements peering.Client.
func (t *Transport) Call(ctx context.Context, node, op string, message []byte) ([]byte, error) {
	return t.control().Call(ctx, node, op, message)
}

// Push implements peering.Client. Its stream is Normal traffic.
func (t *Transport) Push(ctx context.Context, node, op string, message []byte,
	write func(context.Context, io.Writer) ([]byte, error),
) ([]byte, error) {
	return client{t, peering.Traffic{}}.Push(ctx, node, op, message, write)
}

// Pull implements peering.Client. Its stream is Normal traffic.
func (t *Transport) Pull(ctx context.Context, node, op string, message []byte, into io.Writer) error {
	return client{t, peering.Traffic{}}.Pull(ctx, node, op, message, into)
}

// request finds the way for an exchange. It has no routes if the node runs the first release.
func (c client) request(ctx context.Context, node, op string, message []byte) (r exchange.Request, _ error) {
	if len(op) > math.MaxUint8 {
		return r, fmt.Errorf("an op of %d bytes is over the limit of %d", len(op), math.MaxUint8)
	} else if err := cmp.Or(exchange.CheckSize("a message", message), ctx.Err()); err != nil {
		return r, err
	}
	c.know(node)
	routes, _, err := c.router.Reach(ctx, node)
	return exchange.Request{Routes: c.choose(routes, c.traffic.Class, c.traffic.Size+int64(len(message))), Traffic: c.traffic, Op: op, Message: message}, err
}

// heed tells the router of an exchange that has broken off.
func (c client) heed(node string, err error) error {
	if broken, ok := errors.AsType[*peering.UnreachableError](err); ok && broken.Node == node {
		c.router.Failed(node, errors.New(broken.Cause))
	}
	return err
}

func (c client) Call(ctx context.Context, node, op string, message []byte) ([]byte, error) {
	r, err := c.request(ctx, node, op, message)
	if err != nil {
		return nil, err
	} else if len(r.Routes) == 0 {
		return c.legacy.Call(ctx, node, op, message)
	}
	answer, err := c.mux.Call(ctx, r)
	return answer, c.heed(node, err)
}

func (c client) Push(ctx context.Context, node, op string, message []byte, write func(context.Context, io.Writer) ([]byte, error)) ([]byte, error) {
	r, err := c.request(ctx, node, op, message)
	if err != nil {
		return nil, err
	} else if len(r.Routes) == 0 {
		return c.legacy.Push(ctx, node, op, message, write)
	}
	answer, err := c.mux.Push(ctx, r, write)
	return answer, c.heed(node, err)
}

func (c client) Pull(ctx context.Context, node, op string, message []byte, into io.Writer) error {
	r, err := c.request(ctx, node, op, message)
	if err != nil {
		return err
	} else if len(r.Routes) == 0 {
		return c.legacy.Pull(ctx, node, op, message, into)
	}
	return c.heed(node, c.mux.Pull(ctx, r, into))
}

// choose picks among the routes to one node, by what is queued on this node's links now.
func (t *Transport) choose(routes []route.Route, class peering.Class, size int64) []route.Route {
	if len(routes) > 1 {
		routes = t.withQueues(routes)
	}
	return route.Choose(routes, class, size)
}

func (t *Transport) withQueues(routes []route.Route) []route.Route {
	loaded := make([]route.Route, len(routes))
	for i, r := range routes {
		loaded[i] = slices.Clone(r)
		loaded[i][0].Queued, _ = t.mux.Queued(r[0].To)
	}
	return loaded
}

// routesFor is asked again and again during a stream. It leaves the queues out, since they hold that very stream.
func (t *Transport) routesFor(node string, size int64) []route.Route {
	routes, _ := t.router.Known(node)
	return route.Choose(routes, peering.Control, size)
}
