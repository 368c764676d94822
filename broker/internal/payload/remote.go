package payload

import (
	"context"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/rpc"
)

// OpNeeded asks a node which of some holds it still needs.
const OpNeeded rpc.Op[[]question, []bool] = "needed"

// longestAsk is the longest time between two questions about one hold.
const longestAsk = 5 * time.Minute

// question asks whether a hold is still in force or, with no Hold, whether the
// asker's copy of the state may still be wanted.
type question struct {
	State string `json:"state"`
	Hold  string `json:"hold,omitempty"`
	// Whole is set when the asker's copy is complete.
	Whole bool `json:"whole,omitempty"`
	// Name is set for a copy of a named state, which is needed while the name has
	// any version. Nodes of the first release ignore it, and go by Hold.
	Name string `json:"name,omitempty"`
	// Offered says that Hold is the start of a name, and that the asker has withdrawn the offer.
	Offered bool `json:"offered,omitempty"`
}

// RemoteHolds ends the holds that this node keeps for others. It regularly asks
// whether each is still needed, so a lost message or store only delays clean-up.
type RemoteHolds struct {
	Payloads *Store
	Ledger   *ledger.Ledger
	Router   *routing.Router
	Peers    peering.Client
	// HasName reports whether this node answers for a named state.
	HasName func(ctx context.Context, row string) (bool, error)
	// EndCopy takes the place of StartGrace for a hold with a Name.
	EndCopy func(context.Context, record.Hold) error
}

// HoldFor keeps a state for as long as node hold.Ask says that it is needed.
func HoldFor(tx *ledger.Tx, name string, hold record.Hold) {
	hold.Since = time.Now()
	Hold(tx, name, hold)
	askLater(tx, record.HoldKey(hold.Ref.ID, name), hold.Since)
}

func askLater(tx *ledger.Tx, key string, since time.Time) {
	tx.SetTimer(record.AskTimers, ledger.Timer{Due: ledger.NextCheck(since, longestAsk), Subject: key})
}

type askedHold struct {
	*record.Hold
	key    string
	needed bool
}

// Ask asks about the holds of some timers, and ends those that are no longer needed.
func (r *RemoteHolds) Ask(ctx context.Context, timers []ledger.Timer) error {
	var tx ledger.Tx
	tx.ClearTimers(record.AskTimers, timers...)
	byNode, seen := map[string][]askedHold{}, map[string]bool{}
	for _, t := range timers {
		hold, err := ledger.Get[record.Hold](ctx, r.Ledger, record.Holds, t.Subject)
		if err != nil {
			return err
		}
		if hold == nil || hold.Ask == "" || seen[t.Subject] {
			continue
		}
		seen[t.Subject] = true
		if stands, err := r.Payloads.offerStands(ctx, hold); err != nil {
			return err
		} else if stands {
			askLater(&tx, t.Subject, hold.Since)
		} else {
			byNode[hold.Ask] = append(byNode[hold.Ask], askedHold{Hold: hold, key: t.Subject})
		}
	}
	var asking sync.WaitGroup
	for peer, holds := range byNode {
		asking.Go(func() { r.askNode(ctx, peer, holds) })
	}
	asking.Wait()

	for _, holds := range byNode {
		for _, h := range holds {
			if h.needed {
				askLater(&tx, h.key, h.Since)
			} else if err := r.end(ctx, &tx, h); err != nil {
				return err
			}
		}
	}
	return r.Ledger.Commit(&tx)
}

// askNode marks the holds that a peer needs. While it cannot answer, it needs all.
func (r *RemoteHolds) askNode(ctx context.Context, peer string, holds []askedHold) {
	if r.Router.Gone(peer) {
		return
	}
	questions := make([]question, len(holds))
	for i, h := range holds {
		if questions[i] = (question{State: h.Ref.ID, Hold: h.About, Name: h.Name, Offered: h.Offer != ""}); h.About == "" {
			// A copy that cannot be described passes for a part, which is kept for longer.
			info, _ := r.Payloads.Stat(ctx, h.Ref.ID)
			questions[i].Whole = info.Digest != ""
		}
	}
	answers, err := OpNeeded.Call(ctx, r.Peers, peer, questions)
	for i := range holds {
		holds[i].needed = err != nil || len(answers) != len(holds) || answers[i]
	}
}

func (r *RemoteHolds) end(ctx context.Context, tx *ledger.Tx, h askedHold) error {
	// A hold that was taken afresh while the question was out has a timer of its own.
	current, err := ledger.Get[record.Hold](ctx, r.Ledger, record.Holds, h.key)
	if current == nil || !current.Since.Equal(h.Since) {
		return err
	}
	if h.Name != "" {
		return r.EndCopy(ctx, *h.Hold)
	}
	_, name, _ := strings.Cut(h.key, "/")
	StartGrace(tx, name, h.Ref, h.Grace)
	return nil
}

// Answer serves OpNeeded.
func (r *RemoteHolds) Answer(ctx context.Context, from string, questions []question) (_ []bool, err error) {
	answers := make([]bool, len(questions))
	for i, q := range questions {
		switch {
		case q.Name != "":
			answers[i], err = r.HasName(ctx, q.Name)
		case q.Offered:
			answers[i], err = r.Payloads.withdraw(ctx, q.State, q.Hold)
		case q.Hold != "":
			answers[i], err = r.Ledger.Has(ctx, record.Holds, record.HoldKey(q.State, q.Hold))
		default:
			answers[i], err = r.wantsCopyOn(ctx, from, q)
		}
		if err != nil {
			return nil, err
		}
	}
	return answers, nil
}

// wantsCopyOn reports whether work here may yet use the peer's copy of a state.
func (r *RemoteHolds) wantsCopyOn(ctx context.Context, peer string, q question) (wanted bool, err error) {
	// The pin comes first: it is given up only after the hold is committed.
	if r.Payloads.Pinned(q.State) {
		return true, nil
	}
	err = r.Ledger.Scan(ctx, record.Holds, q.State+"/", "", func(row queue.Row) error {
		// A hold that cannot be read may be for the only copy.
		h, damage := ledger.Decode[record.Hold](r.Ledger, record.Holds, row)
		if wanted = damage != nil || usesCopyOn(h, peer, q.Whole); wanted {
			return ledger.ErrStop
		}
		return nil
	})
	return wanted, err
}

// usesCopyOn reports whether a hold here is a reason for a peer to keep its copy.
func usesCopyOn(h *record.Hold, peer string, whole bool) bool {
	isHolder := h.Ref.Node == peer
	switch {
	case !h.Until.IsZero():
		return false
	case h.Ask == "":
		// A whole copy is wanted only on its holder, or one node's backlog would fill the
		// others. A part is always wanted, since the work may elect that peer again and resume.
		return isHolder || !whole
	}
	// Two nodes must not keep a state alive for each other.
	return isHolder && h.About != "" && h.Ask != peer
}
