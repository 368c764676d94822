package broker

import (
	"context"
	"errors"
	"mime"
	"net/http"
	"strings"

	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
)

// takeReply routes the events in a successful answer, and finishes the delivery
// in the same commit.
func (a *attempt) takeReply(ctx context.Context, response *http.Response) (*failure, error) {
	d := a.job.Delivery
	// With few workers, or events that take turns, the next call waits for this commit.
	const manyWorkers = 32
	c := change{patient: d.Order == "" && d.Contended == "" && a.route.Options.Concurrency >= manyWorkers}
	c.finish(a.job)
	for _, ref := range a.lent {
		c.startGrace(ref.ID, ref, d.Grace)
	}
	if response.StatusCode != http.StatusOK {
		if claimsEvent(response.Header) && a.throttle.allows("unrouted "+d.Trigger) {
			a.Log.Warn("the subscriber's answer has an event, which is not routed: only a 200 is a reply",
				"trigger", d.Trigger, "workflow", d.Workflow(), "status", response.StatusCode)
		}
		return nil, a.insist(&c)
	}

	// The reply meets the routes of now, however long the call took.
	t := a.node.table.Load()
	b := t.brokers[d.Broker]
	if b == nil || !claimsEvent(response.Header) {
		return nil, a.insist(&c)
	}
	in := a.newIntake(t, b, d, a.span.over(response.Header))
	defer in.close()
	err := a.readReply(ctx, in, response)
	if err == nil {
		err = in.publishReplies(ctx)
	}
	if err != nil {
		return a.refuseReply(err)
	}
	in.unserved = a.live.unserved.Load() != nil
	defer a.keepGuarded(d)()
	if err := in.commit(&c); err != nil {
		return nil, err
	}
	return nil, in.replicate(ctx)
}

func claimsEvent(header http.Header) bool {
	for name := range header {
		if strings.HasPrefix(name, "Ce-") {
			return true
		}
	}
	contentType := strings.ToLower(header.Get("Content-Type"))
	return strings.HasPrefix(contentType, "application/cloudevents") || strings.HasPrefix(contentType, fusion.MergedType)
}

func (a *attempt) readReply(ctx context.Context, in *intake, response *http.Response) error {
	mediaType, parameters, err := mime.ParseMediaType(response.Header.Get("Content-Type"))
	if err == nil && mediaType == fusion.MergedType && response.Header.Get("Ce-Id") == "" {
		return a.readMerged(ctx, in, response.Body, parameters["boundary"])
	}
	incoming, err := in.read(response.Header, response.Body, response.ContentLength, a.route.Options.PercentHeaders)
	if errors.Is(err, event.ErrNotEvent) {
		return nil
	}
	for i := 0; err == nil && i < len(incoming); i++ {
		_, err = in.add(ctx, incoming[i], origin{step: a.route, index: i})
	}
	return err
}

// refuseReply sorts out whose fault it is that a reply was not taken.
func (a *attempt) refuseReply(err error) (*failure, error) {
	var conflict *conflictError
	switch status := statusOf(err); {
	case errors.As(err, &conflict):
		if !a.canResolve(conflict) {
			return &failure{retry.Answer{Status: http.StatusConflict}, []byte(err.Error())}, nil
		}
		a.job.Delivery.Contended = conflict.row
		return nil, errRunAgain
	case errors.Is(err, errDataOmitted):
		return a.blame(&failure{retry.Answer{Status: http.StatusBadGateway}, []byte(err.Error())})
	case status == http.StatusServiceUnavailable:
		return nil, err
	case errors.As(err, &bodyError{}):
		return a.blame(noAnswer(err, a.route.Delivery.Timeout))
	case status == http.StatusRequestEntityTooLarge:
		return a.blame(&failure{retry.Answer{Status: status}, []byte("the reply is refused: " + err.Error())})
	default:
		return a.blame(&failure{retry.Answer{Status: http.StatusBadGateway}, []byte("the reply is invalid: " + err.Error())})
	}
}

// canResolve reports whether running again could get past a conflict. It cannot
// when the function names the same parent as last time, or loses to the same
// version: it is not building on what it reads, and would go on for ever.
func (a *attempt) canResolve(conflict *conflictError) bool {
	d := a.job.Delivery
	stuck := d.Contended == conflict.row && (d.LostParent == conflict.Parent || d.LostTo == conflict.Latest)
	d.LostParent, d.LostTo = conflict.Parent, conflict.Latest
	return !stuck
}
