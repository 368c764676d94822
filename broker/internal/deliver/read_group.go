package deliver

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/textproto"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/record"
)

// readGroup answers a fusionref with all its states as multipart/form-data.
func (s *Reader) readGroup(w http.ResponseWriter, r *http.Request, g grant.Grant) (answered bool, err error) {
	var (
		pinned group.Cleanups
		plan   *fusion.Plan
	)
	defer pinned.Run()
	if r.Header.Get(fusion.RuntimeHeader) != "" {
		if plan = planOf(s.Router.Table(), g, s.Calls.planSteps(g)); plan == nil {
			// With no plan the runtime shows every part to the one step that it runs.
			g.Parts = slices.DeleteFunc(g.Parts, func(part grant.Part) bool { return part.Later })
		}
	}
	if escaped := r.Header.Get(fusion.NeedHeader); escaped != "" {
		if g.Parts, err = s.lateNeed(r.Context(), g, escaped, &pinned); err != nil {
			return false, err
		}
		plan = nil
	}
	readers := make([]transfer.RangeReader, len(g.Parts))
	for i, part := range g.Parts {
		pinned.Add(s.Payloads.Pin(part.ID))
		if readers[i], err = s.open(r.Context(), part.Ref); err != nil {
			return false, err
		}
	}

	form := multipart.NewWriter(httpio.WatchResponse(w))
	if w.Header().Set("Content-Type", form.FormDataContentType()); r.Method == http.MethodHead {
		return true, nil
	}
	s.Reads.Read(g.Trigger)
	if plan != nil {
		if err := form.WriteField(fusion.PlanPart, string(record.JSON(plan))); err != nil {
			return true, err
		}
	}
	for i, part := range g.Parts {
		started := time.Now()
		body, err := form.CreatePart(textproto.MIMEHeader{
			"Content-Disposition": {fmt.Sprintf(`form-data; name="%s"; filename="%s"`, formName.Replace(part.Name), part.Key())},
			"Content-Type":        {cmp.Or(part.ContentType, defaultContentType)},
			fusion.DigestHeader:   {part.Digest},
			fusion.SizeHeader:     {strconv.FormatInt(part.Size, 10)},
		})
		if err == nil {
			err = readers[i](0, part.Size, body)
		}
		if err != nil {
			return true, err
		}
		s.noteRead(g, part, part.Size, started, true)
	}
	return true, form.Close()
}

// open finds a part, which is a state or a small payload.
func (s *Reader) open(ctx context.Context, ref record.Ref) (transfer.RangeReader, error) {
	// The call's own copy comes first: it goes only after the stored one is there.
	kept, _ := s.Calls.inline.Load(ref.ID)
	data, _ := kept.([]byte)
	var smallErr error
	if data == nil {
		data, smallErr = s.Payloads.Small(ctx, ref)
	}
	if int64(len(data)) != ref.Size || data == nil {
		// A state may be readable from another node while this one's store is not.
		read, err := s.Transfers.Open(ctx, ref)
		if err != nil {
			err = cmp.Or(smallErr, err)
		}
		return read, err
	}
	return func(offset, end int64, w io.Writer) error {
		_, err := w.Write(data[offset:end])
		return err
	}, nil
}

// formName escapes a part's name as browsers do.
var formName = strings.NewReplacer(`"`, "%22", `\`, "%5C")

// planOf returns the plan for some of a grant's steps, or nil if there is only one
// or the routes have lost one.
func planOf(t *routing.Table, g grant.Grant, steps []string) *fusion.Plan {
	if len(steps) < 2 {
		return nil
	}
	plan, outside := &fusion.Plan{States: g.States}, map[string]bool{}
	for _, name := range steps {
		r := t.Route(g.Namespace + "/" + name)
		if r == nil {
			return nil
		}
		subscriber, err := url.Parse(r.Subscriber.URL)
		if err != nil {
			return nil
		}
		plan.Steps = append(plan.Steps, fusion.Step{
			Trigger: name, Path: subscriber.Path, Filter: routing.EffectiveFilter(r.Trigger), Needs: r.Options.Needs,
			TimeoutMillis: (r.Delivery.Timeout + time.Millisecond - 1).Milliseconds(),
		})
		plan.Emits = append(plan.Emits, r.Options.Emits...)
		for _, next := range t.Graph().Successors(r.ID) {
			if !slices.Contains(steps, next.Name) && !outside[next.Name] {
				outside[next.Name] = true
				plan.Outside = append(plan.Outside, routing.EffectiveFilter(next))
			}
		}
	}
	return plan
}

// lateNeed looks up a named state whose name a fused step learned only from its event.
func (s *Reader) lateNeed(ctx context.Context, g grant.Grant, escaped string, pinned *group.Cleanups) ([]grant.Part, error) {
	name, err := url.QueryUnescape(escaped)
	if err != nil {
		return nil, httpio.Refuse(http.StatusBadRequest, "%s: %w", fusion.NeedHeader, err)
	}
	for _, step := range s.Calls.of(g).laterSteps() {
		r := s.Router.Table().Route(g.Namespace + "/" + step)
		if r == nil || !slices.ContainsFunc(r.Options.Needs, func(need string) bool { return fitsNeed(need, name) }) {
			continue
		}
		ref, err := s.Names.Bring(ctx, r.Broker, name, r.Options.Priority, pinned)
		if ref == nil {
			return nil, err
		}
		return []grant.Part{{Name: name, Ref: *ref}}, nil
	}
	return nil, httpio.Refuse(http.StatusForbidden, "no later step of a call under way needs the named state %q", name)
}

// fitsNeed reports whether some event could fill a needs entry to give the name.
func fitsNeed(need, name string) bool {
	literal, need, open := strings.Cut(need, "{")
	name, fits := strings.CutPrefix(name, literal)
	for fits && open {
		_, need, _ = strings.Cut(need, "}")
		if literal, need, open = strings.Cut(need, "{"); !open {
			return len(name) > len(literal) && strings.HasSuffix(name, literal)
		}
		if name == "" {
			return false
		}
		_, name, fits = strings.Cut(name[1:], literal)
	}
	return fits && name == ""
}
