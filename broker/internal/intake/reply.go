package intake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/broker/internal/deadletter"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/record"
)

// ErrDataOmitted says that a merged write left out data that a Trigger needs, as
// it does when the routes change during the call.
var ErrDataOmitted = errors.New("the merged write omits data that is needed")

// Reply is a subscriber's 200, with what intake has to know of its call.
type Reply struct {
	Route    *routing.Route
	Delivery *record.Delivery
	Response *http.Response
	Span     report.Span
	// Offered returns a Trigger that a runtime was allowed to run in the call, or nil.
	Offered func(name string) *routing.Route
	// Unserved reports whether the node failed one of the call's reads.
	Unserved func() bool
	// Suspend frees the call's worker for a wait, which must end when ctx does.
	Suspend func() (ctx context.Context, resume func())
}

// ClaimsEvent reports whether the headers of an answer say that it has events.
func ClaimsEvent(header http.Header) bool {
	for name := range header {
		if strings.HasPrefix(name, "Ce-") {
			return true
		}
	}
	contentType := strings.ToLower(header.Get("Content-Type"))
	return strings.HasPrefix(contentType, "application/cloudevents") || strings.HasPrefix(contentType, fusion.MergedType)
}

// TakeReply queues the events of a reply, if it has any, in the commit of tx.
func (s *Service) TakeReply(ctx context.Context, tx *ledger.Tx, reply Reply) (err error) {
	// The reply meets the routes of now, however long the call took.
	b, header := s.Router.Table().Broker(reply.Delivery.Broker), reply.Response.Header
	if b == nil {
		return s.Ledger.CommitWithRetry(tx)
	}
	in := s.newBatch(space.Accepted, b, &reply, reply.Span.Over(header))
	defer func() { in.close(err) }()
	mediaType, parameters, err := mime.ParseMediaType(header.Get("Content-Type"))
	if err == nil && mediaType == fusion.MergedType && header.Get("Ce-Id") == "" {
		err = in.readMerged(ctx, parameters["boundary"])
	} else {
		err = in.readPlain(ctx)
	}
	if err == nil {
		err = in.publishReply(ctx)
	}
	if err != nil {
		return err
	}
	s.Replicas.KeepPending(reply.Delivery, &in.cleanups)
	return in.commit(ctx, tx)
}

func (in *batch) readPlain(ctx context.Context) error {
	r, response := in.reply.Route, in.reply.Response
	incoming, err := in.read(response.Header, response.Body, response.ContentLength, r.Options.PercentHeaders)
	if errors.Is(err, event.ErrNotEvent) {
		return nil
	}
	for i := 0; err == nil && i < len(incoming); i++ {
		_, err = in.add(ctx, incoming[i], origin{step: r, index: i})
	}
	return err
}

// readMerged takes in the events of a merged write, each streaming to the store.
func (in *batch) readMerged(ctx context.Context, boundary string) error {
	type stepRun struct {
		cause *staged
		step  *routing.Route
	}
	emitted := map[stepRun]int{}
	response := in.reply.Response
	decoded, _, err := in.decode(response.Header, response.Body, -1)
	if err != nil {
		return err
	}
	// The line end after the last boundary is optional, and the reader needs it.
	body := unending{io.MultiReader(decoded, strings.NewReader("\r\n"))}
	parts := multipart.NewReader(httpio.MarkedBody{Reader: body}, boundary)
	for number := 1; ; number++ {
		part, err := parts.NextRawPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a body that broke off.
			return checkCodedEnd(decoded)
		} else if err != nil {
			return httpio.BodyError{Err: fmt.Errorf("part %d of the merged write: %w", number, err)}
		}
		if number > event.MaxBatch {
			return httpio.Refuse(http.StatusRequestEntityTooLarge, "a merged write has at most %d events", event.MaxBatch)
		}
		from, err := in.originOf(http.Header(part.Header))
		if err != nil {
			return httpio.Refuse(http.StatusBadRequest, "part %d of the merged write: %w", number, err)
		}
		from.index = emitted[stepRun{from.cause, from.step}]
		emitted[stepRun{from.cause, from.step}]++
		if err := in.addPart(ctx, part, from); err != nil {
			return fmt.Errorf("part %d of the merged write: %w", number, err)
		}
	}
}

