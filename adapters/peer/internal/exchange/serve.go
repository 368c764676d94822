package exchange

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

// accept makes the exchange that a neighbour's frame begins.
func (m *Mux) accept(k key, via *neighbour) *exchange {
	x := m.newExchange(k)
	x.via = via
	via.served++
	return x
}

const firstProbe, longestProbeGap = 5 * time.Second, time.Minute

// watchCaller asks now and then whether the caller still has the exchange. The news of a
// broken hop can overtake the frames that begin it, and then nothing else would end it.
func (x *exchange) watchCaller(gap time.Duration) {
	x.probe = time.AfterFunc(gap, func() {
		x.mux.mu.Lock()
		defer x.mux.mu.Unlock()
		if !x.started && gap == longestProbeGap {
			x.fail(errors.New("its request never came"))
		} else if x.err == nil {
			x.paths[0].signal(frameCredit, 0)
			x.watchCaller(min(2*gap, longestProbeGap))
		}
	})
}

// parsedRequest is a Request as the node that is asked sees it.
type parsedRequest struct {
	Request
	kind requestKind
	turn uint16
}

func parseRequest(body []byte) (r parsedRequest, _ error) {
	p := parser{rest: body}
	r.kind, r.Traffic.Class = requestKind(p.number(uint64(kindPull))), peering.Class(p.number(uint64(peering.Control-peering.Bulk)))+peering.Bulk
	r.turn, r.Traffic.Size = p.uint16(), int64(p.number(maxOffset))
	r.Op = string(p.bytes(p.number(math.MaxUint8)))
	if r.Message = p.rest; p.failed || r.kind < kindCall {
		return r, errBadBlock
	}
	return r, nil
}

func (x *exchange) readRequest() (r parsedRequest, _ error) {
	h, err := readBlockHead(x)
	if err != nil {
		return r, err
	} else if h.kind != blockRequest {
		return r, errBadBlock
	}
	body, err := x.readMessage(h)
	if err != nil {
		return r, err
	}
	return parseRequest(body)
}

func (x *exchange) serve() {
	r, err := x.readRequest()
	if err != nil {
		x.blame(err)
		x.close(false)
		return
	}
	x.mux.mu.Lock()
	if x.readToEnd = r.kind != kindPush; r.kind == kindPull {
		x.class, x.turn = r.Traffic.Class, r.turn
	}
	x.estimate()
	x.mux.mu.Unlock()

	answer, failure := x.callServer(&r)
	// What the Server made of being cut off is no answer, and cannot be sent.
	if failure = cmp.Or(failure, CheckSize("an answer", answer)); failure != nil {
		err = x.writeMessage(blockFailure, fmt.Appendf(nil, "%s %.4096s", peering.CodeOf(failure), failure.Error()))
	} else {
		err = x.writeMessage(blockAnswer, answer)
	}
	x.close(cmp.Or(err, x.flush()) == nil)
}

// blame drops a neighbour that has itself sent what no node would.
func (x *exchange) blame(err error) {
	if !errors.Is(err, errBadBlock) && !errors.Is(err, errTooMuch) {
		return
	}
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	if p := x.paths[0]; p.text == "" {
		for _, s := range p.first.sessions {
			s.Drop(err)
		}
	}
}

// estimate sizes an answer by its first link, until the routes to the caller are known.
func (x *exchange) estimate() {
	if p := x.paths[0]; len(p.first.active) > 0 {
		f := p.first.active[0].Figures()
		r := route.Route{{From: p.nodes[0], To: p.nodes[1], Rate: f.Rate, Pace: f.Pace, Latency: f.RoundTrip / 2}}
		for i := 2; i < len(p.nodes); i++ {
			// A relay's link is taken to be as long as the first, or long if that is short.
			r = append(r, route.Hop{From: p.nodes[i-1], To: p.nodes[i], Latency: max(f.RoundTrip/2, 50*time.Millisecond)})
		}
		x.use([]route.Route{r})
	}
}

func (x *exchange) callServer(r *parsedRequest) ([]byte, error) {
	ctx, cancel := context.WithCancel(x.ctx)
	defer cancel()
	server := x.mux.config.Server
	switch r.kind {
	case kindPush:
		in := &inflow{exchange: x}
		answer, err := server.Receive(ctx, x.node, r.Op, r.Message, in)
		// A read that the Server left running must not take what close frees.
		in.Abandon()
		return answer, err
	case kindPull:
		out := newOutflow(x, r.Traffic)
		err := server.Supply(ctx, x.node, r.Op, r.Message, out)
		// No data may follow the answer.
		out.end()
		return nil, err
	}
	return server.Answer(ctx, x.node, r.Op, r.Message)
}
