package admin

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/history"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/rpc"
)

const opPrefix = "admin-"

// What the admin sides of nodes ask of each other.
const (
	opRecord      rpc.Op[recordRequest, recordAnswer]            = opPrefix + "record"
	opStates      rpc.Op[listRequest, part[adminapi.State]]      = opPrefix + "states"
	opDeadLetters rpc.Op[listRequest, part[adminapi.DeadLetter]] = opPrefix + "dead-letters"
	opSettle      rpc.Op[settleRequest, settleAnswer]            = opPrefix + "settle"
	opStatus      rpc.Op[struct{}, status]                       = opPrefix + "status"
	opTallies     rpc.Op[[]string, map[string]history.Tally]     = opPrefix + "tallies"
	opLinks       rpc.Op[struct{}, linksAnswer]                  = opPrefix + "links"
)

const (
	// patience is how long a command waits for one node, and pagePatience the page.
	patience     = 10 * time.Second
	pagePatience = 3 * time.Second
	maxAsking    = 64
)

// Peers returns what serves other nodes: the data plane, and this Server's own requests.
func (s *Server) Peers() peering.Server { return peerServer{s.config.Node, s} }

type peerServer struct {
	peering.Server
	admin *Server
}

func (p peerServer) Answer(ctx context.Context, from, op string, message []byte) ([]byte, error) {
	if strings.HasPrefix(op, opPrefix) {
		return p.admin.ops.Answer(ctx, from, op, message)
	}
	return p.Server.Answer(ctx, from, op, message)
}

func (s *Server) registerOps() {
	opRecord.Serve(&s.ops, s.ownRecord)
	opStates.Serve(&s.ops, s.ownStates)
	opDeadLetters.Serve(&s.ops, s.ownDeadLetters)
	opSettle.Serve(&s.ops, s.settleOwn)
	opStatus.Serve(&s.ops, s.ownStatus)
	opTallies.Serve(&s.ops, s.ownTallies)
	opLinks.Serve(&s.ops, s.ownLinks)
}

// hosts returns the nodes that run Databelt, in the topology's order.
func (s *Server) hosts() []string {
	var hosts []string
	if document := s.config.Node.Routes(); document != nil {
		hosts = routes.Hosts(document.Topology)
	}
	if !slices.Contains(hosts, s.config.Name) {
		hosts = append(hosts, s.config.Name)
	}
	return hosts
}

// ask puts a request to one node, which may be this one.
func ask[Request, Answer any](ctx context.Context, s *Server, host string, op rpc.Op[Request, Answer], wait time.Duration, request Request) (Answer, error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	answer, err := op.Via(request, func(message []byte) ([]byte, error) {
		switch {
		case host == s.config.Name:
			return s.ops.Answer(ctx, host, string(op), message)
		case s.config.Peers.Up(host):
			return s.config.Peers.Call(ctx, host, string(op), message)
		}
		return nil, errors.New("it is down, or no link leads to it")
	})
	if err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded) {
		err = fmt.Errorf("no answer within %s", wait)
	}
	return answer, err
}

// each runs work for several nodes at once, and returns those for which it failed.
func each(hosts []string, work func(i int, host string) error) []adminapi.Unreachable {
	errs := make([]error, len(hosts))
	var asking errgroup.Group
	asking.SetLimit(maxAsking)
	for i, host := range hosts {
		asking.Go(func() error {
			errs[i] = work(i, host)
			return nil
		})
	}
	_ = asking.Wait()
	unreachable := []adminapi.Unreachable{}
	for i, err := range errs {
		if err != nil {
			unreachable = append(unreachable, adminapi.Unreachable{Node: hosts[i], Reason: redact.Secrets(err.Error())})
		}
	}
	return unreachable
}

// gather puts one request to several nodes. The answer of one that fails is left zero.
func gather[Request, Answer any](
	ctx context.Context, s *Server, hosts []string, op rpc.Op[Request, Answer], wait time.Duration, request Request,
) ([]Answer, []adminapi.Unreachable) {
	answers := make([]Answer, len(hosts))
	return answers, each(hosts, func(i int, host string) (err error) {
		answers[i], err = ask(ctx, s, host, op, wait, request)
		return err
	})
}

// without returns the hosts that are worth a second request.
func without(hosts []string, unreachable []adminapi.Unreachable) []string {
	gone := map[string]bool{}
	for _, u := range unreachable {
		gone[u.Node] = true
	}
	return slices.DeleteFunc(slices.Clone(hosts), func(host string) bool { return gone[host] })
}

// shared lets any number of open pages cost what one does.
type shared[T any] struct {
	mu    sync.Mutex
	value T
	until time.Time
}

func (c *shared[T]) get(build func() T) T {
	const life = 500 * time.Millisecond
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Now().After(c.until) {
		c.value = build()
		c.until = time.Now().Add(life)
	}
	return c.value
}
