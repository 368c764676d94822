package protocol1

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
)

// maxUnaccepted is a round trip of 110 ms at 300 Mbps.
const maxUnaccepted = 4 << 20

// headStart returns how much a Push may send, and keep for another attempt,
// before the peer has accepted it: enough to fill the link for two round trips.
func headStart(link Measurement) int {
	if link.Bandwidth == 0 {
		return maxUnaccepted
	}
	return int(min(maxUnaccepted, 2*maxData+link.Bandwidth/8*4*link.Latency.Seconds()))
}

var errAnswered = errors.New("the peer has already answered")

// Push implements peering.Client.
func (t *Transport) Push(ctx context.Context, node, op string, message []byte,
	write func(context.Context, io.Writer) ([]byte, error),
) ([]byte, error) {
	exchangeCtx, abandon := context.WithCancel(ctx)
	defer abandon()
	x, err := t.newExchange(exchangeCtx, kindPush, node, op, message)
	if err != nil {
		return nil, err
	}
	defer x.close()
	if err := x.open(); err != nil {
		return x.conclude(frame{}, err)
	}
	writeCtx, stopWriting := context.WithCancelCause(ctx)
	link, _ := x.remote.meter.measurement()
	p := &push{exchange: x, ctx: writeCtx, headStart: headStart(link), accepted: make(chan struct{})}

	var answer []byte
	var outcome error
	var reply sync.WaitGroup
	reply.Go(func() {
		answer, outcome = p.await()
		if outcome != nil {
			stopWriting(outcome)
		}
		stopWriting(errAnswered)
		if x.wire != nil && !p.complete.Load() {
			x.wire.fail(errFinished) // This frees a Write that is stuck in a frame.
		}
	})
	// Should write panic, the goroutine must still end before the exchange is closed.
	defer reply.Wait()
	defer abandon()

	trailer, err := write(writeCtx, p)
	if err == nil {
		err = checkSize("a trailer", trailer)
	}
	if err != nil && writeCtx.Err() == nil {
		return nil, err
	}
	if err == nil {
		p.finish(trailer)
	}
	reply.Wait()
	x.close() // Before abandon, which would take the connection with it.
	return answer, outcome
}

// push is the writer of a Push. Until the peer accepts the request it keeps a
// copy of the stream, since write cannot be run twice.
type push struct {
	exchange  *exchange
	ctx       context.Context
	headStart int
	accepted  chan struct{}
	// complete is set once the trailer is about to go out on the current wire.
	complete atomic.Bool

	mu       sync.Mutex
	packer   packer
	kept     []*block
	keptSize int
	finished bool
	trailer  []byte
}

func (p *push) await() ([]byte, error) {
	f, err := p.exchange.first(p.reopen)
	if err == nil && f.kind == kindAccepted {
		close(p.accepted)
		f, err = p.exchange.wire.next()
	}
	return p.exchange.conclude(f, err)
}

func (p *push) reopen() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.complete.Store(false)
	if err := p.exchange.open(); err != nil {
		return err
	}
	// As in open, a failure to send shows on the reading side.
	for i, b := range p.kept {
		_ = p.packer.send(p.exchange.wire, b[:min(maxData, p.keptSize-i*maxData)])
	}
	if p.finished {
		p.sendTrailer()
	}
	return nil
}

func (p *push) Write(data []byte) (int, error) {
	for written := 0; written < len(data); {
		piece := data[written:min(len(data), written+maxData)]
		sent, full := p.offer(piece)
		if sent {
			written += len(piece)
			continue
		}
		var resume chan struct{}
		if full {
			resume = p.accepted
		}
		select {
		case <-resume:
		case <-p.ctx.Done():
			return written, context.Cause(p.ctx)
		}
	}
	return len(data), nil
}

// offer sends a piece, unless too much is unaccepted or the exchange is lost.
func (p *push) offer(piece []byte) (sent, full bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ctx.Err() != nil || p.exchange.wire == nil {
		return false, false
	}
	select {
	case <-p.accepted:
		for _, b := range p.kept {
			blocks.Put(b)
		}
		p.kept = nil
		return p.packer.send(p.exchange.wire, piece) == nil, false
	default:
	}
	if p.keptSize+len(piece) > p.headStart {
		return false, true
	}
	for rest := piece; len(rest) > 0; {
		at := p.keptSize % maxData
		if at == 0 {
			p.kept = append(p.kept, blocks.Get().(*block))
		}
		n := copy(p.kept[len(p.kept)-1][at:maxData], rest)
		rest, p.keptSize = rest[n:], p.keptSize+n
	}
	// If this fails, so does every later frame, and another attempt starts from the copy.
	_ = p.packer.send(p.exchange.wire, piece)
	return true, false
}

func (p *push) finish(trailer []byte) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.finished, p.trailer = true, trailer
	if p.ctx.Err() == nil && p.exchange.wire != nil {
		p.sendTrailer()
	}
}

func (p *push) sendTrailer() {
	p.complete.Store(true)
	_ = p.exchange.wire.send(kindTrailer, p.trailer)
}
