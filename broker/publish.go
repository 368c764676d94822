package broker

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/state"
)

const (
	// maxNameBytes bounds a state's name and a workflow id, which both end up in URLs.
	maxNameBytes = 256
	// noParent is the stateparent of a name's first version.
	noParent = "none"
	// maxUpdates bounds the named states that one request or step publishes.
	maxUpdates = 1000
)

func checkStateName(name string) error {
	if len(name) > maxNameBytes || strings.ContainsAny(name, `"\`) {
		return fmt.Errorf(`a name has at most %d bytes, and no " or \`, maxNameBytes)
	}
	return nil
}

func (in *intake) checkName(s *staged) error {
	if s.name = s.attributes.Get(state.AttrName); s.name == "" {
		return nil
	}
	if _, declared := in.broker.Home(s.name); !declared {
		return refuse(http.StatusBadRequest, "attribute %s: Broker %s does not list %q in databelt.dev/states", state.AttrName, in.broker.id, s.name)
	}
	if err := checkStateName(s.name); err != nil {
		return refuse(http.StatusBadRequest, "attribute %s: %w", state.AttrName, err)
	}
	if s.attributes.Get(state.AttrDataRef) != "" && !s.hasData {
		return refuse(http.StatusBadRequest, "attribute %s: the data is behind someone else's dataref, which is never fetched", state.AttrName)
	}
	if s.parent = s.attributes.Get(state.AttrParent); s.parent != "" && s.parent != noParent {
		if _, err := state.ParseKey(s.parent); err != nil {
			return refuse(http.StatusBadRequest, "attribute %s: want a key or %q: %w", state.AttrParent, noParent, err)
		}
	}
	return nil
}

// publication is a set of updates that their home applies together or not at all.
type publication struct {
	Broker  string   `json:"broker"`
	Updates []update `json:"updates"`
}

type update struct {
	// ID is the same when the same update is made again.
	ID     string `json:"id"`
	Name   string `json:"name"`
	Parent string `json:"parent,omitempty"`
	// Version is nil to delete the name.
	Version *record.Ref `json:"version,omitempty"`
	// Moved marks the version of a former home, which replaces a mere copy of one.
	Moved bool `json:"moved,omitempty"`
}

type publicationAnswer struct {
	Conflict *conflictError `json:"conflict,omitempty"`
	// Missing is a state that the home lacks.
	Missing string `json:"missing,omitempty"`
}

type conflictError struct {
	Name   string `json:"name"`
	Parent string `json:"parent"`
	Latest string `json:"latest"`
	// row is the name's key in record.Names.
	row string
}

func (c *conflictError) Error() string {
	return fmt.Sprintf("attribute %s: the latest version of %q is %s, not %s", state.AttrParent, c.Name, c.Latest, c.Parent)
}

// publishRequest publishes the named states of a sender's events.
func (in *intake) publishRequest(ctx context.Context) error {
	groups := in.publications()
	if len(groups) > 1 {
		return refuse(http.StatusBadRequest, "attribute %s: a batch is taken whole or not at all, so its named states must have one home", state.AttrName)
	}
	if len(groups) == 0 {
		return nil
	}
	return in.publish(ctx, groups[0])
}

// publishReplies publishes the named states of a reply, waiting for their homes.
// A fused step that loses a conflict is set to run again alone.
func (in *intake) publishReplies(ctx context.Context) error {
	groups, err := conditionalFirst(in.publications())
	if err != nil {
		return err
	}
	for _, group := range groups {
		first := group[0]
		if first.dropped {
			continue
		}
		err := in.publish(ctx, group)
		for statusOf(err) == http.StatusServiceUnavailable && err != nil && in.awaitHome(err) {
			err = in.publish(ctx, group)
		}
		var conflict *conflictError
		if !errors.As(err, &conflict) || first.cause == nil {
			if err != nil {
				return err
			}
			continue
		}
		if first.cause.omitted {
			return errDataOmitted
		}
		if first.cause.contended == nil {
			first.cause.contended = map[string]string{}
		}
		first.cause.contended[first.step.id] = conflict.row
		for _, s := range in.events {
			s.dropped = s.dropped || s.cause == first.cause && s.step == first.step || s.cause != nil && s.cause.dropped
		}
	}
	return nil
}

// conditionalFirst orders publications so that a call which loses a conflict has
// published nothing. That cannot be had for conditions on two homes.
func conditionalFirst(groups [][]*staged) ([][]*staged, error) {
	var conditional, others [][]*staged
	for _, group := range groups {
		switch {
		case !slices.ContainsFunc(group, func(s *staged) bool { return s.parent != "" }):
			others = append(others, group)
		case slices.ContainsFunc(conditional, func(earlier []*staged) bool {
			return earlier[0].cause == group[0].cause && earlier[0].step == group[0].step
		}):
			return nil, refuse(http.StatusBadRequest, "attribute %s: the named states that one call updates on a condition must have one home", state.AttrParent)
		default:
			conditional = append(conditional, group)
		}
	}
	return append(conditional, others...), nil
}

func (in *intake) awaitHome(err error) bool {
	if in.throttle.allows("waiting " + in.parent.Trigger + in.parent.Workflow()) {
		in.tell(in.parent, activity.Note{Kind: activity.Waiting, Detail: "the reply waits for the home of its named state: " + err.Error()})
	}
	// With other routes the home may be another, so the call is then made afresh.
	return pause(in.working, setbackPause/4) && in.node.table.Load().Version == in.table.Version
}

