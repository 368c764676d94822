package intake

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/names"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// maxUpdates bounds the named states that one request or step publishes.
const maxUpdates = 1000

func (in *batch) checkName(s *staged) error {
	if s.name = s.attributes.Get(state.AttrName); s.name == "" {
		return nil
	}
	if in.broker.HomeOf(s.name) == "" {
		return httpio.Refuse(http.StatusBadRequest, "attribute %s: Broker %s does not list %q in databelt.dev/states", state.AttrName, in.broker.ID, s.name)
	}
	if err := names.Check(s.name); err != nil {
		return httpio.Refuse(http.StatusBadRequest, "attribute %s: %w", state.AttrName, err)
	}
	if s.attributes.Get(state.AttrDataRef) != "" && !s.hasData {
		return httpio.Refuse(http.StatusBadRequest, "attribute %s: the data is behind someone else's dataref, which is never fetched", state.AttrName)
	}
	if s.parent = s.attributes.Get(state.AttrParent); s.parent != "" && s.parent != names.NoParent {
		if _, err := state.ParseKey(s.parent); err != nil {
			return httpio.Refuse(http.StatusBadRequest, "attribute %s: want a key or %q: %w", state.AttrParent, names.NoParent, err)
		}
	}
	return nil
}

// traceLineage gives an event an id that its duplicates share, by which the home
// of a named state knows an update that it has already applied.
func (in *batch) traceLineage(s *staged, sent event.Attributes) {
	switch {
	case len(in.broker.Homes) == 0:
	case in.parent != nil:
		s.lineage = record.DerivedID(in.producer(s), strconv.Itoa(s.index))
	default:
		// Source and id identify an event. The rest guards senders who reuse an id.
		content := string(s.data)
		if s.state != nil {
			content = s.state.Digest
		}
		s.lineage = record.DerivedID(
			in.broker.ID, sent.Get("source"), sent.Get("id"), sent.Get("type"), sent.Get("subject"),
			sent.Get(state.AttrWorkflowID), sent.Get("correlationid"), s.name, s.parent, content,
		)
	}
}

// producer returns the lineage of the delivery that emitted an event.
func (in *batch) producer(s *staged) string {
	switch {
	case s.cause != nil:
		return record.DerivedID(s.cause.lineage, s.step.ID)
	case in.parent != nil:
		return cmp.Or(in.parent.Lineage, record.NewID())
	}
	return s.lineage
}

// publishRequest publishes the named states of a sender's events.
func (in *batch) publishRequest(ctx context.Context) error {
	switch all := in.publications(); len(all) {
	case 0:
		return nil
	case 1:
		return in.publish(ctx, all[0])
	}
	return httpio.Refuse(http.StatusBadRequest, "attribute %s: a batch is taken whole or not at all, so its named states must have one home", state.AttrName)
}

// publishReply publishes the named states of a reply. A fused step that loses a
// conflict is set to run again alone.
func (in *batch) publishReply(ctx context.Context) error {
	all, err := conditionalFirst(in.publications())
	if err != nil {
		return err
	}
	for _, events := range all {
		first := events[0]
		if first.dropped {
			continue
		}
		err := in.publishOnceHomeIsThere(ctx, events)
		conflict, lost := errors.AsType[*names.ConflictError](err)
		switch {
		case err == nil:
			continue
		case !lost || first.cause == nil:
			return err
		case first.cause.omitted:
			return ErrDataOmitted
		case first.cause.contended == nil:
			first.cause.contended = map[string]string{}
		}
		first.cause.contended[first.step.ID] = conflict.Row
		for _, s := range in.events {
			s.dropped = s.dropped || s.cause == first.cause && s.step == first.step || s.cause != nil && s.cause.dropped
		}
	}
	return nil
}

// publishOnceHomeIsThere waits with the reply in hand, so that the function is not called again.
func (in *batch) publishOnceHomeIsThere(ctx context.Context, events []*staged) error {
	mayPass := func(err error) bool { return err != nil && httpio.StatusOf(err) == http.StatusServiceUnavailable }
	err := in.publish(ctx, events)
	if !mayPass(err) {
		return err
	}
	waiting, resume := in.reply.Suspend()
	defer resume()
	for ; mayPass(err); err = in.publish(ctx, events) {
		in.Report.Waiting(in.parent, "the reply waits for the home of its named state: "+err.Error())
		// With other routes the home may be another, so the call is then made afresh.
		if !group.Sleep(waiting, 250*time.Millisecond) || in.Router.Table().Version != in.broker.Table.Version {
			break
		}
	}
	return err
}

// conditionalFirst orders publications so that a call which loses a conflict has
// published nothing. That cannot be had for conditions on two homes.
func conditionalFirst(all [][]*staged) ([][]*staged, error) {
	var conditional, others [][]*staged
	for _, events := range all {
		switch {
		case !slices.ContainsFunc(events, func(s *staged) bool { return s.parent != "" }):
			others = append(others, events)
		case slices.ContainsFunc(conditional, func(earlier []*staged) bool {
			return earlier[0].cause == events[0].cause && earlier[0].step == events[0].step
		}):
			return nil, httpio.Refuse(http.StatusBadRequest, "attribute %s: the named states that one call updates on a condition must have one home", state.AttrParent)
		default:
			conditional = append(conditional, events)
		}
	}
	return append(conditional, others...), nil
}

// publications groups the events that publish by the call that emitted them and by home.
func (in *batch) publications() (all [][]*staged) {
	type key struct {
		cause *staged
		step  *routing.Route
		home  string
	}
	places := map[key]int{}
	for _, s := range in.events {
		if s.name == "" {
			continue
		}
		k := key{s.cause, s.step, in.broker.HomeOf(s.name)}
		if _, seen := places[k]; !seen {
			places[k], all = len(all), append(all, nil)
		}
		all[places[k]] = append(all[places[k]], s)
	}
	return all
}

func (in *batch) publish(ctx context.Context, events []*staged) error {
	if len(events) > maxUpdates {
		return httpio.Refuse(http.StatusRequestEntityTooLarge, "at most %d named states are published at a time", maxUpdates)
	}
	updates, occurrences := make([]names.Update, len(events)), map[string]int{}
	for i, s := range events {
		producer := in.producer(s) + "/" + s.name
		occurrences[producer]++
		updates[i] = names.Update{ID: record.DerivedID(producer, strconv.Itoa(occurrences[producer])), Name: s.name, Parent: s.parent, Version: s.state}
	}
	return in.Names.Publish(ctx, in.broker.ID, in.broker.HomeOf(events[0].name), updates, in.parent != nil)
}
