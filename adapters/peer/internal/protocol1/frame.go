package protocol1

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"hash"
	"hash/crc32"
	"sync"

	"databelt.dev/databelt/internal/peering"
)

// A frame is its kind (1 byte), the body's length (4), a CRC of those two (4),
// the body, and a tag (16). The CRC keeps a damaged length from making the
// reader wait for a body that never ends.
const (
	headerSize = 9
	tagSize    = 16

	// smallFrame is cheaper to allocate and copy than to pool or send in pieces.
	smallFrame = 4 << 10
	maxOp      = 255
	maxData    = 256 << 10
	maxControl = peering.MaxMessage + 1 + maxOp
	// reportSize is the start of an answer: the time worked and the incoming rate.
	reportSize = 16
)

type kind byte

const (
	// A request's body is the op's length, the op and the message.
	kindCall kind = iota + 1
	kindPush
	kindPull
	kindProbe
	// kindAccepted says that a stream's request has arrived.
	kindAccepted
	kindData
	kindCompressed
	kindTrailer
	// kindAnswer and kindFailure end an exchange.
	kindAnswer
	kindFailure
	// kindPulse shows that its sender is alive, and tells its incoming rate.
	kindPulse
	// kindReceipt tells how much data its sender has taken. A callee sends them if
	// the hello came with headerReceipts, and a caller once it has had one.
	kindReceipt
	// kindCodedFailure takes the place of kindFailure if the hello came with
	// headerCodes. Its text starts with the code, which may be empty, and a space.
	kindCodedFailure
)

func (k kind) isRequest() bool { return k >= kindCall && k <= kindProbe }
func (k kind) isBulk() bool    { return k == kindPush || k == kindPull }
func (k kind) isLast() bool    { return k == kindAnswer || k == kindFailure || k == kindCodedFailure }
func (k kind) isData() bool    { return k == kindData || k == kindCompressed }

var (
	errDamaged  = errors.New("a frame failed its check")
	errProtocol = errors.New("the peer broke the protocol")
)

// block holds any data frame.
type block [headerSize + maxData + tagSize]byte

var blocks = sync.Pool{New: func() any { return new(block) }}

// frame is a checked frame. A data frame's body is lent until release.
type frame struct {
	kind  kind
	body  []byte
	block *block
}

func (f *frame) release() {
	if f.block != nil {
		blocks.Put(f.block)
	}
	*f = frame{}
}

// room returns memory for a data frame, and the block to put back if it is pooled.
func room(size int) ([]byte, *block) {
	if size <= smallFrame {
		return make([]byte, size), nil
	}
	b := blocks.Get().(*block)
	return b[:size], b
}

func putHeader(header []byte, k kind, size int) {
	header[0] = byte(k)
	binary.BigEndian.PutUint32(header[1:], uint32(size))
	binary.BigEndian.PutUint32(header[5:], crc32.ChecksumIEEE(header[:5]))
}

func parseHeader(header []byte) (kind, int, error) {
	if binary.BigEndian.Uint32(header[5:]) != crc32.ChecksumIEEE(header[:5]) {
		return 0, 0, errDamaged
	}
	k, size := kind(header[0]), binary.BigEndian.Uint32(header[1:])
	if k < kindCall || k > kindCodedFailure || size > maxControl || k.isData() && size > maxData {
		return 0, 0, errProtocol
	}
	return k, int(size), nil
}

// signer computes the tags of one direction of one connection, in order. Data
// gets GMAC, which costs about as much as a plain checksum, and all else HMAC.
type signer struct {
	control  hash.Hash
	data     cipher.AEAD
	sequence uint64
	nonce    [12]byte
	sum      [sha256.Size]byte
}

func newSigner(h hello, secret, direction string) *signer {
	// Neither call can fail with a key of 32 bytes.
	key, _ := aes.NewCipher(h.derive(secret, direction+" data"))
	data, _ := cipher.NewGCM(key)
	return &signer{control: hmac.New(sha256.New, h.derive(secret, direction+" control")), data: data}
}

// tag returns the tag of the next frame. It is valid until the next call.
func (s *signer) tag(k kind, body []byte) []byte {
	s.sequence++
	s.nonce[0] = byte(k)
	binary.BigEndian.PutUint64(s.nonce[4:], s.sequence)
	if k.isData() {
		return s.data.Seal(s.sum[:0], s.nonce[:], nil, body)
	}
	s.control.Reset()
	s.control.Write(s.nonce[:])
	s.control.Write(body)
	return s.control.Sum(s.sum[:0])[:tagSize]
}
