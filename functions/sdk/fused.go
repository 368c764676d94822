package sdk

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/filter"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/state"
)

// fusedCall runs the steps of one plan.
type fusedCall struct {
	*call
	runtime Runtime
	plan    *fusion.Plan
	// filters are those of plan.Steps, and outside those of plan.Outside.
	filters, outside []*filter.Filter
	// events are the parts of the merged write so far.
	events []*emitted
	// users counts, for each payload, the call's input and the events that still need it.
	users map[*blob]int
	// published holds the runs that emitted a named state.
	published map[stepRun]bool

	// mu guards states, which a step that timed out may still be reading.
	mu sync.Mutex
	// states holds the joined events and every named state that has been looked
	// up, with nil for one that does not exist.
	states map[string]*part
}

// stepRun is one run of a step: its Trigger, and the number of its event.
type stepRun struct {
	trigger string
	cause   int
}

func (rt Runtime) runFused(ctx context.Context, c *call, head Handler) ([]*emitted, error) {
	group, err := c.readGroup(ctx, http.Header{fusion.RuntimeHeader: {fusion.Version}}, c.payload.local == nil)
	if err != nil {
		return nil, err
	}
	in := &Input{attributes: visible(c.attributes), payload: group.complete(c.payload)}
	if group.plan == nil || len(group.plan.Steps) == 0 {
		in.named = func(name string) (*part, error) { return group.named[name], nil }
		return c.runStep(ctx, head, c.path, in)
	}

	f := &fusedCall{call: c, runtime: rt, plan: group.plan, published: map[stepRun]bool{}, states: group.named}
	f.users = map[*blob]int{in.payload.local: 1}
	var joined []string
	for name := range group.named {
		if !slices.Contains(f.plan.States, name) {
			joined = append(joined, name)
		}
	}
	for _, name := range f.plan.States {
		if _, exists := f.states[name]; !exists {
			f.states[name] = nil
		}
	}
	if err := f.run(ctx, head, f.plan.Steps[0], 0, in, joined); err != nil {
		return nil, err
	}
	// A newer node's filters may be beyond this runtime. The node then runs the steps.
	if f.compileFilters() != nil {
		return f.events, nil
	}
	// The list grows as it is walked, which puts causes before their effects.
	for number := 1; number <= len(f.events) && ctx.Err() == nil; number++ {
		f.offer(ctx, number)
	}
	return f.events, ctx.Err()
}

// complete adds to a payload that came by key its bytes from the grouped read.
// For a join they are in the part of the event's type.
func (g *grouped) complete(p payload) payload {
	if p.local != nil {
		return p
	}
	if g.input != nil && g.input.digest == p.remote.digest {
		p.local = g.input.data
	}
	for _, other := range g.named {
		if other.digest == p.remote.digest {
			p.local = other.data
		}
	}
	return p
}

func (f *fusedCall) compileFilters() error {
	var specs []filter.Spec
	for _, step := range f.plan.Steps {
		specs = append(specs, step.Filter)
	}
	var filters []*filter.Filter
	for _, spec := range append(specs, f.plan.Outside...) {
		compiled, err := filter.Compile(spec)
		if err != nil {
			return err
		}
		filters = append(filters, compiled)
	}
	f.filters, f.outside = filters[:len(f.plan.Steps)], filters[len(f.plan.Steps):]
	return nil
}

