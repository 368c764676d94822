package simulation

import (
	"net/http"
	"strings"
	"time"

	"databelt.dev/databelt/internal/dataplane"
	"databelt.dev/databelt/internal/testkit/memstore"
)

// operate looks at the dead letters now and then, and replays or drops each as an operator would.
func (r *run) operate() {
	for r.sleep(3 * time.Second) {
		for _, name := range nodeNames {
			h := r.hosts[name]
			select {
			case h.turn <- struct{}{}:
			default:
				continue
			}
			// After an error, here or below, the letter is still there at the next look.
			letters, _ := h.node.DeadLetters(r.life, "", 100)
			for _, letter := range letters {
				r.settle(h, letter)
			}
			full := isFullOfRecords(h)
			if <-h.turn; full {
				r.setLimit(h, h.limit.Load()+64<<10, "records of finished work")
			}
		}
		if r.joinsStuck {
			r.joinsStuck = false
			r.makeRoomForJoins()
		}
	}
}

func (r *run) settle(h *host, letter dataplane.DeadLetter) {
	w, step := r.workflow(letter.Workflow), strings.TrimPrefix(letter.Trigger, "default/")
	replay := false
	switch {
	case w == nil:
		r.fail(nil, "node %s has the dead letter %+v", h.name, letter)
	case step == "audit" && letter.Status == http.StatusBadRequest:
		r.mu.Lock()
		w.replayed, replay = true, true
		r.mu.Unlock()
	case step == "join" && strings.Contains(letter.Reason, "timed out"):
		// A part that was only late still meets this one after a replay.
		r.counts.add(joinsTimedOut, 1)
		r.mu.Lock()
		replay = !w.isExcused(step) && !w.isDone(step) || len(w.owed()) > 0
		w.joinTimeouts++
		// A part is a reply, which even a full node must take. It may refuse only the call before that.
		if replay && w.joinTimeouts > 1 && (!w.isDone("north") || !w.isDone("south")) {
			r.joinsStuck = true
		}
		r.mu.Unlock()
	case strings.Contains(letter.Reason, "the state is gone"):
		r.excuseGone(w, step, statesOf(h, letter.ID)...)
	default:
		r.fail(w, "node %s gave up on it: %+v", h.name, letter)
	}
	if !replay {
		_ = h.node.Drop(r.life, letter.ID)
	} else if h.node.Replay(r.life, letter.ID) == nil {
		r.counts.add(replays, 1)
	}
}

// makeRoomForJoins lifts the limit of each node that open joins alone fill, with their
// parts or with the copies that it keeps for them. As the docs warn, such a node
// refuses the work that would complete them.
func (r *run) makeRoomForJoins() {
	// A node counts less than this for an entry, beside its payload.
	const entrySize = 1 << 10
	contents, taken, joinStates := map[*host]memstore.Contents{}, map[*host]int64{}, map[string]bool{}
	for _, h := range r.hosts {
		contents[h] = h.store.Contents()
		for _, d := range deliveriesIn(contents[h]) {
			if d.step() != "join" {
				continue
			}
			if taken[h] += entrySize; d.State != nil {
				joinStates[d.State.ID] = true
			} else {
				taken[h] += int64(r.workflow(d.workflowID()).size)
			}
		}
	}
	for _, h := range r.hosts {
		for _, info := range contents[h].States {
			if joinStates[info.ID] {
				taken[h] += info.Size
			}
		}
		if limit := h.limit.Load(); limit > 0 && taken[h] >= limit {
			r.setLimit(h, 0, "joins")
		}
	}
}

// isFullOfRecords reports whether a node with no work to do is full of the rows by which it knows
// duplicates. As the docs say, those count against its limit until their retention ends.
func isFullOfRecords(h *host) bool {
	const largestEvent = 8 << 10
	limit := h.limit.Load()
	if limit == 0 || h.node.Used()+largestEvent < limit {
		return false
	}
	contents, records := h.store.Contents(), 0
	for _, table := range remembered {
		for _, row := range contents.Tables[table] {
			records += len(row.Key) + len(row.Value)
		}
	}
	return len(contents.Lanes) == 0 && int64(records) > limit/8
}

func (r *run) setLimit(h *host, limit int64, fullOf string) {
	defer h.lock()()
	r.noteFault("the operator sets the limit of node %s, which is full of %s, to %d", h.name, fullOf, limit)
	r.counts.add(limitsLifted, 1)
	h.shutDown(time.Second)
	h.limit.Store(limit)
	h.start()
}

func statesOf(h *host, letterID string) (ids []string) {
	for _, row := range h.store.Contents().Tables["dead-letters"] {
		if row.Key != letterID {
			continue
		}
		d := decode[storedRow](row.Value).Delivery
		for _, part := range append(d.Parts, d) {
			if part.State != nil {
				ids = append(ids, part.State.ID)
			}
		}
	}
	return ids
}
