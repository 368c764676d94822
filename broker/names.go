package broker

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/routes"
	"databelt.dev/databelt/state"
)

func nameRow(brokerID, name string) string { return brokerID + "/" + name }

func splitNameRow(row string) (brokerID, name string) {
	namespace, rest, _ := strings.Cut(row, "/")
	broker, name, _ := strings.Cut(rest, "/")
	return namespace + "/" + broker, name
}

// nameHold names the hold that a name has on its latest version, on its home.
func nameHold(row string) string { return "name/" + derivedID(row) }

// copyHold names the hold on a copy of that version on another node.
func copyHold(row string) string { return "copy/" + derivedID(row) }

// homeOf returns the home of a name, or "" if the Broker does not list it.
func (n *node) homeOf(t *table, b *brokerRoutes, name string) string {
	if home, declared := b.Home(name); declared {
		return n.resolve(t, home)
	}
	return ""
}

func (n *node) isHomeOf(row string) bool {
	brokerID, name := splitNameRow(row)
	t := n.table.Load()
	return t != nil && t.brokers[brokerID] != nil && n.homeOf(t, t.brokers[brokerID], name) == n.Name
}

func (n *node) nameAt(ctx context.Context, row string) (*record.Ref, error) {
	var ref record.Ref
	if found, err := getRow(ctx, n.queue, record.Names, row, &ref); !found || err != nil {
		return nil, err
	}
	return &ref, nil
}

// setName replaces the latest version on a name's home. Either may be nil.
func (c *change) setName(row string, old, next *record.Ref, grace time.Duration) {
	if old != nil {
		c.startGrace(nameHold(row), *old, grace)
	}
	if next == nil {
		c.delete(record.Names, row)
		return
	}
	c.put(record.Names, row, record.JSON(next))
	c.hold(nameHold(row), record.Hold{Ref: *next, For: "named state " + row})
}

func (n *node) answerLatest(ctx context.Context, _, row string) (*record.Ref, error) {
	if !n.isHomeOf(row) {
		return nil, fmt.Errorf("by the routes here, this node is not the home of %s", row)
	}
	return n.nameAt(ctx, row)
}

// bringLatest returns the latest version of a name, pinned, once it is here or
// on its way. It returns nil if there is none.
func (n *node) bringLatest(ctx context.Context, t *table, b *brokerRoutes, name string, pinned *pins) (*record.Ref, error) {
	for gone := ""; ; {
		ref, err := n.latest(ctx, t, b, name)
		if ref == nil || err != nil {
			return nil, err
		}
		unpin := n.vault.Pin(ref.ID)
		if err = n.locate(ctx, *ref); err == nil {
			pinned.add(unpin)
			return ref, nil
		}
		unpin()
		// A version can be replaced and freed between the question and the fetch.
		if !errors.Is(err, errGone) || ref.ID == gone {
			return nil, fmt.Errorf("named state %q: %w", name, err)
		}
		gone = ref.ID
	}
}

// latest asks a name's home. While that is out of reach, the version that was
// last brought here will do: that is what it was brought for.
func (n *node) latest(ctx context.Context, t *table, b *brokerRoutes, name string) (*record.Ref, error) {
	row, home := nameRow(b.id, name), n.homeOf(t, b, name)
	switch home {
	case "":
		return nil, nil
	case n.Name:
		return n.nameAt(ctx, row)
	}
	if own, err := n.nameAt(ctx, row); err != nil || own != nil && own.Node == n.Name {
		// This node was the home, and has yet to pass the name on.
		return own, err
	}
	var ref *record.Ref
	err := n.ask(ctx, home, opLatest, row, &ref)
	if errors.Is(err, peering.ErrUnreachable) {
		if seen, _ := n.nameAt(ctx, row); seen != nil {
			return seen, nil
		}
	}
	if err != nil {
		return nil, fmt.Errorf("the home of %q: %w", name, err)
	}
	return ref, n.rememberVersion(ctx, row, home, ref, b.Options.Grace)
}

// rememberVersion keeps a copy of a version here for as long as it is the latest.
func (n *node) rememberVersion(ctx context.Context, row, home string, ref *record.Ref, grace time.Duration) error {
	seen, err := n.nameAt(ctx, row)
	c := change{freeing: true}
	switch {
	case err != nil:
		return err
	case ref == nil && seen != nil:
		c.delete(record.Names, row)
	case ref != nil && (seen == nil || seen.ID != ref.ID):
		if err := checkID(ref.ID); err != nil {
			return err
		}
		c.put(record.Names, row, record.JSON(ref))
		c.holdFor(copyHold(row), record.Hold{
			Ref: *ref, For: "a newer version of " + row, Ask: home, About: nameHold(row), Grace: grace, Name: row,
		})
	}
	if seen != nil && len(c.ops) > 0 {
		c.startGrace(copyHold(row), *seen, grace)
	}
	return n.commit(&c)
}

