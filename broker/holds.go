package broker

import (
	"context"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/queue"
)

// longestAsk is the longest time between two questions about one hold.
const longestAsk = 5 * time.Minute

func holdKey(stateID, name string) string { return stateID + "/" + name }

func (c *change) hold(name string, hold record.Hold) {
	c.put(record.Holds, holdKey(hold.Ref.ID, name), record.JSON(hold))
}

// startGrace ends a hold, and keeps its state for the grace time.
func (c *change) startGrace(name string, ref record.Ref, grace time.Duration) {
	c.delete(record.Holds, holdKey(ref.ID, name))
	// A name of its own keeps the timer from ending a later hold of the old name.
	name, until := newID(), time.Now().Add(grace)
	c.hold(name, record.Hold{Ref: ref, Until: until})
	c.setTimer(graceTimers, timer{due: until, subject: holdKey(ref.ID, name), value: ref.Key()})
}

// holdFor keeps a state for as long as hold.Ask says that it is needed.
func (c *change) holdFor(name string, hold record.Hold) {
	hold.Since = time.Now()
	c.hold(name, hold)
	c.setTimer(askTimers, timer{due: nextCheck(hold.Since, longestAsk), subject: holdKey(hold.Ref.ID, name)})
}

func (n *node) endGrace(ctx context.Context, timers []timer) error {
	c := change{freeing: true}
	for _, t := range timers {
		c.clearTimer(graceTimers, t)
		c.delete(record.Holds, t.subject)
	}
	if err := n.commit(&c); err != nil {
		return err
	}
	for _, t := range timers {
		stateID, _, _ := strings.Cut(t.subject, "/")
		if err := n.freeIfUnheld(ctx, stateID, t.value); err != nil {
			n.doubts.add(stateID)
			return err
		}
	}
	return nil
}

// question asks whether a hold is still in force or, with no Hold, whether the
// asker's copy of the state may still be wanted.
type question struct {
	State string `json:"state"`
	Hold  string `json:"hold,omitempty"`
	// Whole is set when the asker's copy is complete.
	Whole bool `json:"whole,omitempty"`
}

type askedHold struct {
	record.Hold
	timer timer
}

func (n *node) askAboutHolds(ctx context.Context, timers []timer) error {
	c := change{freeing: true}
	byNode := map[string][]askedHold{}
	seen := map[string]bool{}
	for _, t := range timers {
		c.clearTimer(askTimers, t)
		asked := askedHold{timer: t}
		found, err := getRow(ctx, n.queue, record.Holds, t.subject, &asked.Hold)
		if err != nil {
			return err
		}
		if found && asked.Ask != "" && !seen[t.subject] {
			seen[t.subject] = true
			byNode[asked.Ask] = append(byNode[asked.Ask], asked)
		}
	}

	var (
		asking sync.WaitGroup
		mu     sync.Mutex
		ended  []askedHold
	)
	for peer, holds := range byNode {
		asking.Go(func() {
			needed := n.stillNeeded(ctx, peer, holds)
			mu.Lock()
			defer mu.Unlock()
			for i, h := range holds {
				if needed[i] {
					c.setTimer(askTimers, timer{due: nextCheck(h.Since, longestAsk), subject: h.timer.subject})
				} else {
					ended = append(ended, h)
				}
			}
		})
	}
	asking.Wait()
	for _, h := range ended {
		if err := n.endAskedHold(ctx, &c, h); err != nil {
			return err
		}
	}
	return n.commit(&c)
}

func (n *node) endAskedHold(ctx context.Context, c *change, asked askedHold) error {
	// A hold that was taken afresh while the question was out has a timer of its own.
	var current record.Hold
	if _, err := getRow(ctx, n.queue, record.Holds, asked.timer.subject, &current); err != nil || !current.Since.Equal(asked.Since) {
		return err
	}
	_, name, _ := strings.Cut(asked.timer.subject, "/")
	c.startGrace(name, asked.Ref, asked.Grace)
	if asked.Name == "" {
		return nil
	}
	return n.settleCopy(ctx, asked.Name, asked.Ref.ID)
}

// stillNeeded asks a peer about holds. While it cannot answer, all are needed; a
// node that has left the topology needs nothing.
func (n *node) stillNeeded(ctx context.Context, peer string, holds []askedHold) []bool {
	needed := make([]bool, len(holds))
	if !n.table.Load().hasHost(peer) {
		return needed
	}
	questions := make([]question, len(holds))
	for i, h := range holds {
		questions[i], needed[i] = question{State: h.Ref.ID, Hold: h.About}, true
		if h.About == "" {
			// A copy that cannot be described passes for a part, which is kept for longer.
			info, _ := n.vault.Stat(ctx, h.Ref.ID)
			questions[i].Whole = info.Digest != ""
		}
	}
	var answers []bool
	if err := n.ask(ctx, peer, opNeeded, questions, &answers); err == nil && len(answers) == len(holds) {
		return answers
	}
	return needed
}

func (n *node) answerNeeded(ctx context.Context, from string, questions []question) ([]bool, error) {
	answers := make([]bool, len(questions))
	for i, q := range questions {
		var err error
		if q.Hold != "" {
			_, answers[i], err = n.queue.Get(ctx, record.Holds, holdKey(q.State, q.Hold))
		} else {
			answers[i], err = n.wantsCopyOn(ctx, from, q)
		}
		if err != nil {
			return nil, err
		}
	}
	return answers, nil
}

// wantsCopyOn reports whether work here may yet use the peer's copy of a state.
// It never counts a hold that asks this same question, so no two nodes can keep
// a state alive for each other. A whole copy is wanted only on its holder, or one
// node's dead letters and backlog would fill the others. A part is wanted by any
// work, since that may elect the peer again and resume.
func (n *node) wantsCopyOn(ctx context.Context, peer string, q question) (bool, error) {
	// The pin comes first: it is given up only after the hold is committed.
	wanted := n.vault.Pinned(q.State)
	if wanted {
		return true, nil
	}
	err := eachEncodedRow(ctx, n.queue, record.Holds, q.State+"/", "", func(row queue.Row) error {
		var h record.Hold
		// A hold that cannot be read may be for the only copy.
		_, damaged := n.passOver(decodeRow(record.Holds, row, &h))
		isHolder := h.Ref.Node == peer
		wanted = damaged || h.Until.IsZero() && (h.Ask == "" && (isHolder || !q.Whole) || h.About != "" && isHolder && h.Ask != peer)
		if wanted {
			return errStop
		}
		return nil
	})
	return wanted, err
}
