// Package httpio is what the node's HTTP handlers share: the status for each
// error, and bodies that end when their client stalls.
package httpio

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
)

// Refusal is an error that is the requester's fault, with the status that says so.
type Refusal struct {
	Status int
	error
}

func (r Refusal) Unwrap() error { return r.error }

// Refuse returns a Refusal.
func Refuse(status int, format string, args ...any) error {
	return Refusal{status, fmt.Errorf(format, args...)}
}

// BodyError is a failure of the other side to send a body, or to take one.
type BodyError struct{ Err error }

func (b BodyError) Error() string { return b.Err.Error() }
func (b BodyError) Unwrap() error { return b.Err }

// MarkedBody marks the errors of a body as BodyErrors, to tell them from the store's.
type MarkedBody struct{ io.Reader }

func (m MarkedBody) Read(p []byte) (int, error) {
	n, err := m.Reader.Read(p)
	if err != nil && err != io.EOF && !errors.As(err, &BodyError{}) {
		err = BodyError{fmt.Errorf("the body broke off: %w", err)}
	}
	return n, err
}

// StatusOf returns the status for an error. Whatever is not the requester's
// fault may pass, and so is 503.
func StatusOf(err error) int {
	var refused Refusal
	switch {
	case errors.As(err, &refused):
		return refused.Status
	case errors.Is(err, space.ErrTooSlow), errors.Is(err, space.ErrNoMemory):
		// These may come as a BodyError, but the same body may be sent again.
	case errors.As(err, new(*names.ConflictError)):
		return http.StatusConflict
	case errors.Is(err, event.ErrTooLarge):
		return http.StatusRequestEntityTooLarge
	case errors.As(err, new(*event.InvalidError)), errors.Is(err, event.ErrNotEvent), errors.As(err, &BodyError{}):
		return http.StatusBadRequest
	case errors.Is(err, transfer.ErrGone):
		return http.StatusGone
	}
	return http.StatusServiceUnavailable
}

// WriteError answers a request with an error.
func WriteError(w http.ResponseWriter, err error) {
	status, message := StatusOf(err), err.Error()+"\n"
	if status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Length", strconv.Itoa(len(message)))
	w.WriteHeader(status)
	_, _ = io.WriteString(w, message)
}

// RefuseUpload answers at once, and then takes in more of the body for a while.
// Many clients read no answer until they have sent all, and would otherwise see
// only a broken connection.
func RefuseUpload(w http.ResponseWriter, r *http.Request, err error) {
	const linger = 2 * time.Second
	control := http.NewResponseController(w)
	if r.ContentLength >= 0 && r.ContentLength <= record.InlineLimit || control.EnableFullDuplex() != nil {
		WriteError(w, err)
		return
	}
	w.Header().Set("Connection", "close")
	WriteError(w, err)
	if control.Flush() == nil && control.SetReadDeadline(time.Now().Add(linger)) == nil {
		_, _ = io.Copy(io.Discard, r.Body)
	}
}
