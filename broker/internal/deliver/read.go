package deliver

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/report"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/state"
)

const defaultContentType = "application/octet-stream"

// Reader serves datarefs and fusionrefs.
type Reader struct {
	Router    *routing.Router
	Payloads  *payload.Store
	Transfers *transfer.Manager
	Names     *names.Service
	Signer    *grant.Signer
	Calls     *Calls
	Reads     *ReadCounts
	Report    *report.Reporter
}

func (s *Reader) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	resource := strings.TrimPrefix(r.URL.Path, grant.Prefix)
	read := s.readOne
	g, err := s.Signer.Verify(resource, r.URL.RawQuery)
	if strings.HasPrefix(resource, grant.Groups) {
		read = s.readGroup
	} else if !strings.HasPrefix(resource, grant.States) {
		httpio.WriteError(w, httpio.Refuse(http.StatusNotFound, "there is nothing at %q", r.URL.Path))
		return
	}
	switch {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", "GET, HEAD")
		err = httpio.Refuse(http.StatusMethodNotAllowed, "states are read with GET or HEAD")
	case errors.Is(err, state.ErrBadSignature) || errors.Is(err, state.ErrExpired):
		err = httpio.Refuse(http.StatusForbidden, "%w", err)
	case err == nil:
		// A payload is anyone's bytes, which a browser must not run as this origin's page.
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "sandbox")
		var answered bool
		if answered, err = read(w, r, g); err != nil {
			s.noteFailure(r, g, err)
		}
		if answered && err != nil {
			// Cutting the connection is the only way left to say that the body is not whole.
			panic(http.ErrAbortHandler)
		}
	}
	if err != nil {
		httpio.WriteError(w, err)
	}
}

// noteFailure must come before the reader can see the failure, and so answer its call.
func (s *Reader) noteFailure(r *http.Request, g grant.Grant, err error) {
	if !errors.As(err, &httpio.Refusal{}) && !errors.As(err, &httpio.BodyError{}) && r.Context().Err() == nil {
		// Only the words are kept: whether the state is gone is for the next attempt to find out.
		s.Calls.of(g).unserved.Store(new(errors.New("the subscriber could not be given its state: " + err.Error())))
	}
}

func (s *Reader) readOne(w http.ResponseWriter, r *http.Request, g grant.Grant) (answered bool, _ error) {
	ref, started := g.Parts[0].Ref, time.Now()
	defer s.Payloads.Pin(ref.ID)()
	read, err := s.Transfers.Open(r.Context(), ref)
	if err != nil {
		return false, err
	}
	header, etag, wanted := w.Header(), strconv.Quote(ref.Digest), r.Header.Get("Range")
	if condition := r.Header.Get("If-Range"); condition != "" && condition != etag {
		wanted = ""
	}
	offset, end, status := byteRange(wanted, ref.Size)
	switch status {
	case http.StatusRequestedRangeNotSatisfiable:
		header.Set("Content-Range", fmt.Sprintf("bytes */%d", ref.Size))
		return false, httpio.Refuse(status, "the state has %d bytes", ref.Size)
	case http.StatusPartialContent:
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, end-1, ref.Size))
	}
	header.Set("Content-Type", cmp.Or(ref.ContentType, defaultContentType))
	header.Set("Content-Length", strconv.FormatInt(end-offset, 10))
	header.Set("Accept-Ranges", "bytes")
	header.Set("ETag", etag)
	if w.WriteHeader(status); r.Method == http.MethodHead {
		return true, nil
	}
	s.Reads.Read(g.Trigger)
	if err = read(offset, end, httpio.WatchResponse(w)); err == nil {
		s.noteRead(g, g.Parts[0], end-offset, started, end == ref.Size)
	}
	return true, err
}

// noteRead reports a read, which ends the handoff if it reached the end of the event's own state.
func (s *Reader) noteRead(g grant.Grant, part grant.Part, size int64, started time.Time, reachedEnd bool) {
	what := activity.Note{
		Kind: activity.Read, Trigger: g.Trigger, Workflow: g.Workflow, Event: g.Event,
		Key: part.Key(), Peer: part.Node, Detail: part.Name, Size: size, Took: time.Since(started),
	}
	r := s.Router.Table().Route(g.Trigger)
	if r != nil {
		what.Broker = r.Broker.ID
	}
	s.Report.Note(what)
	if r != nil && reachedEnd && g.Started != 0 && (part.Name == "" || part.Name == fusion.InputPart) {
		what.Kind, what.Took, what.SLO = activity.HandedOff, time.Since(time.UnixMicro(g.Started)), r.Options.SLO
		s.Report.Note(what)
	}
}
