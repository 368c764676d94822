package session

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flynn/noise"

	"databelt.dev/databelt/adapters/peer/internal/buffer"
)

// A record is its length (2 bytes), a check of that (2), and a sealed body. The check
// keeps a damaged length from making the reader wait for a body that never ends.
// The body is the connections that its sender wants (1), the records with frames
// that it acknowledges (2), how long it held the last of those (2), and frames.
// flagLast in the first byte marks the last record on a connection that is no longer needed.
const (
	lengthSize, headSize, tagSize = 4, 5, 16
	maxRecord                     = 64 << 10
	flagLast                      = 1 << 7
	delayUnit                     = 100 * time.Microsecond

	// A record is acknowledged at once if ackAtOnce bytes are owed, and else with the next that leaves, or after ackDelay.
	ackAtOnce = 1 << 10
	ackDelay  = 25 * time.Millisecond
)

var errDamaged = errors.New("a record failed its check")

// conn is one connection of a session.
type conn struct {
	socket     net.Conn
	in         *bufio.Reader
	seal, open *noise.CipherState
	dialled    bool
	control    congestionControl
	// quiet counts the ticks since a byte arrived.
	quiet   atomic.Int64
	session *Session
	// ready, if set, is closed when the Handler knows of the session.
	ready chan struct{}
	// first is a record that was read before the connection joined its session.
	first []byte

	// The rest needs the session's lock.
	called sync.Cond
	// free is set while the writer waits. With fill it is to ask for frames, and with speak to send a record even if it has none.
	free, fill, speak bool
	mute              int
	// leaving is set when the next record is to be the last. saidLast and heardLast follow.
	leaving, saidLast, heardLast bool
	flights                      []flight
	inFlight                     int
	// owed counts the records that are yet to be acknowledged, and owedAt is when the last one came.
	owed, owedBytes int
	owedAt          time.Time
	ackTimer        *time.Timer
}

// newConn returns a connection of which early has been read already.
func newConn(socket net.Conn, early []byte) *conn {
	c := &conn{socket: socket}
	c.in = bufio.NewReader(io.MultiReader(bytes.NewReader(early), listener{c}))
	return c
}

// listener reads the socket and notes each sign of life.
type listener struct{ *conn }

func (l listener) Read(p []byte) (int, error) {
	n, err := l.socket.Read(p)
	if n > 0 && l.session != nil {
		l.quiet.Store(0)
		l.session.quiet.Store(0)
		l.session.Link.manager.config.Moved(l.session.Link.Peer, 0, int64(n))
	}
	return n, err
}

func (c *conn) close() {
	socket := c.socket
	if secure, ok := socket.(*tls.Conn); ok {
		// TLS would wait to say goodbye. Records show a cut without that.
		socket = secure.NetConn()
	}
	_ = socket.Close()
}

func (c *conn) askToSpeak() {
	c.speak = true
	c.called.Signal()
}

func (c *conn) awaitReady() {
	if c.ready != nil {
		<-c.ready
	}
}

func (c *conn) writeRecords() error {
	c.awaitReady()
	link := c.session.Link
	for {
		record := c.nextRecord()
		if record == nil {
			return nil
		}
		body := record[lengthSize:]
		last := body[0]&flagLast != 0
		body, err := c.seal.Encrypt(body[:0], nil, body)
		if err != nil {
			return err
		}
		binary.BigEndian.PutUint16(record, uint16(len(body)))
		binary.BigEndian.PutUint16(record[2:], uint16(crc32.ChecksumIEEE(record[:2])))
		n, err := c.socket.Write(record[:lengthSize+len(body)])
		buffer.Put(record)
		if link.manager.config.Moved(link.Peer, int64(n), 0); err != nil {
			return err
		} else if last {
			c.leave(&c.saidLast)
			return nil
		}
	}
}

// leave notes the end of one direction. After both, the session goes on without the connection.
func (c *conn) leave(ended *bool) {
	s := c.session
	s.mu.Lock()
	if *ended, c.leaving = true, true; !c.saidLast || !c.heardLast {
		c.askToSpeak()
		s.mu.Unlock()
		return
	}
	// What the other side has not acknowledged it reads all the same, or it ends the session.
	s.meter.inFlight -= c.inFlight
	if s.conns = slices.DeleteFunc(slices.Clone(s.conns), func(other *conn) bool { return other == c }); len(s.conns) == 0 {
		s.conns = []*conn{c}
		s.end(errHungUp)
	}
	s.pending = s.pending || s.waiting
	s.dispatch()
	s.mu.Unlock()
	c.close()
}

// nextRecord waits until there is something to say. It returns nil once the session has ended.
func (c *conn) nextRecord() []byte {
	s := c.session
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.ctx.Err() == nil {
		c.free = true
		if s.dispatch(); !c.fill && !c.speak {
			c.called.Wait()
			continue
		}
		c.free = false
		record := buffer.Get(maxRecord)[:lengthSize+headSize]
		if c.fill {
			record = c.addFrames(record)
		}
		if len(record) == lengthSize+headSize && !c.speak {
			buffer.Put(record)
			continue
		}
		head, acked := record[lengthSize:], min(c.owed, math.MaxUint16)
		if head[0] = byte(s.wanted()); c.leaving {
			head[0] |= flagLast
		}
		binary.BigEndian.PutUint16(head[1:], uint16(acked))
		binary.BigEndian.PutUint16(head[3:], uint16(min(time.Since(c.owedAt)/delayUnit, math.MaxUint16)))
		c.owed, c.owedBytes, c.mute, s.mute = c.owed-acked, 0, 0, 0
		c.speak = c.owed > 0
		return record
	}
	return nil
}

