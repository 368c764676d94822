package deliver

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/fusion"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/internal/workflow"
	"databelt.dev/databelt/state"
)

// maxFusedSteps keeps the fusion attributes within what servers take as headers.
// The rest of a longer group runs in a call of its own.
const maxFusedSteps = 32

// prepare makes sure of every state that the call needs, and builds its message.
func (a *attempt) prepare(ctx context.Context) (message, error) {
	r, d := a.route, a.job.Delivery
	m := newMessage(r, d, a.to)
	for _, ref := range d.States() {
		if err := a.await(ctx, *ref); err != nil {
			return m, err
		}
	}
	if isOwnBroker(a.to) {
		return m, nil
	}

	if d.State != nil && !r.Options.PayloadData && d.State.Size > r.Options.Threshold {
		a.byKey, m.state = true, nil
		g := a.newGrant()
		g.Parts = []grant.Part{{Ref: *d.State}}
		m.attributes = m.attributes.With(
			event.Text(state.AttrDataRef, a.Signer.URL(grant.States+d.State.ID, g, r)),
			event.Text(state.AttrKey, d.State.Key()),
			event.Text(state.AttrSize, strconv.FormatInt(d.State.Size, 10)),
			event.Text(state.AttrDigest, d.State.Digest),
		)
	}
	name, members := r.Table.Graph().Group(r.ID)
	if name == "" && len(r.Options.Needs) == 0 && !d.Joined {
		return m, nil
	}
	hints, err := a.fusionHints(ctx, name, members[:min(len(members), maxFusedSteps)])
	m.attributes = m.attributes.With(hints...)
	return m, err
}

// await makes sure of a state. A call may start while it is still arriving, unless
// the call has a timeout, which a slow link must not use up.
func (a *attempt) await(ctx context.Context, ref record.Ref) error {
	timed := func(r *routing.Route) bool { return r.Delivery.Timeout > 0 }
	err := a.Transfers.Locate(ctx, ref, transfer.WantOf(a.route))
	if err == nil && (timed(a.route) || slices.ContainsFunc(a.steps, timed)) {
		err = a.Transfers.Fetch(ctx, ref)
	}
	return err
}

func (a *attempt) newGrant() grant.Grant {
	const maxEventID = 128
	d := a.job.Delivery
	id := d.Attributes.Get("id")
	g := grant.Grant{
		Namespace: a.route.Namespace, Node: a.Self, Trigger: a.route.ID, Call: a.Calls.add(&a.live, &a.running),
		Workflow: d.Workflow(), Event: strings.ToValidUTF8(id[:min(len(id), maxEventID)], ""),
	}
	if d.Attempts == 0 && a.byKey {
		g.Started = d.Started.UnixMicro()
	}
	return g
}

// fusionHints returns the fusion attributes of the call.
func (a *attempt) fusionHints(ctx context.Context, groupName string, members []*routes.Trigger) ([]event.Attribute, error) {
	a.steps = a.fusableSteps(members)
	g := a.newGrant()
	for _, step := range a.steps {
		g.Steps = append(g.Steps, step.Name)
	}
	a.addEvents(&g)
	if err := a.addNeeds(ctx, &g, members); err != nil {
		return nil, err
	}

	hints := []event.Attribute{event.Text(state.AttrFusionRef, a.Signer.URL(grant.Groups+record.NewID(), g, a.route))}
	var keys, steps []string
	for _, part := range g.Parts {
		keys = append(keys, part.Key())
	}
	for _, member := range members {
		steps = append(steps, member.Name)
	}
	if len(keys) > 0 {
		hints = append(hints, event.Text(state.AttrFusionKeys, strings.Join(keys, ",")))
	}
	if groupName != "" {
		hints = append(hints, event.Text(state.AttrFusionGroup, groupName), event.Text(state.AttrFusionSteps, strings.Join(steps, ",")))
	}
	return hints, nil
}

// fusableSteps returns the members of a group that may run inside this call.
func (a *attempt) fusableSteps(members []*routes.Trigger) []*routing.Route {
	steps, d := []*routing.Route{a.route}, a.job.Delivery
	// A runtime filters on header values as they are, so it cannot work with encoded ones.
	if d.Unfused || d.Hops <= len(members) || a.route.Options.PercentHeaders {
		return steps
	}
	origin := workflow.Origin(a.to.URL)
	for _, member := range members[min(1, len(members)):] {
		if step := a.route.Table.Route(member.ID()); step.Origin == origin && step.Paused == "" && !step.Options.PercentHeaders {
			steps = append(steps, step)
		}
	}
	return steps
}

// offered returns a step of the plan that the runtime has read, or nil.
func (a *attempt) offered(name string) *routing.Route {
	for _, step := range a.steps {
		if step.Name == name && slices.Contains(a.live.plannedSteps(), name) {
			return step
		}
	}
	return nil
}

// addEvents puts the event's data in a grant, or that of all events of a join.
func (a *attempt) addEvents(g *grant.Grant) {
	d := a.job.Delivery
	for _, part := range d.Events() {
		name, ref := fusion.InputPart, part.State
		if d.Joined {
			name = part.Attributes.Get("type")
		}
		if ref == nil && len(part.Data) > 0 {
			ref = a.keyOfInline(part)
		}
		if ref != nil {
			g.Parts = append(g.Parts, grant.Part{Name: name, Ref: *ref})
		}
	}
}

// keyOfInline gives a small payload a key. It can be read during the call, and then for the grace time.
func (a *attempt) keyOfInline(d *record.Delivery) *record.Ref {
	digest := sha256.Sum256(d.Data)
	ref := record.Ref{
		Workflow: d.Workflow(), Node: a.Self, ID: a.route.Broker.Owner.NewID(), ContentType: d.Attributes.Get("datacontenttype"),
		Size: int64(len(d.Data)), Digest: "sha256:" + hex.EncodeToString(digest[:]),
	}
	a.inline = append(a.inline, inlinePart{ref, d.Data})
	a.Calls.inline.Store(ref.ID, d.Data)
	a.cleanups.Add(func() { a.Calls.inline.Delete(ref.ID) })
	return &ref
}

// addNeeds puts the latest version of each named state of the group in a grant.
// For a later step the name is a guess from this event, and nothing waits for it.
func (a *attempt) addNeeds(ctx context.Context, g *grant.Grant, members []*routes.Trigger) error {
	if len(members) == 0 {
		members = []*routes.Trigger{a.route.Trigger}
	}
	for i, member := range members {
		for _, need := range member.Options.Needs {
			name, named := routes.ExpandNeed(need, a.job.Delivery.Attributes)
			if !named || slices.Contains(g.States, name) || names.Check(name) != nil {
				continue
			}
			ref, err := a.Names.Bring(ctx, a.route.Broker, name, a.route.Options.Priority, &a.cleanups)
			if ref != nil {
				err = a.await(ctx, *ref)
			}
			if err != nil && i == 0 {
				return err
			} else if err != nil {
				continue
			}
			if g.States = append(g.States, name); ref != nil {
				g.Parts = append(g.Parts, grant.Part{Name: name, Later: i > 0, Ref: *ref})
			}
		}
	}
	return nil
}
