package broker

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/internal/event"
)

const (
	apiPrefix = "/_api/v1/"
	// A client must move minProgress bytes in each stallTimeout. However slow its
	// link is, that is easy; an idle or dripping one is cut off.
	stallTimeout = time.Minute
	minProgress  = 1 << 10
)

func (n *node) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch path := r.URL.Path; {
	case r.Method == http.MethodOptions:
		w.Header().Set("Allow", "POST, OPTIONS")
		w.Header().Set("WebHook-Allowed-Origin", "*")
		w.Header().Set("WebHook-Allowed-Rate", "*")
	case path == "/healthz":
		fmt.Fprintln(w, "ok")
	case path == "/readyz":
		if err := n.Ready(); err != nil {
			writeRefusal(w, err)
			return
		}
		fmt.Fprintln(w, "ok")
	case strings.HasPrefix(path, apiPrefix):
		n.serveRead(w, r)
	default:
		n.serveIngress(w, r)
	}
}

// refusal is an error that is the requester's fault, with the status that says so.
type refusal struct {
	status int
	error
}

func (r refusal) Unwrap() error { return r.error }

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Errorf(format, args...)}
}

// bodyError is a failure of the other side to send a body, or to take one.
type bodyError struct{ error }

func (b bodyError) Unwrap() error { return b.error }

// statusOf returns the status for an error. Whatever is not the requester's
// fault may pass, and so is 503.
func statusOf(err error) int {
	var (
		refused refusal
		invalid *event.InvalidError
	)
	switch {
	case errors.As(err, &refused):
		return refused.status
	case errors.As(err, new(*conflictError)):
		return http.StatusConflict
	case errors.Is(err, event.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.As(err, &invalid), errors.Is(err, event.ErrNotEvent), errors.As(err, &bodyError{}):
		return http.StatusBadRequest
	case errors.Is(err, errGone):
		return http.StatusGone
	}
	return http.StatusServiceUnavailable
}

func writeRefusal(w http.ResponseWriter, err error) {
	status := statusOf(err)
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	message := err.Error() + "\n"
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Length", strconv.Itoa(len(message)))
	w.WriteHeader(status)
	_, _ = io.WriteString(w, message)
}

// refuseUpload answers at once, and then takes in more of the body for a while.
// Many clients read no answer until they have sent all, and would otherwise see
// only a broken connection.
func refuseUpload(w http.ResponseWriter, r *http.Request, err error) {
	const linger = 2 * time.Second
	control := http.NewResponseController(w)
	if r.ContentLength >= 0 && r.ContentLength <= inlineLimit || control.EnableFullDuplex() != nil {
		writeRefusal(w, err)
		return
	}
	w.Header().Set("Connection", "close")
	writeRefusal(w, err)
	if control.Flush() == nil && control.SetReadDeadline(time.Now().Add(linger)) == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}

// markedBody marks the errors of a body as bodyErrors, to tell them from the store's.
type markedBody struct{ io.Reader }

func (m markedBody) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	if err != nil && err != io.EOF && !errors.As(err, &bodyError{}) {
		err = bodyError{fmt.Errorf("the body broke off: %w", err)}
	}
	return n, err
}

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

func watchBody(w http.ResponseWriter, body io.Reader) io.Reader {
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

func watchResponse(w http.ResponseWriter) io.Writer {
	d := &watchdog{setDeadline: http.NewResponseController(w).SetWriteDeadline}
	return writerFunc(func(p []byte) (int, error) {
		n, err := d.guard(w.Write, p)
		if err != nil {
			err = bodyError{err}
		}
		return n, err
	})
}
