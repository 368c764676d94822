package memnet

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"time"
)

// capacity is the least window of a connection.
const capacity = 256 << 10

// pipe is one direction of a connection. Its reader applies the link's condition,
// so no goroutine has to carry the bytes. All methods need the network's lock.
type pipe struct {
	link           *link
	reader, writer end
	// writing keeps the bytes of one Write together.
	writing bool
	broken  bool
	// lost is set once the link has been a black hole.
	lost bool

	buffer bytes.Buffer
	// The buffer holds first the bytes that can be read, then those whose turn on
	// the link is under way, then those that wait for one, and last the delayed.
	readable int
	turn     batch
	queued   int
	delayed  []batch
	// endsAt is when the reader learns that the writer has closed.
	endsAt time.Time
}

// batch is a number of bytes, and when they move on.
type batch struct {
	size int
	due  time.Time
}

// end is the reading or the writing side of a pipe.
type end struct {
	changed  sync.Cond
	deadline time.Time
	closed   bool
}

func newPipe(mu *sync.Mutex, l *link) *pipe {
	p := &pipe{link: l}
	p.reader.changed.L, p.writer.changed.L = mu, mu
	l.pipes[p] = struct{}{}
	return p
}

func (p *pipe) failure(e *end, now time.Time) error {
	switch {
	case e.closed:
		return net.ErrClosed
	case !e.deadline.IsZero() && !now.Before(e.deadline):
		return os.ErrDeadlineExceeded
	case p.broken:
		return syscall.ECONNRESET
	}
	return nil
}

// wait returns after a change, at the deadline, or at the given time unless that is zero.
func (e *end) wait(until time.Time) {
	if until.IsZero() || !e.deadline.IsZero() && e.deadline.Before(until) {
		until = e.deadline
	}
	if !until.IsZero() {
		defer time.AfterFunc(time.Until(until), func() {
			e.changed.L.Lock()
			defer e.changed.L.Unlock()
			e.changed.Broadcast()
		}).Stop()
	}
	e.changed.Wait()
}

func (p *pipe) silent() bool { return p.lost || p.link.Stalled }

func (p *pipe) wake() {
	p.reader.changed.Broadcast()
	p.writer.changed.Broadcast()
}

func (p *pipe) write(data []byte) (written int, err error) {
	for p.writing {
		p.writer.changed.Wait()
	}
	p.writing = true
	defer func() {
		p.writing = false
		p.writer.changed.Broadcast()
	}()
	for {
		now := time.Now()
		if err := p.failure(&p.writer, now); err != nil {
			return written, err
		}
		if p.reader.closed && !p.silent() {
			return written, syscall.EPIPE
		}
		size := min(len(data)-written, p.link.window()-p.buffer.Len())
		if size > 0 {
			p.buffer.Write(data[written : written+size])
			if p.link.Delay > 0 || len(p.delayed) > 0 {
				p.delayed = append(p.delayed, batch{size, now.Add(p.link.Delay)})
			} else {
				p.queued += size
			}
			p.reader.changed.Broadcast()
		}
		if written += size; written == len(data) {
			return written, nil
		}
		p.writer.wait(time.Time{})
	}
}

func (p *pipe) read(into []byte) (int, error) {
	for {
		now := time.Now()
		if err := p.failure(&p.reader, now); err != nil || len(into) == 0 {
			return 0, err
		}
		var next time.Time
		if !p.silent() {
			if next = p.advance(now); p.readable > 0 {
				return p.take(into), nil
			}
			if p.buffer.Len() == 0 && p.writer.closed {
				if next = p.endsAt; !now.Before(next) {
					return 0, io.EOF
				}
			}
		}
		p.reader.wait(next)
	}
}

// advance moves on the bytes whose time has come. If none can be read, it returns when to look again.
func (p *pipe) advance(now time.Time) (next time.Time) {
	for len(p.delayed) > 0 && !now.Before(p.delayed[0].due) {
		p.queued += p.delayed[0].size
		p.delayed = p.delayed[1:]
	}
	if p.turn.size > 0 && !now.Before(p.turn.due) {
		p.readable += p.turn.size
		p.turn = batch{}
	}
	switch {
	case p.turn.size > 0 || p.queued == 0:
	case p.link.Rate == 0:
		p.readable, p.queued = p.readable+p.queued, 0
	case p.readable == 0:
		p.turn.size, p.turn.due = p.link.book(p.queued, now)
		p.queued -= p.turn.size
	}
	if p.turn.size == 0 && len(p.delayed) > 0 {
		return p.delayed[0].due
	}
	return p.turn.due
}

func (p *pipe) take(into []byte) int {
	size := copy(into, p.buffer.Next(p.link.untilTrigger(min(len(into), p.readable))))
	p.readable -= size
	p.writer.changed.Broadcast()
	p.link.count(into[:size])
	return size
}

func (p *pipe) close(e *end) {
	if e == &p.writer && !e.closed {
		p.endsAt = time.Now().Add(p.link.Delay)
	}
	if e.closed = true; p.reader.closed && p.writer.closed {
		delete(p.link.pipes, p)
	}
	p.wake()
}

func (p *pipe) reset() {
	p.broken, p.buffer = true, bytes.Buffer{}
	delete(p.link.pipes, p)
	p.wake()
}