// offer runs on one event every step that may run on it here.
func (f *fusedCall) offer(ctx context.Context, number int) {
	e := f.events[number-1]
	attributes := f.asDelivered(e)
	// The node may yet refuse a named state, and with it all events of its run.
	if f.published[stepRun{e.step, e.cause}] || e.payload.local == nil || expired(attributes) ||
		e.payload.local.size == 0 && e.attributes.Get(state.AttrDataRef) != "" {
		return
	}
	consumed := slices.Contains(f.plan.Emits, attributes.Get("type")) &&
		!slices.ContainsFunc(f.outside, func(other *filter.Filter) bool { return other.Match(attributes) })
	for i, step := range f.plan.Steps {
		if !f.filters[i].Match(attributes) {
			continue
		}
		handler := f.runtime.handlerAt(step.Path)
		if handler == nil || f.amongCauses(step.Trigger, e) {
			consumed = false
			continue
		}
		before := len(f.events)
		in := &Input{attributes: attributes.Without(state.AttrParent), payload: payload{local: e.payload.local}}
		outcome := fusion.Run{Trigger: step.Trigger, Status: http.StatusAccepted}
		if err := f.run(ctx, handler, step, number, in, nil); err != nil {
			outcome.Status, outcome.Message = failure(err)
			consumed = false
		} else if len(f.events) > before {
			outcome.Status = http.StatusOK
		}
		e.runs = append(e.runs, outcome)
		consumed = consumed && !f.published[stepRun{step.Trigger, number}]
	}
	if consumed && e.payload.local.size > 0 {
		f.omit(e)
	}
}

// omit lets go of an event's data, so that a long chain stays in memory.
func (f *fusedCall) omit(e *emitted) {
	data := e.payload.local
	e.omitted, e.payload.local = true, nil
	if f.users[data]--; f.users[data] == 0 {
		delete(f.users, data)
		f.spool.release(data)
	}
}

// run runs one step on the event numbered cause, and records what it emits.
func (f *fusedCall) run(ctx context.Context, handler Handler, step fusion.Step, cause int, in *Input, joined []string) error {
	if step.TimeoutMillis > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, step.Timeout(),
			fmt.Errorf("the step ran past its timeout of %s", step.Timeout()))
		defer cancel()
	}
	allowed := joined
	for _, need := range step.Needs {
		if name, ok := routes.ExpandNeed(need, in.attributes); ok {
			allowed = append(allowed, name)
		}
	}
	in.named = func(name string) (*part, error) {
		if !slices.Contains(allowed, name) {
			return nil, nil
		}
		return f.lookUp(ctx, name)
	}
	events, err := f.runStep(ctx, handler, step.Path, in)
	for _, e := range events {
		e.step, e.cause = step.Trigger, cause
		f.users[e.payload.local]++
		if e.attributes.Get(state.AttrName) != "" {
			f.published[stepRun{step.Trigger, cause}] = true
		}
	}
	f.events = append(f.events, events...)
	return err
}

// lookUp returns a named state. One whose name hung on an event that had not
// been emitted when the node planned costs one more read.
func (f *fusedCall) lookUp(ctx context.Context, name string) (*part, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if found, known := f.states[name]; known {
		return found, nil
	}
	header := http.Header{fusion.RuntimeHeader: {fusion.Version}, fusion.NeedHeader: {url.QueryEscape(name)}}
	group, err := f.readGroup(ctx, header, false)
	if err != nil {
		return nil, err
	}
	f.states[name] = group.named[name]
	return group.named[name], nil
}

func (f *fusedCall) amongCauses(trigger string, e *emitted) bool {
	for e.step != trigger {
		if e.cause == 0 {
			return false
		}
		e = f.events[e.cause-1]
	}
	return true
}

// asDelivered returns the attributes that an event would have after a trip
// through the node.
func (f *fusedCall) asDelivered(e *emitted) event.Attributes {
	attributes := e.attributes
	// Headers cannot carry every value as it is, such as one that ends in a space.
	header := http.Header{}
	event.SetHeaders(header, attributes, false)
	if read, err := event.Read(header, http.NoBody, 0, false); err == nil && event.FitsBinary(attributes) {
		attributes = read[0].Attributes
	}
	return visible(attributes).Without("knativebrokerttl").With(
		event.Text(state.AttrWorkflowID, f.attributes.Get(state.AttrWorkflowID)),
		event.Text("knativearrivaltime", time.Now().UTC().Format(time.RFC3339Nano)))
}

func expired(attributes event.Attributes) bool {
	text := attributes.Get("expirytime")
	if text == "" {
		return false
	}
	// A time that cannot be read is the node's to judge.
	expiry, err := event.ParseTime(text)
	return err != nil || !time.Now().Before(expiry)
}
