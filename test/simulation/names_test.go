package simulation

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/state"
)

// Each named state is a list of the workflows that have updated it, one to a line.

func allNames() (names []string) {
	for _, root := range roots {
		for i := range namesPerRoot {
			names = append(names, fmt.Sprint(root, "/", i))
		}
	}
	return names
}

// nameAttributes returns the attribute from which a Trigger's `needs` makes this name.
func nameAttributes(name string) map[string]string {
	root, rest, _ := strings.Cut(name, "/")
	return map[string]string{root: rest}
}

func readName(in *sdk.Input, name string) (key, list string, err error) {
	version, err := in.Named(name)
	if errors.Is(err, sdk.ErrAbsent) {
		return sdk.NoParent, "", nil
	}
	if err != nil {
		return "", "", err
	}
	data, err := io.ReadAll(version)
	return version.Key, string(data), err
}

// tally adds its line without looking for it first: applying that once is the cluster's job.
func (r *run) tally(w *workflow, in *sdk.Input, out *sdk.Output) error {
	if err := r.checkData(w, in); err != nil {
		return err
	}
	parent, list, err := readName(in, w.name)
	if err != nil {
		return err
	}
	r.mu.Lock()
	if w.parent != "" && w.parent != parent && !slices.Contains(strings.Fields(list), w.id) {
		r.counts.add(conflicts, 1)
	}
	w.parent = parent
	r.mu.Unlock()
	return out.Publish(w.name, parent, sdk.Event{Type: "count", Data: strings.NewReader(list + w.id + "\n")})
}

func (r *run) count(w *workflow, in *sdk.Input, _ *sdk.Output) error {
	list, err := io.ReadAll(in)
	if err == nil && !strings.HasSuffix("\n"+string(list), "\n"+w.id+"\n") {
		r.fail(w, "changed: the event of its update has %q", list)
	}
	return err
}

func (r *run) read(_ context.Context, in *sdk.Input, _ *sdk.Output) error {
	name := in.Attribute("subject")
	_, list, err := readName(in, name)
	if err == nil {
		r.mu.Lock()
		r.readings[name] = list
		r.mu.Unlock()
	}
	return err
}

// postAboutNames sends one event for each name to its home, where no older copy can stand in for it.
func (r *run) postAboutNames(eventType string, describe func(name string) map[string]string, more ...string) bool {
	left := append(allNames(), more...)
	return r.await(finishWithin, func() (problems []problem) {
		left = slices.DeleteFunc(left, func(name string) bool {
			attributes := describe(name)
			attributes["type"], attributes["id"], attributes["workflowid"] = eventType, name, eventType
			return r.post(r.homeOf(name), attributes, nil)
		})
		for _, name := range left {
			problems = append(problems, problem{nil, fmt.Sprintf("never accepted: the event to %s %s", eventType, name)})
		}
		return problems
	})
}

// checkNames reads every name, and wants in it each update so far exactly once.
func (r *run) checkNames(upTo round) {
	r.mu.Lock()
	clear(r.readings)
	r.mu.Unlock()
	posted := r.postAboutNames("read", func(name string) map[string]string {
		attributes := nameAttributes(name)
		attributes["subject"] = name
		return attributes
	})
	if !posted || !r.await(finishWithin, r.pendingInStores) {
		return
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	times := map[*workflow]int{}
	for _, name := range allNames() {
		list, read := r.readings[name]
		if !read {
			r.failLocked(nil, "accepted and never finished: the read of %s", name)
		}
		home, _ := r.document.Brokers[0].Home(name)
		if last := r.lastHomes[name]; list != "" && last != "" && last != home {
			r.counts.add(namesMoved, 1)
		}
		r.lastHomes[name] = home
		for id := range strings.FieldsSeq(list) {
			if w := r.workflow(id); w != nil && w.name == name && w.isDone("tally") {
				times[w]++
			} else {
				r.failLocked(w, "changed: %s lists %q, which did not update it", name, id)
			}
		}
	}
	for _, w := range r.plan.all {
		switch {
		case times[w] > 1:
			r.failLocked(w, "its update of %s was applied %d times", w.name, times[w])
		case times[w] == 1:
			w.updateSeen = true
		case (w.isDone("count") || w.updateSeen) && !w.updateAtRisk:
			r.failLocked(w, "its update of %s is lost", w.name)
		}
	}
	for _, w := range upTo.workflows {
		r.counts.add(updatesOnce, times[w])
	}
}

func (r *run) deleteNames() {
	r.postAboutNames("delete", func(name string) map[string]string { return map[string]string{state.AttrName: name} }, register)
}
