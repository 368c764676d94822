package deliver

import (
	"context"
	"errors"
	"io"
)

// stream is a request body that a goroutine writes.
type stream struct {
	*io.PipeReader
	ended chan struct{}
	err   error
}

func newStream(write func(io.Writer) error, sent func()) *stream {
	reader, writer := io.Pipe()
	s := &stream{PipeReader: reader, ended: make(chan struct{})}
	go func() {
		defer close(s.ended)
		if s.err = write(writer); s.err == nil && sent != nil {
			sent()
		}
		writer.CloseWithError(s.err)
	}()
	return s
}

// stop ends the stream, and returns its error unless that is only the request having ended.
func (s *stream) stop() error {
	if s == nil {
		return nil
	}
	_ = s.Close()
	<-s.ended
	if errors.Is(s.err, io.ErrClosedPipe) || errors.Is(s.err, context.Canceled) || errors.Is(s.err, context.DeadlineExceeded) {
		return nil
	}
	return s.err
}