// checkCodedEnd reads past the last boundary of a coded body, since its checksum comes at the end.
func checkCodedEnd(body io.Reader) error {
	if _, coded := body.(*decoder); !coded {
		return nil
	}
	read, err := io.Copy(io.Discard, io.LimitReader(body, maxPadding))
	if read == maxPadding {
		return httpio.Refuse(http.StatusBadRequest, "the merged write goes on after its last boundary")
	}
	return err
}

// unending makes the end of a body an error. Without it a multipart.Reader takes
// a body that ends inside a part's headers for a whole one.
type unending struct{ io.Reader }

func (u unending) Read(p []byte) (int, error) {
	n, err := u.Reader.Read(p)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return n, err
}

func (in *batch) addPart(ctx context.Context, part *multipart.Part, from origin) error {
	incoming, err := in.read(http.Header(part.Header), part, -1, in.reply.Route.Options.PercentHeaders)
	if err != nil {
		return err
	}
	if len(incoming) != 1 {
		return httpio.Refuse(http.StatusBadRequest, "a part holds one event")
	}
	s, err := in.add(ctx, incoming[0], from)
	if err == nil && from.omitted && (s.name != "" || slices.ContainsFunc(s.pending, s.needsCall)) {
		err = ErrDataOmitted
	}
	return err
}

// originOf reads which step emitted a part, and which ran on it. A function can
// speak only for the steps that its call offered it.
func (in *batch) originOf(header http.Header) (from origin, err error) {
	from = origin{step: in.reply.Route, omitted: header.Get(fusion.DataHeader) == fusion.DataOmitted}
	if from.ran, err = fusion.ParseRuns(header.Values(fusion.RanHeader)); err != nil {
		return from, err
	}
	for _, run := range from.ran {
		if in.reply.Offered(run.Trigger) == nil {
			return from, fmt.Errorf("%s: %q is no step of this call", fusion.RanHeader, run.Trigger)
		}
	}
	name, cause := header.Get(fusion.StepHeader), header.Get(fusion.CauseHeader)
	if cause == "" || cause == "0" {
		if name != "" && name != from.step.Name {
			return from, fmt.Errorf("%s: %q is not the Trigger that was called", fusion.StepHeader, name)
		}
		return from, nil
	}
	number, err := strconv.Atoi(cause)
	if err != nil || number < 1 || number > len(in.events) {
		return from, fmt.Errorf("%s: %q is no earlier part", fusion.CauseHeader, cause)
	}
	if from.cause, from.step = in.events[number-1], in.reply.Offered(name); from.step != nil {
		if run, ran := from.cause.runOf(from.step); ran && retry.Succeeded(run.Status) {
			return from, nil
		}
	}
	return from, fmt.Errorf("%s: %q did not succeed on part %d", fusion.StepHeader, name, number)
}

func (s *staged) runOf(r *routing.Route) (fusion.Run, bool) {
	for _, run := range s.ran {
		if run.Trigger == r.Name {
			return run, true
		}
	}
	return fusion.Run{}, false
}

// needsCall reports whether a delivery is still to be made after the fused call.
func (s *staged) needsCall(p pendingDelivery) bool {
	run, ran := s.runOf(p.route)
	return !ran || !retry.Succeeded(run.Status) || s.contended[p.route.ID] != ""
}

// countFusedRun treats a step's run inside a fused call as the first attempt of
// its delivery, and reports whether that leaves nothing to queue.
func (in *batch) countFusedRun(tx *ledger.Tx, s *staged, p pendingDelivery, run fusion.Run) bool {
	r, d := p.route, p.delivery
	tx.Tell(d, activity.Note{Kind: activity.Fused, Status: run.Status, Detail: in.parent.Trigger})
	if retry.Succeeded(run.Status) {
		d.Contended = s.contended[r.ID]
		return d.Contended == ""
	}
	if in.reply.Unserved() {
		// The failure may be the node's. The step's own call waits until it can be served.
		return false
	}
	if retry.Count(r.Delivery, d, retry.Answer{Status: run.Status}) {
		return false
	}
	payload.Take(tx, d, "dead letter of")
	deadletter.Fail(tx, r, d, run.Status, []byte(run.Message))
	return true
}
