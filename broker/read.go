package broker

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/state"
)

const defaultContentType = "application/octet-stream"

func (n *node) serveRead(w http.ResponseWriter, r *http.Request) {
	if err := n.read(w, r); err != nil {
		writeRefusal(w, err)
	}
}

// read serves a dataref or a fusionref. It returns an error only before it has answered.
func (n *node) read(w http.ResponseWriter, r *http.Request) error {
	resource := strings.TrimPrefix(r.URL.Path, apiPrefix)
	grouped := strings.HasPrefix(resource, groupsResource)
	if !grouped && !strings.HasPrefix(resource, statesResource) {
		return refuse(http.StatusNotFound, "there is nothing at %q", r.URL.Path)
	}
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		return refuse(http.StatusMethodNotAllowed, "states are read with GET or HEAD")
	}
	g, err := n.verify(resource, r.URL.RawQuery)
	if errors.Is(err, state.ErrBadSignature) || errors.Is(err, state.ErrExpired) {
		return refusal{http.StatusForbidden, err}
	} else if err != nil {
		return err
	}
	// A payload is anyone's bytes, which a browser must not run as this origin's page.
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Security-Policy", "sandbox")
	if grouped {
		err = n.readGroup(w, r, g)
	} else {
		err = n.readOne(w, r, g)
	}
	if err != nil {
		n.readFailed(r, g, err)
	}
	return err
}

func (n *node) readOne(w http.ResponseWriter, r *http.Request, g grant) error {
	ref, started := g.Parts[0].Ref, time.Now()
	defer n.vault.Pin(ref.ID)()
	read, err := n.opener(r.Context(), ref)
	if err != nil {
		return err
	}
	etag := strconv.Quote(ref.Digest)
	wanted := r.Header.Get("Range")
	if condition := r.Header.Get("If-Range"); condition != "" && condition != etag {
		wanted = ""
	}
	offset, end, status := byteRange(wanted, ref.Size)
	header := w.Header()
	switch status {
	case http.StatusRequestedRangeNotSatisfiable:
		header.Set("Content-Range", fmt.Sprintf("bytes */%d", ref.Size))
		return refuse(status, "the state has %d bytes", ref.Size)
	case http.StatusPartialContent:
		header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", offset, end-1, ref.Size))
	}
	header.Set("Content-Type", cmp.Or(ref.ContentType, defaultContentType))
	header.Set("Content-Length", strconv.FormatInt(end-offset, 10))
	header.Set("Accept-Ranges", "bytes")
	header.Set("ETag", etag)
	w.WriteHeader(status)
	if r.Method == http.MethodHead {
		return nil
	}
	n.readers.read(g.Trigger)
	if err := read(offset, end, watchResponse(w)); err != nil {
		n.readFailed(r, g, err)
		// Cutting the connection is the only way left to say that the body is not whole.
		panic(http.ErrAbortHandler)
	}
	n.observeRead(g, g.Parts[0], end-offset, started, end == ref.Size)
	return nil
}

// byteRange reads a Range header. One that is not a single, well-formed range of
// bytes is ignored, as HTTP allows.
func byteRange(header string, size int64) (offset, end int64, status int) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	firstText, lastText, isRange := strings.Cut(strings.TrimSpace(spec), "-")
	first, firstErr := strconv.ParseUint(firstText, 10, 62)
	last, lastErr := strconv.ParseUint(lastText, 10, 62)
	switch {
	case !isBytes || !isRange:
		return 0, size, http.StatusOK
	case firstText == "" && lastErr == nil:
		offset, end = max(size-int64(last), 0), size
	case firstErr == nil && lastText == "":
		offset, end = int64(first), size
	case firstErr == nil && lastErr == nil && first <= last:
		offset, end = int64(first), min(int64(last)+1, size)
	default:
		return 0, size, http.StatusOK
	}
	if offset >= size {
		return 0, 0, http.StatusRequestedRangeNotSatisfiable
	}
	return offset, end, http.StatusPartialContent
}

// observeRead notes a read, which ends the handoff if it reached the end of the event's own state.
func (n *node) observeRead(g grant, part input, size int64, started time.Time, reachedEnd bool) {
	if n.Observe == nil {
		return
	}
	what := activity.Note{
		Kind: activity.Read, Trigger: g.Trigger, Workflow: g.Workflow, Event: g.Event,
		Key: part.Key(), Peer: part.Node, Detail: part.Name, Size: size, Took: time.Since(started),
	}
	r := n.routeOf(g.Trigger)
	if r != nil {
		what.Broker = r.broker.id
	}
	n.observe(what)
	if r != nil && reachedEnd && g.Started != 0 && (part.Name == "" || part.Name == fusion.InputPart) {
		what.Kind, what.Took, what.SLO = activity.HandedOff, time.Since(time.UnixMicro(g.Started)), r.Options.SLO
		n.observe(what)
	}
}

func (n *node) routeOf(trigger string) *route {
	if t := n.table.Load(); t != nil {
		return t.triggers[trigger]
	}
	return nil
}
