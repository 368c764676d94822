package httpio

import (
	"io"
	"net/http"
	"time"
)

// A client must move minProgress bytes in each stallTimeout. However slow its
// link is, that is easy; an idle or dripping one is cut off.
const (
	stallTimeout = time.Minute
	minProgress  = 1 << 10
)

// watchdog ends a request whose client stalls. Only time spent waiting for the
// client counts, not time in which the node has nothing to give or take.
type watchdog struct {
	setDeadline func(time.Time) error
	moved       int
	waited      time.Duration
}

func (d *watchdog) guard(transfer func([]byte) (int, error), p []byte) (int, error) {
	started := time.Now()
	// A ResponseWriter with no deadlines has no connection that could stall.
	_ = d.setDeadline(started.Add(stallTimeout - d.waited))
	n, err := transfer(p)
	if d.moved += n; d.moved >= minProgress {
		d.moved, d.waited = 0, 0
	} else {
		d.waited += time.Since(started)
	}
	return n, err
}

type watchedBody struct {
	body io.Reader
	watchdog
}

// WatchBody returns a body that fails if its client stalls.
func WatchBody(w http.ResponseWriter, body io.Reader) io.Reader {
	return &watchedBody{body, watchdog{setDeadline: http.NewResponseController(w).SetReadDeadline}}
}

func (b *watchedBody) Read(p []byte) (int, error) {
	n, err := b.guard(b.body.Read, p)
	if err == io.EOF { //nolint:errorlint // Only a bare EOF is the end.
		// The server goes on reading to notice a client that leaves, and a deadline would end that too.
		_ = b.setDeadline(time.Time{})
	}
	return n, err
}

// WatchResponse returns a writer that fails with a BodyError if its client stalls.
func WatchResponse(w http.ResponseWriter) io.Writer {
	return &watchedResponse{w, watchdog{setDeadline: http.NewResponseController(w).SetWriteDeadline}}
}

type watchedResponse struct {
	w io.Writer
	watchdog
}

func (r *watchedResponse) Write(p []byte) (int, error) {
	n, err := r.guard(r.w.Write, p)
	if err != nil {
		err = BodyError{err}
	}
	return n, err
}
