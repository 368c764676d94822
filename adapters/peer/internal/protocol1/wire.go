package protocol1

import (
	"bufio"
	"context"
	"crypto/hmac"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync/atomic"
	"time"
)

const (
	tick = time.Second
	// pulseAfter is how long an exchange may send nothing before it sends a pulse.
	pulseAfter = 3 * time.Second
	// patience is how long an exchange waits for a single byte.
	patience = 13 * time.Second
	// The caller gives up an idle connection well before the callee does.
	callerIdle = 90 * time.Second
	calleeIdle = 2 * callerIdle
)

var (
	errSilent   = fmt.Errorf("nothing arrived for %v", patience)
	errFinished = errors.New("the connection is no longer needed")
	errHungUp   = errors.New("the connection was closed by the other side")
)

// wire is either end of a connection. Writes have no deadline: the other end
// sends pulses for as long as it lives, and silence closes the connection.
type wire struct {
	transport *Transport
	remote    *remote
	conn      net.Conn
	// address is where the caller dialled. It is empty at the callee.
	address string

	ctx  context.Context
	fail context.CancelCauseFunc

	in       *bufio.Reader
	verifier *signer
	// frames has no buffer, so a frame is taken before any later failure shows.
	frames chan frame

	// sending is held for a whole frame, which on a slow link is many seconds.
	sending chan struct{}
	signer  *signer
	sendErr error
	// preamble is the HTTP that goes out with the first frame.
	preamble         []byte
	pulses, receipts chan struct{}

	window window
	// taken counts the bytes of data that the reader has passed on.
	taken         atomic.Int64
	wantsReceipts atomic.Bool

	exchanges atomic.Int32
	listening atomic.Bool
	heard     atomic.Int64
	spoke     atomic.Bool
	// quiet counts the ticks since a byte arrived or an exchange began.
	quiet atomic.Int64
}

func (t *Transport) newWire(r *remote, conn net.Conn, early io.Reader, sign, verify *signer) *wire {
	w := &wire{
		transport: t, remote: r, conn: conn, signer: sign, verifier: verify,
		frames: make(chan frame), sending: make(chan struct{}, 1), pulses: make(chan struct{}, 1),
		receipts: make(chan struct{}, 1), window: window{opened: make(chan struct{}, 1)},
	}
	w.ctx, w.fail = context.WithCancelCause(t.ctx)
	w.in = bufio.NewReader(io.MultiReader(early, ear{w}))
	return w
}

// start runs the wire until it fails. greet reads what precedes the frames.
// The caller must have entered the transport.
func (w *wire) start(idle time.Duration, greet func() error) {
	tasks := &w.transport.tasks
	tasks.Go(func() {
		err := greet()
		if err == nil {
			err = w.listen()
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			// A Stream's reader must never take this for the end of the data.
			err = errHungUp
		}
		w.fail(err)
	})
	tasks.Go(w.pulsate)
	tasks.Go(func() {
		w.watch(idle)
		w.remote.forget(w)
		conn := w.conn
		if secure, ok := conn.(*tls.Conn); ok {
			// TLS would wait to say goodbye. Frames show a cut without that.
			conn = secure.NetConn()
		}
		_ = conn.Close()
	})
}

func (w *wire) begin() {
	w.quiet.Store(0)
	w.exchanges.Add(1)
}

func (w *wire) end() { w.exchanges.Add(-1) }

// watch counts ticks rather than time, so that a process that was itself
// suspended does not blame its peers.
func (w *wire) watch(idle time.Duration) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var mute time.Duration
	for {
		select {
		case <-w.ctx.Done():
			return
		case <-ticker.C:
		}
		busy := w.exchanges.Load() > 0
		if mute += tick; w.spoke.Swap(false) || !busy {
			mute = 0
		}
		if mute >= pulseAfter {
			w.pulse()
		}
		if !w.listening.Load() {
			continue // A slow consumer holds the reader up, not the peer.
		}
		switch quiet := time.Duration(w.quiet.Add(1)) * tick; {
		case busy && quiet > patience:
			w.fail(errSilent)
		case quiet > idle:
			w.fail(errFinished)
		}
	}
}

func (w *wire) pulse() { signal(w.pulses) }

