package broker

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/broker/internal/vault"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/routes"
)

// maxErrorBody is how much of a failure's body is kept: 1,024 characters of base64.
const maxErrorBody = 768

// message is one event as it is posted to a subscriber or a sink.
type message struct {
	to         routes.Destination
	attributes event.Attributes
	header     http.Header
	// The payload is data or state, or neither.
	data  []byte
	state *record.Ref
	// sent, if set, is called once all of state has gone.
	sent func()
}

func newMessage(r *route, d *record.Delivery, to routes.Destination) message {
	m := message{to: to, attributes: d.Attributes, data: d.Data, state: d.State}
	m.header = make(http.Header, len(d.Attributes)+len(d.Headers)+4)
	maps.Copy(m.header, d.Headers)
	m.header["Kn-Namespace"] = []string{r.Namespace}
	if isOwnBroker(to) {
		// A loop through several Brokers has to end too.
		m.attributes = m.attributes.With(event.Text(attrTTL, strconv.Itoa(d.Hops)))
	}
	return m
}

func isOwnBroker(to routes.Destination) bool { return strings.HasPrefix(to.URL, ownScheme+":") }

// storeError is a failure of this node to supply a payload or to forward an event, which is no fault of the receiver.
type storeError struct{ error }

func (s storeError) Unwrap() error { return s.error }

// post sends a message. Call done when finished with the response, also after an error.
func (n *node) post(ctx context.Context, r *route, m message) (response *http.Response, done func(), err error) {
	if isOwnBroker(m.to) {
		ctx = forwarding(ctx)
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, m.to.URL, http.NoBody)
	if err != nil {
		return nil, func() {}, err
	}
	request.Header = m.header
	body := n.encode(ctx, r, m, request)
	response, err = n.roundTrip(request, m.to.CACerts)
	if err != nil {
		if supplyErr := body.stop(); supplyErr != nil {
			err = storeError{supplyErr}
		}
		return nil, func() {}, err
	}
	if isOwnBroker(m.to) {
		if err := ownTrouble(response, body); err != nil {
			return nil, func() {}, storeError{err}
		}
	}
	return response, func() {
		// Reading a short remainder lets the connection be used again.
		if response.ContentLength != 0 {
			_, _ = io.CopyN(io.Discard, response.Body, 64<<10)
		}
		_ = response.Body.Close()
		_ = body.stop()
	}, nil
}

// encode puts the message in the request. It returns the stream of a body that is not in memory.
func (n *node) encode(ctx context.Context, r *route, m message, request *http.Request) *stream {
	structured := r.Delivery.Structured && !isOwnBroker(m.to) || !event.FitsBinary(m.attributes)
	if structured {
		request.Header.Set("Content-Type", event.StructuredType)
	} else {
		event.SetHeaders(request.Header, m.attributes, r.Options.PercentHeaders || isOwnBroker(m.to))
	}
	if m.state == nil {
		body := m.data
		if structured {
			body = structuredBody(m)
		}
		if len(body) > 0 {
			request.ContentLength = int64(len(body))
			request.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
			request.Body = io.NopCloser(bytes.NewReader(body))
		}
		return nil
	}

	write := func(w io.Writer) error { return n.readState(ctx, *m.state, 0, m.state.Size, w) }
	request.ContentLength = m.state.Size
	if structured {
		data := write
		write = func(w io.Writer) error { return event.WriteStructured(w, m.attributes, data) }
		// Many small servers cannot read a chunked request, so count the bytes first.
		counted := vault.Counter{To: io.Discard}
		if request.ContentLength = -1; write(&counted) == nil {
			request.ContentLength = counted.Count
		}
	}
	body := newStream(write, m.sent)
	request.Body = body
	return body
}

func structuredBody(m message) []byte {
	var (
		body bytes.Buffer
		data func(io.Writer) error
	)
	if len(m.data) > 0 {
		data = func(w io.Writer) error {
			_, err := w.Write(m.data)
			return err
		}
	}
	// Writing from memory to memory cannot fail.
	_ = event.WriteStructured(&body, m.attributes, data)
	return body.Bytes()
}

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

// failure is a request that did not deliver its event.
type failure struct {
	retry.Answer
	body []byte
}

func failureOf(response *http.Response) *failure {
	// A body that breaks off still says as much as has come.
	body, _ := io.ReadAll(io.LimitReader(response.Body, maxErrorBody))
	return &failure{retry.Answer{Status: response.StatusCode, RetryAfter: response.Header.Get("Retry-After")}, body}
}

func noAnswer(err error, timeout time.Duration) *failure {
	if errors.Is(err, context.DeadlineExceeded) && timeout > 0 {
		err = fmt.Errorf("no answer within the timeout of %s", timeout)
	}
	return &failure{body: []byte(err.Error())}
}

func (f *failure) record(address string, attempts int) *record.Failure {
	return &record.Failure{URL: withoutPassword(address), Status: f.Status, Body: f.body[:min(len(f.body), maxErrorBody)], Attempts: attempts}
}

func withoutPassword(address string) string {
	if parsed, err := url.Parse(address); err == nil && parsed.User != nil {
		return parsed.Redacted()
	}
	return address
}

// within bounds a request by a timeout, if there is one.
func within(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, timeout)
}
