package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/retry"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
)

// maxFusedSteps keeps the fusion attributes within what servers take as headers.
// The rest of a longer group runs in a call of its own.
const maxFusedSteps = 32

// errDataOmitted says that a merged write left out data that a Trigger needs, as
// it does when the routes change during the call.
var errDataOmitted = errors.New("the merged write omits data that is needed")

// fusableSteps returns the members of a group that may run inside this call.
func (a *attempt) fusableSteps(members []*routes.Trigger) []*route {
	steps, d := []*route{a.route}, a.job.Delivery
	// A runtime filters on header values as they are, so it cannot work with encoded ones.
	if d.Unfused || d.Hops <= len(members) || a.route.Options.PercentHeaders {
		return steps
	}
	origin := workflow.Origin(a.to.URL)
	for _, member := range members[min(1, len(members)):] {
		step := a.table.triggers[member.ID()]
		if step.origin == origin && step.Paused == "" && !step.Options.PercentHeaders {
			steps = append(steps, step)
		}
	}
	return steps
}

// planOf returns the plan for a grant's steps, or nil if there is only one or the
// routes have lost one.
func (n *node) planOf(g grant) *fusion.Plan {
	t, steps := n.table.Load(), n.planSteps(g)
	if len(steps) < 2 {
		return nil
	}
	plan, outside := &fusion.Plan{States: g.States}, map[string]bool{}
	for _, name := range steps {
		r := t.triggers[g.Namespace+"/"+name]
		if r == nil {
			return nil
		}
		subscriber, err := url.Parse(r.Subscriber.URL)
		if err != nil {
			return nil
		}
		plan.Steps = append(plan.Steps, fusion.Step{
			Trigger: name, Path: subscriber.Path, Filter: effectiveFilter(r.Trigger), Needs: r.Options.Needs,
			TimeoutMillis: (r.Delivery.Timeout + time.Millisecond - 1).Milliseconds(),
		})
		plan.Emits = append(plan.Emits, r.Options.Emits...)
		for _, next := range t.graph.Load().Successors(r.id) {
			if !slices.Contains(steps, next.Name) && !outside[next.Name] {
				outside[next.Name] = true
				plan.Outside = append(plan.Outside, effectiveFilter(next))
			}
		}
	}
	return plan
}

// readMerged takes in the events of a merged write, each streaming to the store.
func (a *attempt) readMerged(ctx context.Context, in *intake, body io.Reader, boundary string) error {
	type stepRun struct {
		cause *staged
		step  *route
	}
	emitted := map[stepRun]int{}
	// The line end after the last boundary is optional, and the reader needs it.
	parts := multipart.NewReader(markedBody{unending{io.MultiReader(body, strings.NewReader("\r\n"))}}, boundary)
	for number := 1; ; number++ {
		part, err := parts.NextRawPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a body that broke off.
			return nil
		}
		if err != nil {
			return bodyError{fmt.Errorf("part %d of the merged write: %w", number, err)}
		}
		if number > event.MaxBatch {
			return refuse(http.StatusRequestEntityTooLarge, "a merged write has at most %d events", event.MaxBatch)
		}
		header := http.Header(part.Header)
		from, err := a.originOf(in, header)
		if err != nil {
			return refuse(http.StatusBadRequest, "part %d of the merged write: %w", number, err)
		}
		from.index = emitted[stepRun{from.cause, from.step}]
		emitted[stepRun{from.cause, from.step}]++
		if err := a.addPart(ctx, in, header, part, from); err != nil {
			return fmt.Errorf("part %d of the merged write: %w", number, err)
		}
	}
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

func (a *attempt) addPart(ctx context.Context, in *intake, header http.Header, body io.Reader, from origin) error {
	incoming, err := in.read(header, body, -1, a.route.Options.PercentHeaders)
	if err != nil {
		return err
	}
	if len(incoming) != 1 {
		return refuse(http.StatusBadRequest, "a part holds one event")
	}
	s, err := in.add(ctx, incoming[0], from)
	if err == nil && from.omitted && (s.name != "" || slices.ContainsFunc(s.pending, s.needsCall)) {
		err = errDataOmitted
	}
	return err
}

// originOf reads which step emitted a part, and which ran on it. A function can
// speak only for the steps that this call offered it.
func (a *attempt) originOf(in *intake, header http.Header) (origin, error) {
	from := origin{step: a.route, omitted: header.Get(fusion.DataHeader) == fusion.DataOmitted}
	var err error
	if from.ran, err = fusion.ParseRuns(header.Values(fusion.RanHeader)); err != nil {
		return from, err
	}
	for _, run := range from.ran {
		if a.offeredStep(run.Trigger) == nil {
			return from, fmt.Errorf("%s: %q is no step of this call", fusion.RanHeader, run.Trigger)
		}
	}
	name, cause := header.Get(fusion.StepHeader), header.Get(fusion.CauseHeader)
	if cause == "" || cause == "0" {
		if name != "" && name != a.route.Name {
			return from, fmt.Errorf("%s: %q is not the Trigger that was called", fusion.StepHeader, name)
		}
		return from, nil
	}
	number, err := strconv.Atoi(cause)
	if err != nil || number < 1 || number > len(in.events) {
		return from, fmt.Errorf("%s: %q is no earlier part", fusion.CauseHeader, cause)
	}
	from.cause, from.step = in.events[number-1], a.offeredStep(name)
	if from.step != nil {
		if run, ran := from.cause.runOf(from.step); ran && retry.Succeeded(run.Status) {
			return from, nil
		}
	}
	return from, fmt.Errorf("%s: %q did not succeed on part %d", fusion.StepHeader, name, number)
}

func (a *attempt) offeredStep(name string) *route {
	for _, step := range a.steps {
		if step.Name == name && slices.Contains(a.live.plannedSteps(), name) {
			return step
		}
	}
	return nil
}

func (s *staged) runOf(r *route) (fusion.Run, bool) {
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
	return !ran || !retry.Succeeded(run.Status) || s.contended[p.route.id] != ""
}

// settleFusedRun treats a step's run inside a fused call as the first attempt of
// its delivery, and reports whether that leaves nothing to queue.
func (in *intake) settleFusedRun(c *change, s *staged, p pendingDelivery, run fusion.Run, notes []activity.Note) ([]activity.Note, bool) {
	r, d := p.route, p.delivery
	notes = append(notes, about(d, activity.Note{Kind: activity.Fused, Status: run.Status, Detail: in.parent.Trigger}))
	if retry.Succeeded(run.Status) {
		d.Contended = s.contended[r.id]
		return notes, d.Contended == ""
	}
	if in.unserved {
		// The failure may be the node's. The step's own call waits until it can be served.
		return notes, false
	}
	d.Attempts = 1
	failed := failure{retry.Answer{Status: run.Status}, []byte(run.Message)}
	if wait, again := retry.Next(r.Delivery, d.Attempts, failed.Answer, time.Now()); again {
		d.Due = time.Now().Add(wait)
		return notes, false
	}
	c.take(d, "dead letter of")
	return append(notes, c.fail(r, d, failed.record(r.Subscriber.URL, d.Attempts))...), true
}
