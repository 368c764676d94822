package simulation

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/memstore"
)

// These are the parts of stored format 1 that the checks read. They are declared
// again here so that the verdict rests on the stores, not on a node's account of them.

type storedRef struct{ Workflow, Node, ID string }

type storedDelivery struct {
	Trigger    string
	Attributes event.Attributes
	State      *storedRef
	Guard      string
	Reply      bool
	// Event is the row of "events" that has the attributes, if Triggers share them.
	Event string
	Parts []*storedDelivery
}

// storedRow is a row of joins, dead-letters or replicas.
type storedRow struct {
	Delivery *storedDelivery
	Parts    []*storedDelivery
}

type storedVersion struct {
	Version storedRef
	Serial  int64
}

type storedHold struct {
	Ref        storedRef
	Ask, About string
}

func decode[T any](encoded []byte) (value T) {
	if err := json.Unmarshal(encoded, &value); err != nil {
		panic(fmt.Sprintf("a store holds %q: %v", encoded, err))
	}
	return value
}

func (d *storedDelivery) step() string { return strings.TrimPrefix(d.Trigger, "default/") }

func (d *storedDelivery) workflowID() string { return d.Attributes.Get("workflowid") }

// held is a delivery, or one part of a join, and the lane or table that has it.
type held struct {
	*storedDelivery
	in string
}

func deliveriesIn(contents memstore.Contents) (all []held) {
	add := func(in string, deliveries ...*storedDelivery) {
		for _, d := range deliveries {
			if d == nil {
				continue
			}
			all = append(all, held{d, in})
			for _, part := range d.Parts {
				all = append(all, held{part, in})
			}
		}
	}
	entryOf := func(value []byte) *storedDelivery {
		// A version byte comes before the fields, and the data after them.
		fields, _, _ := bytes.Cut(value[1:], []byte("\n"))
		return decode[*storedDelivery](fields)
	}
	events := map[string][]byte{}
	for _, row := range contents.Tables["events"] {
		events[row.Key] = row.Value
	}
	for lane, entries := range contents.Lanes {
		for _, entry := range entries {
			d := entryOf(entry.Value)
			if d.Event != "" {
				shared := entryOf(events[d.Event])
				_, d.Trigger, _ = strings.Cut(lane, ":")
				d.Attributes, d.Reply = shared.Attributes, shared.Reply
			}
			add(lane, d)
		}
	}
	for _, table := range []string{"joins", "dead-letters", "replicas"} {
		for _, row := range contents.Tables[table] {
			decoded := decode[storedRow](row.Value)
			add(table, append(decoded.Parts, decoded.Delivery)...)
		}
	}
	return all
}

// ownNames returns the latest versions that a node keeps as their home, not as copies.
func ownNames(contents memstore.Contents, node string) map[string]storedRef {
	own := map[string]storedRef{}
	for _, row := range contents.Tables["names"] {
		if ref := decode[storedRef](row.Value); ref.Node == node {
			own[strings.TrimPrefix(row.Key, "default/default/")] = ref
		}
	}
	return own
}

// pendingInStores lists the work that is left, duplicates included.
func (r *run) pendingInStores() (problems []problem) {
	for _, name := range nodeNames {
		contents := r.hosts[name].store.Contents()
		for _, d := range deliveriesIn(contents) {
			problems = append(problems, problem{r.workflow(d.workflowID()), fmt.Sprintf("never finished: node %s has a delivery to %s in %s", name, d.step(), d.in)})
		}
		for stateName := range ownNames(contents, name) {
			if home := r.homeOf(stateName); home != name {
				problems = append(problems, problem{nil, fmt.Sprintf("never finished: node %s has not passed %s on to node %s", name, stateName, home)})
			}
		}
	}
	return problems
}
