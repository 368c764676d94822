package protocol1

import (
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/klauspost/compress/zstd"
)

// codec compresses frames one by one, so a stream holds no state of zstd's.
type codec struct {
	encoder func() *zstd.Encoder
	decoder func() *zstd.Decoder
	// speed is the compressor's, in bytes per second.
	speed atomic.Int64
}

func newCodec() *codec {
	workers := min(runtime.GOMAXPROCS(0), 4)
	// The constructors fail only for options that are out of range.
	c := &codec{
		encoder: sync.OnceValue(func() *zstd.Encoder {
			encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
				zstd.WithWindowSize(maxData), zstd.WithEncoderConcurrency(workers))
			return encoder
		}),
		decoder: sync.OnceValue(func() *zstd.Decoder {
			decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxData), zstd.WithDecoderConcurrency(workers))
			return decoder
		}),
	}
	c.speed.Store(200e6)
	return c
}

// shrink compresses data into a block, and reports whether that saved enough.
func (c *codec) shrink(data []byte, into *block) ([]byte, bool) {
	encoder := c.encoder()
	began := time.Now()
	packed := encoder.EncodeAll(data, into[:0])
	if len(packed) > len(data)-len(data)/16 {
		return nil, false
	}
	if took := time.Since(began); took > 0 && len(data) >= minTimedFrame {
		// Without a floor, a busy spell could switch compression off, and with it this measurement.
		const floor = 25e6
		speed := int64(max(floor, float64(len(data))/took.Seconds()))
		c.speed.Store((7*c.speed.Load() + speed) / 8)
	}
	return packed, true
}

// expand turns a compressed frame into a plain one of at most maxData bytes.
func (c *codec) expand(f frame) (frame, error) {
	defer f.release()
	into := blocks.Get().(*block)
	data, err := c.decoder().DecodeAll(f.body, into[:0])
	if err != nil {
		return frame{}, fmt.Errorf("%w: %w", errProtocol, err)
	}
	return frame{kind: kindData, body: data, block: into}, nil
}

const (
	minCompressed = 1 << 10
	maxSkipped    = 16
	// Compressed frames may be too short to time. While the rate is unknown or
	// older than rateLifetime, one frame goes plain after each plainEvery bytes.
	plainEvery   = 2 << 20
	rateLifetime = 10 * time.Second
)

// packer cuts one stream into frames, and compresses those for which it pays.
type packer struct {
	// After a frame that did not shrink, skip frames go untried; twice as many each time.
	skip, penalty int
}

func (p *packer) send(w *wire, data []byte) error {
	for len(data) > 0 {
		size := min(len(data), maxData)
		if err := p.sendFrame(w, data[:size]); err != nil {
			return err
		}
		data = data[size:]
	}
	return nil
}

func (p *packer) sendFrame(w *wire, data []byte) error {
	if err := w.window.admit(w.ctx, len(data)); err != nil {
		return err
	}
	if !p.worthTrying(w, len(data)) {
		return w.send(kindData, data)
	}
	scratch := blocks.Get().(*block)
	packed, ok := w.transport.codec.shrink(data, scratch)
	if !ok {
		blocks.Put(scratch)
		p.penalty = min(2*p.penalty+1, maxSkipped)
		p.skip = p.penalty
		return w.send(kindData, data)
	}
	defer blocks.Put(scratch)
	p.penalty = 0
	return w.send(kindCompressed, packed)
}

func (p *packer) worthTrying(w *wire, size int) bool {
	if size < minCompressed {
		return false
	}
	if p.skip > 0 {
		p.skip--
		return false
	}
	rate, age := w.remote.meter.outgoingRate()
	if rate > float64(w.transport.codec.speed.Load()) {
		return false
	}
	if (rate == 0 || age > rateLifetime) && w.remote.untimed.Add(int64(size)) > plainEvery {
		w.remote.untimed.Store(0)
		return false
	}
	return true
}
