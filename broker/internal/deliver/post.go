package deliver

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/intake"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
)

// Poster posts events to subscribers and sinks. It is safe for concurrent use.
type Poster struct {
	Transfers *transfer.Manager
	Intake    *intake.Service
	// Dial is as in dataplane.Config.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// MaxIdle bounds the idle connections of a pool, unless it is zero.
	MaxIdle int

	// pools holds a connection pool for each poolKey.
	pools sync.Map
}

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

func newMessage(r *routing.Route, d *record.Delivery, to routes.Destination) message {
	m := message{to: to, attributes: d.Attributes, data: d.Data, state: d.State}
	m.header = make(http.Header, len(d.Attributes)+len(d.Headers)+4)
	maps.Copy(m.header, d.Headers)
	m.header["Kn-Namespace"] = []string{r.Namespace}
	if isOwnBroker(to) {
		// A loop through several Brokers has to end too.
		m.attributes = m.attributes.With(event.Text(intake.AttrTTL, strconv.Itoa(d.Hops)))
	}
	return m
}

func isOwnBroker(to routes.Destination) bool { return strings.HasPrefix(to.URL, routing.OwnScheme) }

// post sends a message. A failure is the receiver's, and comes with a response if
// there was one. An error is this node's own, and uses up no retry. Always call done.
func (p *Poster) post(ctx context.Context, r *routing.Route, m message) (response *http.Response, done func(), failed *failure, err error) {
	if m.sent != nil {
		m.sent = sync.OnceFunc(m.sent)
	}
	var conn reuse
	response, done, failed, err = p.send(conn.watch(ctx), r, m, poolKey{caCerts: m.to.CACerts})
	if err != nil || ctx.Err() != nil || !conn.metClosing(response) {
		return response, done, failed, err
	}
	done()
	// Another kept connection may be closing too. On a new one, a failure is the receiver's.
	m.header = m.header.Clone()
	return p.send(ctx, r, m, poolKey{caCerts: m.to.CACerts, fresh: true})
}

// send makes one request for post.
func (p *Poster) send(ctx context.Context, r *routing.Route, m message, pool poolKey) (response *http.Response, done func(), _ *failure, _ error) {
	done = func() {}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, m.to.URL, http.NoBody)
	if err != nil {
		return nil, done, noAnswer(err, 0), nil
	}
	request.Header = m.header
	body := p.encode(ctx, r, m, request)
	if isOwnBroker(m.to) {
		response, failed, err := p.forward(request, body)
		return response, done, failed, err
	}
	if response, err = p.roundTrip(request, pool); err != nil {
		return nil, done, noAnswer(err, r.Delivery.Timeout), body.stop()
	}
	done = func() {
		// Reading a short remainder lets the connection be used again.
		if response.ContentLength != 0 {
			_, _ = io.CopyN(io.Discard, response.Body, 64<<10)
		}
		_ = response.Body.Close()
		_ = body.stop()
	}
	if retry.Succeeded(response.StatusCode) {
		return response, done, nil, nil
	}
	// A body that breaks off still says as much as has come.
	text, _ := io.ReadAll(io.LimitReader(response.Body, deadletter.MaxBody))
	return response, done, &failure{retry.Answer{Status: response.StatusCode, RetryAfter: response.Header.Get("Retry-After")}, text}, nil
}

// forward is post to a Broker on this node.
func (p *Poster) forward(request *http.Request, body *stream) (*http.Response, *failure, error) {
	refusal := p.Intake.Forward(request)
	switch readErr, status := body.stop(), httpio.StatusOf(refusal); {
	case refusal == nil:
		return &http.Response{StatusCode: http.StatusAccepted}, nil, nil
	case readErr != nil || status == http.StatusServiceUnavailable:
		return nil, nil, cmp.Or(readErr, refusal)
	default:
		return &http.Response{StatusCode: status}, newFailure(status, refusal.Error()), nil
	}
}

// encode puts the message in the request. It returns the stream of a body that is not in memory.
func (p *Poster) encode(ctx context.Context, r *routing.Route, m message, request *http.Request) *stream {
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

	write := func(w io.Writer) error { return p.Transfers.Read(ctx, *m.state, 0, m.state.Size, w) }
	if request.ContentLength = m.state.Size; structured {
		data := write
		write = func(w io.Writer) error { return event.WriteStructured(w, m.attributes, data) }
		// Many small servers cannot read a chunked request, so count the bytes first.
		counted := payload.Counter{To: io.Discard}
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

// failure is a request that did not deliver its event.
type failure struct {
	retry.Answer
	body []byte
}

func newFailure(status int, text string) *failure {
	return &failure{retry.Answer{Status: status}, []byte(text[:min(len(text), deadletter.MaxBody)])}
}

func noAnswer(err error, timeout time.Duration) *failure {
	if errors.Is(err, context.DeadlineExceeded) && timeout > 0 {
		err = fmt.Errorf("no answer within the timeout of %s", timeout)
	}
	return newFailure(0, err.Error())
}

// describe says what went wrong with a call, if anything.
func describe(failed *failure, err error) string {
	if failed == nil {
		return report.Text(err)
	}
	return (&record.Failure{Status: failed.Status, Body: failed.body}).String()
}

// within bounds a request by a timeout, if there is one.
func within(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	if timeout == 0 {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, timeout)
}
