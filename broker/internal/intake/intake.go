// Package intake turns requests and replies into deliveries. It stores the payloads
// as they come, and then queues all deliveries of a request or reply in one commit.
package intake

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/placer"
	"databelt.dev/databelt/broker/internal/replica"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/state"
)

// Service is safe for concurrent use.
type Service struct {
	Self       string
	MaxPayload int64
	Router     *routing.Router
	Ledger     *ledger.Ledger
	Payloads   *payload.Store
	Space      *space.Manager
	Transfers  *transfer.Manager
	Placer     *placer.Placer
	Names      *names.Service
	Replicas   *replica.Service
	Signer     *grant.Signer
	Report     *report.Reporter
	// PassedOn is told the Trigger of each dataref that is passed on in place of being read.
	PassedOn func(trigger string)

	// buffered is the bytes that now count against maxBuffered.
	buffered atomic.Int64
}

// ServeHTTP takes the events of a POST to /<namespace>/<broker>.
func (s *Service) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodPost {
		w.Header().Set("Allow", "POST, OPTIONS")
		http.Error(w, "events are sent with POST", http.StatusMethodNotAllowed)
		return
	}
	b, err := s.brokerAt(r.URL.Path)
	if err == nil {
		err = authorize(w, r, b)
	}
	var workflowID string
	if err == nil {
		in := s.newBatch(space.Sender, b, nil, r.Header)
		in.interrupt = func() { _ = http.NewResponseController(w).SetReadDeadline(time.Now()) }
		workflowID, err = in.takeRequest(r.Context(), r, httpio.WatchBody(w, r.Body), b.Options.PercentHeaders)
	}
	if err != nil {
		switch httpio.StatusOf(err) {
		case http.StatusServiceUnavailable:
			s.Report.Warn(err, "refusing events")
		case http.StatusUnsupportedMediaType:
			w.Header().Set("Accept-Encoding", acceptedCodings)
		}
		httpio.RefuseUpload(w, r, err)
		return
	}
	if workflowID != "" {
		w.Header().Set(dataplane.WorkflowHeader, workflowID)
	}
	w.WriteHeader(http.StatusAccepted)
}

// Forward takes an event that a Trigger passes to another Broker on this node. That
// is accepted work, and needs no token. Its headers are percent-encoded whatever the
// Trigger and the Broker say, since only that is lossless.
func (s *Service) Forward(r *http.Request) error {
	b, err := s.brokerAt(r.URL.Path)
	if err == nil {
		_, err = s.newBatch(space.Accepted, b, nil, r.Header).takeRequest(context.WithoutCancel(r.Context()), r, r.Body, true)
	}
	return err
}

// brokerAt finds the Broker of an ingress path, if the node can take events.
func (s *Service) brokerAt(path string) (*routing.Broker, error) {
	id := strings.TrimSuffix(strings.TrimPrefix(path, "/"), "/")
	if path == "/" {
		return nil, httpio.Refuse(http.StatusNotFound, "post events to /<namespace>/<broker>")
	}
	if namespace, name, _ := strings.Cut(id, "/"); namespace == "" || name == "" || strings.Contains(name, "/") {
		return nil, httpio.Refuse(http.StatusBadRequest, "the path %q is not /<namespace>/<broker>", path)
	}
	// In this order, a node that is ready is sure to have a table.
	err, t := s.Ledger.Ready(), s.Router.Table()
	if t != nil && t.Broker(id) == nil {
		return nil, httpio.Refuse(http.StatusNotFound, "there is no Broker %q", id)
	}
	return t.Broker(id), err
}

// takeRequest stores and queues all events of a request, or none. For a single
// event it returns the workflow id.
func (in *batch) takeRequest(ctx context.Context, r *http.Request, body io.Reader, percent bool) (_ string, err error) {
	defer func() { in.close(err) }()
	incoming, err := in.read(r.Header, body, r.ContentLength, percent)
	if err != nil {
		return "", err
	}
	for i, e := range incoming {
		if _, err := in.add(ctx, e, origin{}); err != nil && len(incoming) > 1 {
			return "", fmt.Errorf("event at index %d of the batch: %w", i, err)
		} else if err != nil {
			return "", err
		}
	}
	if in.replicated && len(in.Replicas.Hosts("")) == 0 {
		return "", replica.ErrNoSecondNode
	}
	// An event that stores nothing may be the deletion of the named state that fills the store.
	if in.weight > 0 {
		if err := in.Space.Admit(ctx, space.Work{Class: in.class, Extra: in.weight}); err != nil {
			return "", err
		}
	}
	if err := in.publishRequest(ctx); err != nil {
		return "", err
	}
	if err := in.commit(ctx, new(ledger.Tx)); err != nil || len(in.events) != 1 {
		return "", err
	}
	return in.events[0].attributes.Get(state.AttrWorkflowID), nil
}
