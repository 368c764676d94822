package exchange

import (
	"io"
	"slices"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
	"databelt.dev/databelt/adapters/peer/internal/route"
	"databelt.dev/databelt/internal/peering"
)

// outflow writes the data of a push or a pull.
type outflow struct {
	exchange *exchange
	traffic  peering.Traffic

	// busy is held for a Write, which can wait for the link.
	busy    chan struct{}
	ended   bool
	written int64
	// After a block that did not shrink, skip blocks go untried: twice as many each time.
	skip, penalty int
}

func newOutflow(x *exchange, traffic peering.Traffic) *outflow {
	return &outflow{exchange: x, traffic: traffic, busy: make(chan struct{}, 1)}
}

func (out *outflow) Write(data []byte) (written int, _ error) {
	out.busy <- struct{}{}
	defer func() { <-out.busy }()
	if out.ended {
		return 0, out.exchange.explain(errFinished)
	}
	for written < len(data) {
		if out.traffic.Progress != nil {
			out.traffic.Progress(out.written, false)
		}
		size, compress := out.plan(len(data) - written)
		block, shrunk := out.exchange.mux.codec.pack(blockData, data[written:written+size], compress)
		if shrunk {
			out.penalty = 0
		} else if compress {
			out.penalty = min(2*out.penalty+1, 64)
			out.skip = out.penalty
		}
		if err := out.exchange.write(block); err != nil {
			return written, out.exchange.explain(err)
		}
		written, out.written = written+size, out.written+int64(size)
	}
	if out.traffic.Progress != nil {
		out.traffic.Progress(out.written, false)
	}
	return written, nil
}

// end waits for a Write that is under way, and makes later ones fail.
func (out *outflow) end() {
	out.busy <- struct{}{}
	out.ended = true
	<-out.busy
}

// plan looks at the routes again, and returns the size of the next block and whether to compress it.
func (out *outflow) plan(left int) (size int, compress bool) {
	x := out.exchange
	// The routes are chosen for the whole stream, as far as it is known. Its end is left to path.waiting.
	known := max(out.traffic.Size, out.written+int64(left))
	if out.traffic.Ready != nil {
		known = max(known, out.traffic.Ready())
	}
	routes := x.mux.config.Routes(x.node, known)
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	if !x.calling {
		// The caller hears only of the breaks on routes that it knows.
		routes = slices.DeleteFunc(slices.Clone(routes), func(r route.Route) bool { return x.pathOf(r) == nil })
	}
	// A short stream keeps to the route that was chosen for it by the queues of that moment.
	if len(routes) > 0 && x.err == nil && (!x.calling || len(routes) > 1 || out.written > 512<<10 || x.pathOf(routes[0]) != nil) {
		x.use(routes)
	}
	// A compressed block is of use only when it is whole, so on a slow link blocks are short.
	most := int(min(max(x.pace/10, 32<<10), maxData))
	blocks := (left + most - 1) / most
	size = (left + blocks - 1) / blocks
	x.toCome = known - out.written - int64(size)
	out.skip--
	// The first megabyte shows whether a link that looks quick is so.
	return size, out.skip < 0 && size > 200 && (!x.quick || out.written < 1<<20)
}

// inflow reads the data of a push or a pull, up to the first block of another type.
type inflow struct {
	exchange *exchange
	// plain is what is left of a block that is read as it arrives, and expanded of one that was compressed.
	plain          int
	expanded, lent []byte
	// last and body are the block after the data, once that has come.
	last blockType
	body []byte
}

func (in *inflow) Read(p []byte) (n int, err error) {
	for in.plain == 0 && len(in.expanded) == 0 {
		if in.last != 0 {
			return 0, io.EOF
		} else if err := in.next(); err != nil {
			in.exchange.blame(err)
			return 0, in.exchange.explain(err)
		}
	}
	if in.plain == 0 {
		n = copy(p, in.expanded)
		in.expanded = in.expanded[n:]
		return n, nil
	}
	n, err = in.exchange.Read(p[:min(len(p), in.plain)])
	in.plain -= n
	return n, in.exchange.explain(err)
}

func (in *inflow) next() error {
	x := in.exchange
	buffer.Put(in.lent)
	in.lent = nil
	h, err := readBlockHead(x)
	switch {
	case err != nil:
	case h.kind == blockRequest || x.calling == (h.kind == blockTrailer) && h.kind != blockData:
		err = errBadBlock
	case h.kind != blockData:
		if in.body, err = x.readMessage(h); err == nil {
			x.mux.mu.Lock()
			in.last, x.readToEnd = h.kind, true
			x.mux.mu.Unlock()
		}
	case h.compressed:
		if in.lent, err = x.mux.codec.readBody(x, h, buffer.Get); err == nil {
			in.expanded = in.lent
		}
	default:
		in.plain = h.size
	}
	return err
}

// Trailer implements peering.Stream.
func (in *inflow) Trailer() []byte { return in.body }

// Abandon implements peering.Stream.
func (in *inflow) Abandon() {
	x := in.exchange
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	x.abandoned = true
	x.changed.Broadcast()
}

// explain makes an error of the exchange one that its users know.
func (x *exchange) explain(err error) error {
	if err == nil {
		return nil
	}
	return &peering.UnreachableError{Node: x.node, Cause: err.Error()}
}
