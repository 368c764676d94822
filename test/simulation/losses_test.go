package simulation

import (
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/testkit/memstore"
)

// This file is "Losing a store" of docs/reliability.md. Nothing else excuses a loss.

// risks is what lost stores may have done to a workflow, beside its excused steps.
type risks struct {
	// copiesLost counts the lost stores that had one of its replicated deliveries, or a replica.
	copiesLost int
	// takenOver is set once one of its replicas has taken over, which leaves one copy for a while.
	takenOver bool
	// payloadAtRisk is set if one of its payloads is among the run's lostStates.
	payloadAtRisk bool
	// updateAtRisk is set if its update was in a named state whose home was lost.
	// updateSeen is set once a read has shown the update.
	updateAtRisk, updateSeen bool
}

// loseStore wipes a store that its node can no longer write to, and excuses what went with it.
func (r *run) loseStore(h *host, nodeRuns bool) {
	replicas, versions := map[string]bool{}, map[string]int64{}
	for _, other := range r.hosts {
		if other == h {
			continue
		}
		tables := other.store.Contents().Tables
		for _, row := range tables["replicas"] {
			replicas[row.Key] = true
		}
		for _, row := range tables["name-versions"] {
			versions[row.Key] = max(versions[row.Key], decode[storedVersion](row.Value).Serial)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	lost := h.store.Wipe()
	r.noteFaultLocked("the store of node %s is lost now", h.name)
	r.excuseDeliveries(h, lost, replicas)
	r.excusePayloads(lost, nodeRuns)
	r.excuseNames(h, lost, versions)
	r.storesLost++
}

// excuseNames is given the highest serial of each name that is left on other nodes.
func (r *run) excuseNames(h *host, lost memstore.Contents, left map[string]int64) {
	risk := func(name string, ref storedRef) {
		if r.history.broken = r.history.broken || name == register; name != register {
			for id := range strings.FieldsSeq(string(lost.Payloads[ref.ID])) {
				r.workflow(id).updateAtRisk = true
			}
		}
	}
	if !r.plan.layout.replicatedNames {
		for name, ref := range ownNames(lost, h.name) {
			risk(name, ref)
		}
		return
	}
	r.counts.add(namesOutlivedHome, len(ownNames(lost, h.name)))
	// Only a second loss can take the last copy, before the first has been made good.
	for _, row := range lost.Tables["name-versions"] {
		if v := decode[storedVersion](row.Value); r.storesLost > 0 && left[row.Key] < v.Serial {
			risk(strings.TrimPrefix(row.Key, "default/default/"), v.Version)
		}
	}
}

func (r *run) excuseDeliveries(h *host, lost memstore.Contents, replicas map[string]bool) {
	touched := map[*workflow]bool{}
	for _, d := range deliveriesIn(lost) {
		w := r.workflow(d.workflowID())
		if w == nil || d.step() == "extra" {
			continue
		}
		if isReplicated(d.step()) {
			if touched[w] = true; !hadOneCopy(h, w, d, replicas) {
				continue
			}
		}
		w.excused = append(w.excused, stepsFrom(d.step())...)
	}
	for w := range touched {
		w.copiesLost++
	}
}

// hadOneCopy reports whether the docs let a replicated delivery go with this store.
func hadOneCopy(h *host, w *workflow, d held, replicas map[string]bool) bool {
	switch {
	case w.copiesLost > 0:
		// The copy that went with the first store may not have been made again yet.
		return true
	case d.in == "replicas", replicas[d.Guard]:
		return false
	case d.Reply:
		// A node logs a missing replica at most once a minute.
		return w.takenOver || h.lackedReplica.After(w.began.Add(-time.Minute))
	}
	return w.takenOver
}

// excusePayloads lets a delivery on another node find its payload gone, if that was
// left on a holder for the sake of the lost node.
func (r *run) excusePayloads(lost memstore.Contents, nodeRuns bool) {
	for _, row := range lost.Tables["holds"] {
		hold := decode[storedHold](row.Value)
		if hold.About != "" && hold.Ask != hold.Ref.Node {
			r.risk(hold.Ref)
		}
	}
	for _, d := range deliveriesIn(lost) {
		// The next node may have the delivery already, with its answer on the way. And a
		// node that runs on may go on with it from memory, while its holds are gone.
		if d.State != nil && (nodeRuns || strings.HasPrefix(d.in, "send:")) {
			r.risk(*d.State)
		}
	}
	if nodeRuns {
		// A node that runs on may queue an event whose payload it wrote before the loss.
		for _, info := range lost.States {
			r.lostStates[info.ID] = true
		}
	}
}

func (r *run) risk(ref storedRef) {
	r.lostStates[ref.ID] = true
	if w := r.workflow(ref.Workflow); w != nil {
		w.payloadAtRisk = true
	}
}

// payloadMayBeLost also finds a payload that was written before a loss and queued after it.
// The lost store had no row that named its workflow.
func (r *run) payloadMayBeLost(w *workflow) bool {
	return w.payloadAtRisk || slices.ContainsFunc(w.notes, func(note *activity.Note) bool {
		return r.lostStates[note.Key[strings.LastIndexByte(note.Key, ':')+1:]]
	})
}

// excuseGone judges a delivery that was given up because no copy of its payload is left.
func (r *run) excuseGone(w *workflow, step string, stateIDs ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, id := range stateIDs {
		if !r.lostStates[id] {
			continue
		}
		r.counts.add(payloadsGone, 1)
		// A replicated delivery may be a duplicate that ends so, but one of them must arrive.
		if !isReplicated(step) || w.copiesLost > 1 {
			w.excused = append(w.excused, stepsFrom(step)...)
		}
		return
	}
	r.failLocked(w, "the state is gone for %s, and no lost store explains it: %v", step, stateIDs)
}