// publications groups the events that publish by the call that emitted them and by home.
func (in *intake) publications() [][]*staged {
	type groupKey struct {
		cause *staged
		step  *route
		home  string
	}
	var (
		groups [][]*staged
		places map[groupKey]int
	)
	for _, s := range in.events {
		if s.name == "" {
			continue
		}
		key := groupKey{s.cause, s.step, in.homeOf(in.table, in.broker, s.name)}
		if _, seen := places[key]; !seen {
			if places == nil {
				places = map[groupKey]int{}
			}
			places[key], groups = len(groups), append(groups, nil)
		}
		groups[places[key]] = append(groups[places[key]], s)
	}
	return groups
}

func (in *intake) publish(ctx context.Context, group []*staged) error {
	if len(group) > maxUpdates {
		return refuse(http.StatusRequestEntityTooLarge, "at most %d named states are published at a time", maxUpdates)
	}
	home := in.homeOf(in.table, in.broker, group[0].name)
	if !in.isUp(home) {
		return fmt.Errorf("the home of %q: %w", group[0].name, unreachable(home))
	}
	p, occurrences := publication{Broker: in.broker.id}, map[string]int{}
	for _, s := range group {
		producer := in.producer(s) + "/" + s.name
		occurrences[producer]++
		u := update{ID: derivedID(producer, strconv.Itoa(occurrences[producer])), Name: s.name, Parent: s.parent}
		if s.state != nil {
			if err := in.replicateState(ctx, *s.state, home, in.parent != nil); err != nil {
				return err
			}
			version := *s.state
			version.Node, version.Copies = home, []string{in.Name}
			u.Version = &version
		}
		p.Updates = append(p.Updates, u)
	}

	var (
		answer publicationAnswer
		err    error
	)
	if home == in.Name {
		answer, err = in.applyUpdates(ctx, in.Name, p)
	} else {
		err = in.ask(ctx, home, opPublish, p, &answer)
	}
	switch {
	case err != nil:
		return err
	case answer.Conflict != nil:
		answer.Conflict.row = nameRow(in.broker.id, answer.Conflict.Name)
		return answer.Conflict
	case answer.Missing != "":
		in.transfers.forget(answer.Missing, home)
		return fmt.Errorf("node %s lacks state %s", home, answer.Missing)
	}
	return nil
}

// applyUpdates runs on the home, whose order of applying is the order of the versions.
func (n *node) applyUpdates(ctx context.Context, _ string, p publication) (publicationAnswer, error) {
	var held pins
	defer held.release()
	b, err := n.lockNames(ctx, p, &held)
	if err != nil {
		return publicationAnswer{}, err
	}
	c, latest := change{freeing: true}, map[string]*record.Ref{}
	var applied []update
	for _, u := range p.Updates {
		if _, repeated, err := n.queue.Get(ctx, record.Updates, u.ID); err != nil {
			return publicationAnswer{}, err
		} else if repeated {
			continue
		}
		row := nameRow(b.id, u.Name)
		current, known := latest[row]
		if !known {
			if current, err = n.nameAt(ctx, row); err != nil {
				return publicationAnswer{}, err
			}
		}
		if conflict := u.conflictWith(current); conflict != nil && (!u.Moved || current.Node == n.Name) {
			return publicationAnswer{Conflict: conflict}, nil
		}
		if u.Version != nil {
			if err := checkID(u.Version.ID); err != nil {
				return publicationAnswer{}, err
			}
			held.add(n.vault.Pin(u.Version.ID))
			if here, err := n.isHere(ctx, *u.Version); !here {
				return publicationAnswer{Missing: u.Version.ID}, err
			}
		}
		c.setName(row, current, u.Version, b.Options.Grace)
		c.put(record.Updates, u.ID, nil)
		c.setTimer(updateTimers, timer{due: time.Now().Add(max(b.Options.Retention, time.Hour)), subject: u.ID})
		latest[row], applied = u.Version, append(applied, u)
	}
	if err := n.commit(&c); err != nil {
		return publicationAnswer{}, err
	}
	for _, u := range applied {
		if u.Version != nil {
			n.observe(activity.Note{
				Kind: activity.Published, Broker: b.id, Workflow: u.Version.Workflow, Key: u.Version.Key(), Size: u.Version.Size, Detail: u.Name,
			})
		}
	}
	return publicationAnswer{}, nil
}

// lockNames checks that this node is the home of a publication's names, and locks
// them, always in the same order.
func (n *node) lockNames(ctx context.Context, p publication, held *pins) (*brokerRoutes, error) {
	var rows []string
	for _, u := range p.Updates {
		rows = append(rows, nameRow(p.Broker, u.Name))
	}
	slices.Sort(rows)
	for _, row := range slices.Compact(rows) {
		if !n.isHomeOf(row) {
			return nil, fmt.Errorf("by the routes here, this node is not the home of %s", row)
		}
		unlock, err := n.rowLocks.Lock(ctx, record.Names+row)
		if err != nil {
			return nil, err
		}
		held.add(unlock)
	}
	if t := n.table.Load(); t != nil && t.brokers[p.Broker] != nil {
		return t.brokers[p.Broker], nil
	}
	return nil, fmt.Errorf("the routes here have no Broker %s", p.Broker)
}

func (u update) conflictWith(current *record.Ref) *conflictError {
	latest := noParent
	if current != nil {
		latest = current.Key()
	}
	parent, err := state.ParseKey(u.Parent)
	if u.Parent == "" || u.Parent == latest || err == nil && current != nil && parent.ID == current.ID {
		return nil
	}
	return &conflictError{Name: u.Name, Parent: u.Parent, Latest: latest}
}

func (n *node) forgetUpdates(_ context.Context, timers []timer) error {
	c := change{freeing: true}
	for _, t := range timers {
		c.clearTimer(updateTimers, t)
		c.delete(record.Updates, t.subject)
	}
	return n.commit(&c)
}
