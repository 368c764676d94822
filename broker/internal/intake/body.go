package intake

import (
	"bytes"
	"cmp"
	"io"
	"maps"
	"net/http"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
)

// maxBuffered bounds the structured bodies and zstd's history in memory at once, over all requests.
const maxBuffered = 4 * event.MaxBody

// read reads the events of a request or a reply.
func (in *batch) read(header http.Header, body io.Reader, size int64, percent bool) (_ []event.Incoming, err error) {
	if body, size, err = in.decode(header, in.track(body, size), size); err != nil {
		return nil, err
	}
	if _, coded := body.(*decoder); coded {
		// Few bytes on the wire can take up much room.
		body = in.track(body, size)
	}
	const structured = "application/cloudevents"
	if contentType := header.Get("Content-Type"); len(contentType) >= len(structured) &&
		strings.EqualFold(contentType[:len(structured)], structured) && (size < 0 || size > record.InlineLimit) {
		budgeted := &budgetedBody{body: body, buffered: &in.buffered, unsized: size < 0}
		in.cleanups.Add(func() { in.buffered.Add(-budgeted.charged) })
		if body, err = budgeted.reserve(size); err != nil {
			return nil, err
		}
	}
	return event.Read(header, body, size, percent)
}

// track lets the node end a sender's large upload if that is too slow to keep its room.
func (in *batch) track(body io.Reader, size int64) io.Reader {
	if in.interrupt == nil || size >= 0 && size <= record.InlineLimit {
		return body
	}
	body, done := in.Space.Uploads.Track(body, in.broker.Owner, space.SenderLag, in.interrupt)
	in.cleanups.Add(done)
	return body
}

// budgetedBody counts a structured body against maxBuffered.
type budgetedBody struct {
	body           io.Reader
	buffered       *atomic.Int64
	unsized        bool
	count, charged int64
}

// reserve returns the body once a part of its announced size has come, and charges
// for all of it. Only then may memory be set aside for the whole.
func (b *budgetedBody) reserve(size int64) (io.Reader, error) {
	if size < 0 || size > event.MaxBody {
		return b, nil
	}
	head, err := io.ReadAll(io.LimitReader(b, max(size/8, record.InlineLimit)))
	if err == nil {
		err = b.charge(size)
	}
	return io.MultiReader(bytes.NewReader(head), b), err
}

func (b *budgetedBody) charge(total int64) error {
	if total <= b.charged {
		return nil
	}
	more := total - b.charged
	if b.charged = total; b.buffered.Add(more) > maxBuffered && total > record.InlineLimit {
		return space.ErrNoMemory
	}
	return nil
}

func (b *budgetedBody) Read(p []byte) (int, error) {
	n, err := b.body.Read(p)
	if b.count += int64(n); b.unsized && b.count >= event.LargeUnsized {
		return n, cmp.Or(b.charge(event.MaxBody), err)
	}
	return n, cmp.Or(b.charge(b.count), err)
}

// passedHeaders returns the headers that travel with an event, laid over those
// of the event that caused it.
func passedHeaders(inherited map[string][]string, header http.Header) map[string][]string {
	var passed map[string][]string
	for name, values := range header {
		if !passesThrough(name) || !utf8.ValidString(strings.Join(values, "")) {
			continue
		}
		if passed == nil {
			passed = make(map[string][]string, len(inherited)+1)
			maps.Copy(passed, inherited)
		}
		passed[name] = values
	}
	if passed == nil {
		return inherited
	}
	return passed
}

func passesThrough(canonicalName string) bool {
	switch canonicalName {
	case "X-Request-Id", "Retry-After", "Traceparent", "Tracestate", "Baggage":
		return true
	}
	return strings.HasPrefix(canonicalName, "Knative-") || strings.HasPrefix(canonicalName, "X-B3-")
}
