// Package intake turns requests and replies into deliveries. It stores the payloads
// as they come, and then queues all deliveries of a request or reply in one commit.
package intake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"databelt.dev/databelt/broker/internal/dedupe"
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
	"databelt.dev/databelt/internal/event"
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
	Dedupe     *dedupe.Store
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
			s.logRefusal(b, err)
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

// logRefusal tells the operator what a sender may not see: which Brokers of other namespaces take the room.
func (s *Service) logRefusal(b *routing.Broker, err error) {
	if full, isFull := errors.AsType[*space.FullError](err); !isFull {
		s.Report.Warn(err, "refusing events")
	} else if s.Report.Allows("full " + b.ID) {
		s.Report.Log.Warn("refusing events", "broker", b.ID, "error", full.ForOperator)
	}
}

// Forward takes an event that a Trigger passes to another Broker on this node. That
// is accepted work, and needs no token. Its headers are percent-encoded whatever the
// Trigger and the Broker say, since only that is lossless.
func (s *Service) Forward(r *http.Request) error {
	b, err := s.brokerAt(r.URL.Path)
	if err == nil {
		_, err = s.newBatch(space.Passed, b, nil, r.Header).takeRequest(context.WithoutCancel(r.Context()), r, r.Body, true)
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
	if err := in.addAll(ctx, incoming); err != nil {
		return "", err
	}
	if in.replicated && len(in.Replicas.Hosts("")) == 0 {
		return "", replica.ErrNoSecondNode
	}
	// What was admitted before its upload is not refused after it. An event that
	// stores nothing may be the deletion of the named state that fills the store.
	if in.weight > in.admitted {
		done, err := in.Space.Promise(ctx, in.broker.Owner, space.Work{Class: in.class, Extra: in.weight, Earlier: in.stateBytes})
		if err != nil {
			return "", err
		}
		in.claimed.Add(done)
	}
	if err := in.publishRequest(ctx); err != nil {
		return "", err
	}
	if err := in.claimEvents(ctx); err != nil {
		return "", err
	}
	if err := in.commit(ctx, new(ledger.Tx)); err != nil || len(in.firsts) == 0 && len(incoming) != 1 {
		return "", err
	}
	switch err := in.confirmRepeats(ctx); {
	case err != nil || len(incoming) != 1:
		return "", err
	case len(in.firsts) > 0:
		return in.firsts[0].Workflow, nil
	}
	return in.events[0].attributes.Get(state.AttrWorkflowID), nil
}

// addAll adds the events of a request that are no repeats.
func (in *batch) addAll(ctx context.Context, incoming []event.Incoming) error {
	keys, err := in.findRepeats(ctx, incoming)
	for i := 0; i < len(incoming) && err == nil; i++ {
		switch {
		case keys == nil:
			_, err = in.add(ctx, incoming[i], origin{})
		case keys[i] != "":
			_, err = in.add(ctx, incoming[i], origin{key: keys[i]})
		default:
			err = in.skip(incoming[i])
		}
		if incoming[i] = (event.Incoming{}); err != nil && len(incoming) > 1 {
			err = fmt.Errorf("event at index %d of the batch: %w", i, err)
		}
	}
	return err
}
