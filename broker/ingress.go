package broker

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/state"
)

func (n *node) serveIngress(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", "POST, OPTIONS")
		http.Error(w, "events are sent with POST", http.StatusMethodNotAllowed)
		return
	}
	t, b, err := n.brokerAt(r.URL.Path)
	if err == nil && !b.admits(r.Header.Get("Authorization")) {
		w.Header().Set("WWW-Authenticate", `Bearer realm="databelt"`)
		err = refuse(http.StatusUnauthorized, "Broker %s takes events only with its bearer token", b.id)
	}
	var workflow string
	if err == nil {
		body := watchBody(w, r.Body)
		if r.ContentLength < 0 || r.ContentLength > inlineLimit {
			var done func()
			body, done = n.transfers.uploads.track(body, senderPatience, func() {
				_ = http.NewResponseController(w).SetReadDeadline(time.Now())
			})
			defer done()
		}
		workflow, err = n.ingest(r.Context(), t, b, r.Header, body, r.ContentLength, b.Options.PercentHeaders)
	}
	if err != nil {
		n.transfers.uploads.makeWay(err)
		if statusOf(err) == http.StatusServiceUnavailable {
			n.warn(err, "refusing events")
		}
		refuseUpload(w, r, err)
		return
	}
	if workflow != "" {
		w.Header().Set(dataplane.WorkflowHeader, workflow)
	}
	w.WriteHeader(http.StatusAccepted)
}

// brokerAt finds the Broker of an ingress path, if the node can take events.
func (n *node) brokerAt(path string) (*table, *brokerRoutes, error) {
	id := strings.TrimSuffix(strings.TrimPrefix(path, "/"), "/")
	if path == "/" {
		return nil, nil, refuse(http.StatusNotFound, "post events to /<namespace>/<broker>")
	}
	if namespace, name, _ := strings.Cut(id, "/"); namespace == "" || name == "" || strings.Contains(name, "/") {
		return nil, nil, refuse(http.StatusBadRequest, "the path %q is not /<namespace>/<broker>", path)
	}
	t := n.table.Load()
	if t != nil && t.brokers[id] == nil {
		return nil, nil, refuse(http.StatusNotFound, "there is no Broker %q", id)
	}
	if err := n.Ready(); err != nil {
		return nil, nil, err
	}
	if t == nil {
		// The routes came between the two looks.
		return n.brokerAt(path)
	}
	return t, t.brokers[id], nil
}

func (b *brokerRoutes) admits(authorization string) bool {
	if len(b.TokenDigests) == 0 {
		return true
	}
	scheme, token, _ := strings.Cut(authorization, " ")
	sum := sha256.Sum256([]byte(strings.TrimSpace(token)))
	given, matches := []byte(hex.EncodeToString(sum[:])), 0
	for _, digest := range b.TokenDigests {
		matches += subtle.ConstantTimeCompare(given, []byte(digest))
	}
	return matches > 0 && strings.EqualFold(scheme, "Bearer")
}

// ingest stores and queues all events of a request, or none. For a single event
// it returns the workflow id.
func (n *node) ingest(ctx context.Context, t *table, b *brokerRoutes, header http.Header, body io.Reader, size int64, percent bool) (string, error) {
	in := n.newIntake(t, b, nil, header)
	defer in.close()
	incoming, err := in.read(header, body, size, percent)
	if err != nil {
		return "", err
	}
	for i, e := range incoming {
		if _, err := in.add(ctx, e, origin{}); err != nil {
			if len(incoming) > 1 {
				err = fmt.Errorf("event at index %d of the batch: %w", i, err)
			}
			return "", err
		}
	}
	if err := in.checkSecondNode(); err != nil {
		return "", err
	}
	if err := n.admit(ctx, in.weight); err != nil {
		return "", err
	}
	if err := in.publishRequest(ctx); err != nil {
		return "", err
	}
	var c change
	if err := in.commit(&c); err != nil {
		return "", err
	}
	if err := in.replicate(ctx); err != nil {
		return "", err
	}
	if len(in.events) != 1 {
		return "", nil
	}
	return in.events[0].attributes.Get(state.AttrWorkflowID), nil
}

// maxBuffered bounds the structured bodies in memory at once, over all requests.
const maxBuffered = 4 * event.MaxBody

var errBusy = errors.New("too many large structured events at once; binary mode has no such limit")

// read reads the events of a request or a reply.
func (in *intake) read(header http.Header, body io.Reader, size int64, percent bool) (_ []event.Incoming, err error) {
	if in.parent != nil {
		defer func() { in.transfers.uploads.makeWay(err) }()
	}
	body = markedBody{body}
	const structured = "application/cloudevents"
	if contentType := header.Get("Content-Type"); len(contentType) >= len(structured) &&
		strings.EqualFold(contentType[:len(structured)], structured) && (size < 0 || size > inlineLimit) {
		budgeted := &budgetedBody{body: body, node: in.node, unsized: size < 0}
		in.pins.add(func() { in.buffered.Add(-budgeted.charged) })
		if body, err = budgeted.earn(size); err != nil {
			return nil, err
		}
	}
	return event.Read(header, body, size, percent)
}

// budgetedBody counts a structured body against maxBuffered.
type budgetedBody struct {
	body           io.Reader
	node           *node
	unsized        bool
	count, charged int64
}

// earn returns the body once a part of its announced size has come, and charges
// for all of it. Only then may memory be set aside for the whole.
func (b *budgetedBody) earn(size int64) (io.Reader, error) {
	if size < 0 || size > event.MaxBody {
		return b, nil
	}
	head, err := io.ReadAll(io.LimitReader(b, max(size/8, inlineLimit)))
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
	if b.charged = total; b.node.buffered.Add(more) > maxBuffered && total > inlineLimit {
		return errBusy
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
