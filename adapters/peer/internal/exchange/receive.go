package exchange

import (
	"cmp"
	"errors"
	"slices"
)

const (
	// creditEvery is how much a receiver takes before it says so. It must be less than any window.
	creditEvery = ownWindow / 2
	// maxPieces bounds the work of putting a stream in order.
	maxPieces = 1 << 16
	maxPaths  = 64
)

// receiver is the incoming direction of an exchange.
type receiver struct {
	// pieces are sorted by offset. read is the offset of the next byte to read, and told that of the last credit.
	pieces     []piece
	read, told int64
	credits    int
	// started is set once a served exchange has its goroutine, and readToEnd when no frame of it is left to come.
	started, readToEnd bool
	// abandoned makes reads fail, although the exchange goes on.
	abandoned bool
	// reserved is the memory of its messages.
	reserved int
}

var errAbandoned = errors.New("the stream was abandoned")

func (x *exchange) arrive(from *neighbour, f *frame) error {
	// A frame may start inside the window and end beyond it.
	if end := f.offset + int64(len(f.data)); end > x.told+maxWindow+1<<16 || len(x.pieces) == maxPieces {
		return errTooMuch
	}
	i, _ := slices.BinarySearchFunc(x.pieces, f.offset, func(p piece, offset int64) int { return cmp.Compare(p.offset, offset) })
	if f.offset < x.read || i > 0 && x.pieces[i-1].end() > f.offset || i < len(x.pieces) && x.pieces[i].offset < f.offset+int64(len(f.data)) {
		return errors.New("it sent the same bytes of a stream twice")
	}
	if i > 0 && x.pieces[i-1].join(from, f) {
		return nil
	}
	p := from.hold(f.data)
	p.offset = f.offset
	if x.pieces = slices.Insert(x.pieces, i, p); i == 0 {
		x.changed.Broadcast()
	}
	if !x.calling && !x.started && f.offset == 0 {
		x.started = true
		x.mux.serving.Go(x.serve)
	}
	return nil
}

// join appends a frame to a small piece that it follows, so that short writes cost no more than their bytes.
func (p *piece) join(from *neighbour, f *frame) bool {
	const small = 1 << 10
	if p.end() != f.offset || p.from != from || len(p.data)+len(f.data) > small {
		return false
	}
	from.held -= cap(p.data)
	p.data = append(p.data, f.data...)
	from.held += cap(p.data)
	return true
}

func (p piece) end() int64 { return p.offset + int64(len(p.data)) }

// Read reads the incoming bytes. Those that arrived before a failure come first.
func (x *exchange) Read(into []byte) (n int, _ error) {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	for x.abandoned || len(x.pieces) == 0 || x.pieces[0].offset > x.read {
		if x.abandoned {
			return 0, errAbandoned
		} else if x.err != nil {
			return 0, x.err
		}
		x.changed.Wait()
	}
	// A long copy would keep the links waiting for the lock.
	const most = 128 << 10
	for n < min(len(into), most) && len(x.pieces) > 0 && x.pieces[0].offset <= x.read {
		p := x.pieces[0]
		copied := copy(into[n:], p.data[x.read-p.offset:])
		if n, x.read = n+copied, x.read+int64(copied); x.read == p.end() {
			p.release()
			x.pieces[0], x.pieces = piece{}, x.pieces[1:]
		}
	}
	if x.read-x.told >= creditEvery && x.err == nil {
		x.told = x.read
		x.nextForCredit().signal(frameCredit, x.read)
	}
	return n, nil
}

// nextForCredit takes turns among a caller's routes, which shows the other node that it may use them.
func (x *exchange) nextForCredit() *path {
	for range x.paths {
		if x.credits++; x.paths[x.credits%len(x.paths)].chosen {
			break
		}
	}
	return x.paths[x.credits%len(x.paths)]
}

// ReadByte lets numbers be read from the incoming bytes.
func (x *exchange) ReadByte() (byte, error) {
	var b [1]byte
	_, err := x.Read(b[:])
	return b[0], err
}

func (x *exchange) dropPieces() {
	for _, p := range x.pieces {
		p.release()
	}
	x.pieces = nil
}

// reserve counts the memory of a message that a neighbour has announced.
func (x *exchange) reserve(size int) error {
	x.mux.mu.Lock()
	defer x.mux.mu.Unlock()
	if x.via == nil {
		return nil
	}
	if x.reserved, x.via.held = x.reserved+size, x.via.held+size; x.via.held > maxHeld {
		return errTooMuch
	}
	return nil
}