// settleCopy deals with a copy of a version that its home no longer stands for, and
// whose state is about to be freed. If that home has left the topology and this
// node is the new one, the copy is all there is and becomes the latest version.
func (n *node) settleCopy(ctx context.Context, row, stateID string) error {
	unlock, err := n.rowLocks.Lock(ctx, record.Names+row)
	if err != nil {
		return err
	}
	defer unlock()
	ref, err := n.nameAt(ctx, row)
	if ref == nil || ref.ID != stateID || ref.Node == n.Name {
		return err
	}
	defer n.vault.Pin(ref.ID)()
	here, err := n.isHere(ctx, *ref)
	if err != nil {
		return err
	}
	var latest *record.Ref
	if here && n.inherits(row, *ref) {
		latest, ref.Node = ref, n.Name
	}
	c := change{freeing: true}
	c.setName(row, nil, latest, 0)
	return n.commit(&c)
}

func (n *node) inherits(row string, ref record.Ref) bool {
	return ref.Node != n.Name && n.isHomeOf(row) && !n.table.Load().hasHost(ref.Node)
}

// prefetchForSuccessors starts the named states that the next steps need toward them.
func (n *node) prefetchForSuccessors(t *table, r *route, d *record.Delivery) {
	if len(r.broker.Homes) == 0 || len(t.hosts) < 2 {
		return
	}
	graph := t.graph.Load()
	withGroup := func(trigger *routes.Trigger) []*routes.Trigger {
		if _, members := graph.Group(trigger.ID()); members != nil {
			return members
		}
		return []*routes.Trigger{trigger}
	}
	// Of the events to come, only their workflow is known.
	known := event.Attributes{event.Text(state.AttrWorkflowID, d.Workflow())}
	running := withGroup(r.Trigger)
	for _, step := range running {
		for _, next := range graph.Successors(step.ID()) {
			if slices.Contains(running, next) {
				continue
			}
			for _, member := range withGroup(next) {
				for _, need := range member.Options.Needs {
					if name, named := routes.ExpandNeed(need, known); named && len(next.Options.Replicas) == 0 {
						n.prefetch(next.Options.Node, nameRow(r.broker.id, name))
					}
				}
			}
		}
	}
}

// prefetch has a node fetch a named state. It is a hint, so its errors are dropped:
// the call that needs the state will meet them itself.
func (n *node) prefetch(host, row string) {
	key := [2]string{host, row}
	if _, underWay := n.prefetching.LoadOrStore(key, true); underWay {
		return
	}
	n.background.Go(func() {
		defer n.prefetching.Delete(key)
		if host == "" || host == n.Name {
			_, _ = n.answerPrefetch(n.working, n.Name, row)
		} else {
			_ = n.ask(n.working, host, opPrefetch, row, new(bool))
		}
	})
}

func (n *node) answerPrefetch(ctx context.Context, _, row string) (bool, error) {
	brokerID, name := splitNameRow(row)
	t := n.table.Load()
	if t == nil || t.brokers[brokerID] == nil || checkStateName(name) != nil {
		return false, nil
	}
	var pinned pins
	defer pinned.release()
	ref, err := n.bringLatest(ctx, t, t.brokers[brokerID], name, &pinned)
	return ref != nil, err
}

// rehomeNames follows a change of the routes for the names whose home this node was or
// now is: it passes them to their new home, frees those of a Broker that is gone, and
// takes up its copies of those whose home is gone.
func (n *node) rehomeNames(ctx context.Context, t *table) error {
	var failed error
	err := eachRow(ctx, n, record.Names, func(row string, ref record.Ref) error {
		if n.inherits(row, ref) {
			return n.settleCopy(ctx, row, ref.ID)
		}
		if ref.Node != n.Name || n.isHomeOf(row) {
			return nil
		}
		brokerID, name := splitNameRow(row)
		grace := routes.DefaultOptions().Grace
		if b := t.brokers[brokerID]; b != nil {
			home := n.homeOf(t, b, name)
			if home == "" {
				// A name that is only no longer listed keeps its data, in case that was a slip.
				return nil
			}
			if err := n.moveName(ctx, brokerID, name, ref, home); err != nil {
				failed = err
				return nil
			}
			grace = b.Options.Grace
		}
		c := change{freeing: true}
		c.setName(row, &ref, nil, grace)
		return n.commit(&c)
	})
	return errors.Join(err, failed)
}

// moveName offers a name's latest version to its new home, which keeps any that it has already.
func (n *node) moveName(ctx context.Context, brokerID, name string, ref record.Ref, home string) error {
	// A node whose routes do not yet make it the home would free what it is sent.
	if err := n.ask(ctx, home, opLatest, nameRow(brokerID, name), new(*record.Ref)); err != nil {
		return err
	}
	if err := n.replicateState(ctx, ref, home, true); err != nil {
		return err
	}
	ref.Node = home
	var answer publicationAnswer
	moved := publication{Broker: brokerID, Updates: []update{{ID: newID(), Name: name, Parent: noParent, Version: &ref, Moved: true}}}
	err := n.ask(ctx, home, opPublish, moved, &answer)
	if answer.Conflict != nil && answer.Conflict.Latest != ref.Key() {
		n.Log.Warn("a named state was published on its new home before it had moved there; the newer version stands",
			"broker", brokerID, "name", name, "home", home)
	}
	if err != nil || answer.Missing == "" {
		return err
	}
	n.transfers.forget(ref.ID, home)
	return fmt.Errorf("node %s lacks state %s", home, ref.ID)
}