// pulsate sends what the reader has to say, so that a blocked write never stops the reading.
func (w *wire) pulsate() {
	for {
		select {
		case <-w.ctx.Done():
			return
		case <-w.receipts:
			w.sendReceipt(0)
			continue
		case <-w.pulses:
		}
		err := w.send(kindPulse, binary.BigEndian.AppendUint64(nil, w.remote.meter.incomingRate()))
		// A reader that is listening finds out by itself, after any answer that is on its way.
		if err != nil && !w.listening.Load() {
			w.fail(err)
		}
	}
}

// send writes one frame. A long body is not copied.
func (w *wire) send(k kind, body []byte) error {
	w.sending <- struct{}{}
	defer func() { <-w.sending }()
	if w.sendErr != nil {
		return w.sendErr
	}
	head := slices.Concat(w.preamble, make([]byte, headerSize))
	w.preamble = nil
	putHeader(head[len(head)-headerSize:], k, len(body))
	pieces := net.Buffers{head, body, w.signer.tag(k, body)}
	if len(body) <= smallFrame {
		pieces = net.Buffers{slices.Concat(pieces...)}
	}
	pieces = w.shortenRecords(pieces)
	if _, w.sendErr = pieces.WriteTo(w.conn); w.sendErr != nil {
		return w.sendErr
	}
	w.spoke.Store(true)
	w.transport.config.Moved(w.remote.name, int64(headerSize+len(body)+tagSize), 0)
	return nil
}

// shortenRecords keeps TLS records short unless the link is known to be quick.
// The peer sees nothing of a record until all of it is there, and must not take
// a slow link that many streams share for a silent one.
func (w *wire) shortenRecords(pieces net.Buffers) (records net.Buffers) {
	const shortRecord, quick = 2 << 10, 1e6
	if _, secure := w.conn.(*tls.Conn); !secure {
		return pieces
	}
	if rate, _ := w.remote.meter.outgoingRate(); rate >= quick {
		return pieces
	}
	for _, piece := range pieces {
		records = slices.AppendSeq(records, slices.Chunk(piece, shortRecord))
	}
	return records
}

// ear reads the connection and notes each sign of life.
type ear struct{ *wire }

func (e ear) Read(p []byte) (int, error) {
	e.listening.Store(true)
	n, err := e.conn.Read(p)
	e.listening.Store(false)
	if n > 0 {
		e.heard.Add(int64(n))
		e.quiet.Store(0)
	}
	return n, err
}

func (w *wire) listen() error {
	gauge := gauge{meter: &w.remote.meter}
	for {
		f, err := w.read(&gauge)
		if err != nil {
			return err
		}
		if f.kind == kindPulse {
			if len(f.body) != 8 {
				return errProtocol
			}
			w.remote.meter.reported(binary.BigEndian.Uint64(f.body))
			continue
		}
		if f.kind == kindReceipt {
			if err := w.readReceipt(f.body); err != nil {
				return err
			}
			continue
		}
		if gauge.news() {
			w.pulse()
		}
		offered := time.Now()
		select {
		case w.frames <- f:
		case <-w.ctx.Done():
			return nil
		}
		gauge.heldUp(time.Since(offered))
		if f.kind == kindData {
			w.took(len(f.body))
		}
	}
}

func (w *wire) read(gauge *gauge) (frame, error) {
	began := time.Now()
	header, err := w.in.Peek(headerSize)
	gauge.awaited(time.Since(began))
	if err != nil {
		return frame{}, err
	}
	k, size, err := parseHeader(header)
	if err != nil {
		return frame{}, err
	}
	if k.isRequest() {
		// Pulses must flow already while a long message is arriving.
		w.begin()
	}
	f, signed := frame{kind: k}, headerSize+size
	var buffer []byte
	if k.isData() {
		buffer, f.block = room(signed + tagSize)
	} else {
		buffer = make([]byte, signed+tagSize)
	}
	if err := gauge.fill(buffer, w.in); err != nil {
		return frame{}, err
	}
	w.transport.config.Moved(w.remote.name, 0, int64(len(buffer)))
	f.body = buffer[headerSize:signed:signed]
	if !hmac.Equal(w.verifier.tag(k, f.body), buffer[signed:]) {
		return frame{}, errDamaged
	}
	if k == kindCompressed {
		return w.transport.codec.expand(f)
	}
	return f, nil
}

// next returns the next frame, or why there will be none.
func (w *wire) next() (frame, error) {
	select {
	case f := <-w.frames:
		return f, nil
	case <-w.ctx.Done():
		return frame{}, context.Cause(w.ctx)
	}
}
