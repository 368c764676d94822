package exchange

import (
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/peering"
)

// A frame is one byte of kind, class and flags; then its route and its turn, if it passes
// a relay; then its exchange's id, an offset, and for data a length and the bytes.
type frameKind byte

const (
	// frameData has the bytes at an offset of one direction of an exchange.
	frameData frameKind = iota
	// frameCredit says up to which offset the receiver has taken them. With no offset it asks a caller to reset an exchange that it does not have.
	frameCredit
	// frameReset ends an exchange.
	frameReset
	// frameBroken says that frames may have been lost on the hop of its route that ends at the offset.
	frameBroken
)

const (
	kindMask, classShift   = 3, 2
	flagCaller, flagRouted = 1 << 4, 1 << 5

	maxRouteBytes = 1 << 10
	// maxOffset keeps sums of offsets from overflowing.
	maxOffset = 1 << 60
	separator = ","
)

var errGarbled = errors.New("it sent a frame that cannot be read")

type frame struct {
	kind  frameKind
	class peering.Class
	// fromCaller is set if the node that began the exchange sent it.
	fromCaller bool
	// route names the nodes from its sender to its receiver. It is empty between neighbours.
	route  string
	turn   uint16
	id     uint64
	offset int64
	data   []byte
}

// appendHead appends all of a frame but its data, which has that size.
func (f *frame) appendHead(b []byte, size int) []byte {
	first := byte(f.kind) | byte(f.class-peering.Bulk)<<classShift
	if f.fromCaller {
		first |= flagCaller
	}
	if f.route == "" {
		b = append(b, first)
	} else {
		b = binary.AppendUvarint(append(b, first|flagRouted), uint64(len(f.route)))
		b = binary.BigEndian.AppendUint16(append(b, f.route...), f.turn)
	}
	if b = binary.AppendUvarint(binary.AppendUvarint(b, f.id), uint64(f.offset)); f.kind == frameData {
		b = binary.AppendUvarint(b, uint64(size))
	}
	return b
}

// parseFrame returns the first frame of some bytes, with which it shares memory, and the rest.
func parseFrame(b []byte) (f frame, rest []byte, _ error) {
	p := parser{rest: b}
	first := p.bytes(1)
	if p.failed || first[0] >= flagRouted<<1 {
		return f, nil, errGarbled
	}
	f.kind, f.class, f.fromCaller = frameKind(first[0]&kindMask), peering.Class(first[0]>>classShift&3)+peering.Bulk, first[0]&flagCaller != 0
	if first[0]&flagRouted != 0 {
		f.route, f.turn = string(p.bytes(p.number(maxRouteBytes))), p.uint16()
		p.failed = p.failed || f.route == ""
	}
	if f.id, f.offset = p.number(math.MaxUint64), int64(p.number(maxOffset)); f.kind == frameData {
		f.data = p.bytes(p.number(maxOffset))
		p.failed = p.failed || len(f.data) == 0
	}
	if p.failed {
		return frame{}, nil, errGarbled
	}
	return f, p.rest, nil
}

// parser reads fields. After one that is missing or out of range, all are zero.
type parser struct {
	rest   []byte
	failed bool
}

func (p *parser) bytes(size uint64) (b []byte) {
	if p.failed = p.failed || size > uint64(len(p.rest)); !p.failed {
		b, p.rest = p.rest[:size], p.rest[size:]
	}
	return b
}

func (p *parser) number(most uint64) uint64 {
	value, size := binary.Uvarint(p.rest)
	if p.failed = p.failed || size <= 0 || value > most; p.failed {
		return 0
	}
	p.rest = p.rest[size:]
	return value
}

func (p *parser) uint16() uint16 {
	if b := p.bytes(2); !p.failed {
		return binary.BigEndian.Uint16(b)
	}
	return 0
}

// reversed returns a route as its other end writes it.
func reversed(route string) string {
	nodes := strings.Split(route, separator)
	slices.Reverse(nodes)
	return strings.Join(nodes, separator)
}
