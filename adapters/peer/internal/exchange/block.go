package exchange

import (
	"encoding/binary"
	"errors"
	"io"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
	"databelt.dev/databelt/internal/peering"
)

// The bytes of an exchange are blocks: a type, a length, the length once expanded if
// it is compressed, and a body. The caller sends a request and, for a push, data and a
// trailer. The other node sends data for a pull, and then an answer or a failure.
type blockType byte

const (
	blockRequest blockType = iota + 1
	blockData
	blockTrailer
	blockAnswer
	blockFailure

	flagCompressed = 1 << 7
	maxBlockHead   = 1 + 2*binary.MaxVarintLen32
	maxData        = 128<<10 - maxBlockHead
	maxBlock       = peering.MaxMessage + 1<<10
	// longMessage is the most that passes as Control traffic. More would hold up the nodes' other messages.
	longMessage = 16 << 10
)

var errBadBlock = errors.New("it sent a block that cannot be read")

// codec compresses blocks one by one, so a stream holds no state of zstd's, and a cut loses little.
type codec struct {
	encoder func() *zstd.Encoder
	decoder func() *zstd.Decoder
}

func newCodec() *codec {
	workers := min(runtime.GOMAXPROCS(0), 4)
	// The constructors fail only for options that are out of range.
	return &codec{
		encoder: sync.OnceValue(func() *zstd.Encoder {
			encoder, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
				zstd.WithWindowSize(256<<10), zstd.WithEncoderConcurrency(workers))
			return encoder
		}),
		decoder: sync.OnceValue(func() *zstd.Decoder {
			decoder, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(maxBlock), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderConcurrency(workers))
			return decoder
		}),
	}
}

// pack returns a block from buffer.Get, and whether it is compressed.
func (c *codec) pack(t blockType, body []byte, compress bool) (_ []byte, shrunk bool) {
	block := buffer.Get(maxBlockHead + len(body))[:0]
	if compress {
		scratch := buffer.Get(len(body))
		defer buffer.Put(scratch)
		if packed := c.encoder().EncodeAll(body, scratch[:0]); len(packed) < len(body)-len(body)/16 {
			block = binary.AppendUvarint(append(block, byte(t)|flagCompressed), uint64(len(packed)))
			return append(binary.AppendUvarint(block, uint64(len(body))), packed...), true
		}
	}
	return append(binary.AppendUvarint(append(block, byte(t)), uint64(len(body))), body...), false
}

// writeMessage writes a block that is not data.
func (x *exchange) writeMessage(t blockType, body []byte) error {
	x.mux.mu.Lock()
	compress := len(body) > 8<<10 || len(body) > 200 && !x.quick
	x.mux.mu.Unlock()
	block, _ := x.mux.codec.pack(t, body, compress)
	x.mux.mu.Lock()
	if x.class == peering.Control && len(block) > longMessage && x.sent+int64(x.unsentBytes) == 0 {
		x.class = peering.Normal
	}
	x.mux.mu.Unlock()
	return x.write(block)
}

// blockHead is what precedes a block's body.
type blockHead struct {
	kind       blockType
	compressed bool
	// size is that of the body as it is sent, and expanded as it is used.
	size, expanded int
}

func readBlockHead(in io.ByteReader) (h blockHead, err error) {
	first, err := in.ReadByte()
	if err != nil {
		return h, err
	}
	h.kind, h.compressed = blockType(first&^flagCompressed), first&flagCompressed != 0
	size, err := readLength(in)
	expanded, most := size, uint64(maxBlock)
	if err == nil && h.compressed {
		expanded, err = readLength(in)
	}
	if h.kind == blockData {
		most = maxData
	}
	if err == nil && (h.kind < blockRequest || h.kind > blockFailure || size > expanded || expanded > most) {
		err = errBadBlock
	}
	h.size, h.expanded = int(size), int(expanded)
	return h, err
}

func readLength(in io.ByteReader) (length uint64, _ error) {
	for shift := 0; shift < 32; shift += 7 {
		b, err := in.ReadByte()
		if length |= uint64(b&0x7f) << shift; err != nil || b < 0x80 {
			return length, err
		}
	}
	return 0, errBadBlock
}

// readBody returns a block's body as it is used, in memory from get.
func (c *codec) readBody(in io.Reader, h blockHead, get func(size int) []byte) ([]byte, error) {
	body := get(h.expanded)
	if !h.compressed {
		_, err := io.ReadFull(in, body)
		return body, err
	}
	packed := buffer.Get(h.size)
	defer buffer.Put(packed)
	if _, err := io.ReadFull(in, packed); err != nil {
		return nil, err
	}
	body, err := c.decoder().DecodeAll(packed, body[:0])
	if err != nil || len(body) != h.expanded {
		return nil, errBadBlock
	}
	return body, nil
}

func (x *exchange) readMessage(h blockHead) ([]byte, error) {
	if err := x.reserve(h.expanded); err != nil {
		return nil, err
	}
	return x.mux.codec.readBody(x, h, func(size int) []byte { return make([]byte, size) })
}
