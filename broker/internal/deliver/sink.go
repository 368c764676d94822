package deliver

import (
	"cmp"
	"context"
	"encoding/base64"
	"errors"
	"net/http"
	"strconv"
	"time"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/lane"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/redact"
	"databelt.dev/databelt/state"
)

// PostToSink makes one attempt at the dead-letter sink, under the Trigger's delivery
// settings. It returns when the next is due, if one is.
func (c *Caller) PostToSink(ctx context.Context, r *routing.Route, job lane.Job) (due time.Time, err error) {
	var (
		d      = job.Delivery
		tx     ledger.Tx
		failed *failure
	)
	if r.Delivery.DeadLetterSink != nil {
		for _, part := range d.Events() {
			if failed, err = c.postFailed(ctx, r, part, d.Failure); failed != nil || err != nil {
				break
			}
		}
		switch {
		case err != nil || failed != nil && ctx.Err() != nil:
			return due, cmp.Or(err, ctx.Err())
		case failed == nil:
			payload.Finish(&tx, job)
			tx.Tell(d, activity.Note{Kind: activity.Finished, Status: d.Failure.Status, Detail: "sent to the dead-letter sink: " + d.Failure.String()})
			return due, c.Ledger.CommitWithRetry(&tx)
		case retry.Count(r.Delivery, d, failed.Answer):
			return d.Due, c.Ledger.Save(job)
		}
	}
	tx.Remove(job)
	deadletter.Keep(&tx, r, d)
	return due, c.Ledger.Commit(&tx)
}

func (c *Caller) postFailed(ctx context.Context, r *routing.Route, d *record.Delivery, why *record.Failure) (*failure, error) {
	m, reason := newMessage(r, d, *r.Delivery.DeadLetterSink), why.Body
	if d.State != nil {
		if err := c.Transfers.Fetch(c.Working, *d.State); errors.Is(err, transfer.ErrGone) {
			// The sink is told that there was data, and why it does not get it.
			m.state, reason = nil, []byte(err.Error())
			m.attributes = m.attributes.With(event.Text(state.AttrKey, d.State.Key()))
		} else if err != nil {
			return nil, err
		}
	}
	for _, attribute := range []event.Attribute{
		// A failure that an older node stored still has its query.
		event.Text("knativeerrordest", redact.URL(why.URL)),
		{Name: "knativeerrorcode", Value: strconv.Itoa(cmp.Or(why.Status, http.StatusInternalServerError)), Kind: event.Integer},
		event.Text("knativeerrordata", base64.StdEncoding.EncodeToString(reason[:min(len(reason), deadletter.MaxBody)])),
	} {
		if _, present := m.attributes.Lookup(attribute.Name); !present {
			m.attributes = m.attributes.With(attribute)
		}
	}

	ctx, cancel := within(ctx, r.Delivery.Timeout)
	defer cancel()
	defer c.watchCall(r, d, "dead-letter sink")()
	_, done, failed, err := c.Poster.post(ctx, r, m) //nolint:bodyclose // done closes it.
	done()
	return failed, err
}