// addFrames releases the lock while it asks the Handler.
func (c *conn) addFrames(record []byte) []byte {
	s := c.session
	size, lowest := s.meter.room(time.Now())
	s.mu.Unlock()
	record, more := s.Link.manager.config.Handler.Fill(s, record, size, lowest)
	s.mu.Lock()
	c.fill, s.filling = false, false
	filled := len(record) > lengthSize+headSize
	if filled {
		f := s.meter.sent(len(record)+tagSize, time.Now())
		c.flights, c.inFlight = append(c.flights, f), c.inFlight+f.size
	}
	if !more {
		// A link that is too slow or too short to need several connections has no use for the extra bytes.
		if s.meter.ranDry(); filled && len(s.conns) > 2 {
			s.nudgeSoon()
		}
	}
	// The window may have opened meanwhile.
	now := time.Now()
	_, lowestNow := s.meter.room(now)
	s.pending, s.waiting = s.pending || more && (filled || lowestNow < lowest), more
	if wait := s.meter.nextAt.Sub(now); more && !s.pending && wait > 0 {
		s.wakeAfter(wait)
	}
	s.dispatch()
	return record
}

func (c *conn) readRecords() error {
	c.awaitReady()
	s := c.session
	config := &s.Link.manager.config
	// The listener could not count what came before the connection had a session.
	early := c.in.Buffered()
	if c.first != nil {
		early += lengthSize + len(c.first) + tagSize
	}
	config.Moved(s.Link.Peer, 0, int64(early))
	for {
		body, err := c.readRecord()
		switch {
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			return errHungUp
		case errors.Is(err, errDamaged):
			return violation{err}
		case err != nil:
			return err
		}
		last := body[0]&flagLast != 0
		news, err := c.readHead(body)
		if err == nil && len(body) > headSize {
			err = config.Handler.Receive(s, body[headSize:])
		}
		if buffer.Put(body); err != nil {
			return violation{err}
		}
		if news {
			config.Handler.Changed()
		}
		if last {
			c.leave(&c.heardLast)
			return nil
		}
	}
}

// readRecord returns the next body, in a buffer that is lent.
func (c *conn) readRecord() ([]byte, error) {
	if body := c.first; body != nil {
		c.first = nil
		return body, nil
	}
	length, err := c.in.Peek(lengthSize)
	if err != nil {
		return nil, err
	}
	size := int(binary.BigEndian.Uint16(length))
	if binary.BigEndian.Uint16(length[2:]) != uint16(crc32.ChecksumIEEE(length[:2])) || size < headSize+tagSize {
		return nil, errDamaged
	}
	_, _ = c.in.Discard(lengthSize)
	body := buffer.Get(size)
	if _, err := io.ReadFull(c.in, body); err != nil {
		return nil, err
	}
	if body, err = c.open.Decrypt(body[:0], nil, body); err != nil {
		return nil, errDamaged
	}
	return body, nil
}

// readHead reports whether the link's figures have changed by much.
func (c *conn) readHead(body []byte) (news bool, _ error) {
	s, now := c.session, time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(body) > headSize {
		c.owe(len(body), now)
	}
	if wanted := min(int(body[0]&^flagLast), mostWanted); wanted != s.wantedThere {
		s.wantedThere = wanted
		s.Link.wake()
	}
	acked := int(binary.BigEndian.Uint16(body[1:]))
	if acked > len(c.flights) {
		return false, errors.New("it acknowledged what was never sent")
	} else if acked == 0 {
		return false, nil
	}
	for _, f := range c.flights[:acked] {
		c.inFlight -= f.size
	}
	s.meter.acked(c.flights[:acked], time.Duration(binary.BigEndian.Uint16(body[3:]))*delayUnit, now)
	c.flights = c.flights[acked:]
	s.pending = s.pending || s.waiting
	s.dispatch()
	if figures := s.meter.figures(); figures.Differ(s.told) {
		s.told = figures
		s.Link.wake()
		return true, nil
	}
	return false, nil
}

func (c *conn) owe(size int, now time.Time) {
	c.owed, c.owedBytes, c.owedAt = c.owed+1, c.owedBytes+size, now
	switch {
	case c.owedBytes >= ackAtOnce:
		c.askToSpeak()
	case c.owed > 1:
	case c.ackTimer != nil:
		c.ackTimer.Reset(ackDelay)
	default:
		c.ackTimer = time.AfterFunc(ackDelay, func() {
			c.session.mu.Lock()
			defer c.session.mu.Unlock()
			if c.owed > 0 {
				c.askToSpeak()
			}
		})
	}
}
