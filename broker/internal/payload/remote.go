package payload

import (
	"cmp"
	"context"
	"errors"
	"strings"
	"time"

	"databelt.dev/databelt/broker/internal/group"
	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/settle"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

const (
	// OpNeeded asks a node which of some holds it still needs.
	OpNeeded rpc.Op[[]question, []bool] = "needed"
	// OpHoldChanges asks for which states its answer may have changed.
	OpHoldChanges settle.Op = "hold-changes"
)

// question asks whether a hold is still in force or, with no Hold, whether the
// asker's copy of the state may still be wanted.
type question struct {
	State string `json:"state"`
	Hold  string `json:"hold,omitempty"`
	// Whole is set when the asker's copy is complete, and Fork when it forwards the state from that copy.
	Whole bool `json:"whole,omitempty"`
	Fork  bool `json:"fork,omitempty"`
	// Name is set for a copy of a named state, which is needed while the name has
	// any version. Nodes of the first release ignore it, and go by Hold.
	Name string `json:"name,omitempty"`
	// Offered says that Hold is the start of a name, and that the asker has withdrawn the offer.
	Offered bool `json:"offered,omitempty"`
}

// RemoteHolds ends the holds that this node keeps for others, and answers their questions about theirs.
type RemoteHolds struct {
	Payloads *Store
	Ledger   *ledger.Ledger
	Router   *routing.Router
	Peers    peering.Network
	// HasName reports whether this node answers for a named state.
	HasName func(ctx context.Context, row string) (bool, error)
	// EndCopy takes the place of StartGrace for a hold with a Name.
	EndCopy func(context.Context, record.Hold) error

	// Changes is told by state id, and by NameCause and the row of a name.
	Changes settle.Changes
	// Keeper is set by Start. Its subjects are the ids of states.
	Keeper *settle.Keeper
}

// NameCause starts the cause of an answer about a named state.
const NameCause = "name "

// Start readies the holds for other nodes. Call it before the Ledger's Start.
func (r *RemoteHolds) Start(background *group.Group) {
	r.Keeper = &settle.Keeper{
		Op: OpHoldChanges, Peers: r.Peers, Ledger: r.Ledger, Background: background, Interval: 5 * time.Second,
		Each: r.each, Ask: r.ask, GiveUp: r.giveUp, Lost: func(peer string, _ time.Duration) bool { return r.Router.Gone(peer) },
	}
	r.Payloads.Unpinned = r.Changes.Changed
	r.Ledger.OnChange(record.Holds, func(key string, _ bool) { r.Changes.Changed(key[:max(strings.IndexByte(key, '/'), 0)]) })
	r.Ledger.OnChange(record.Names, func(row string, _ bool) { r.Changes.Changed(NameCause + row) })
	r.Ledger.OnChange(record.NameTerms, func(family string, _ bool) { r.Changes.ChangedAll(NameCause + family) })
}

// Recover starts afresh with a store that may have lost writes.
func (r *RemoteHolds) Recover(context.Context) error {
	r.Changes.Reset()
	r.Keeper.Recover()
	return nil
}

// HoldFor keeps a state for as long as node hold.Ask says that it is needed.
func HoldFor(tx *ledger.Tx, name string, hold record.Hold) {
	hold.Since = time.Now()
	Hold(tx, name, hold)
	tx.SetTimer(record.AskTimers, ledger.Timer{Due: ledger.NextCheck(hold.Since, 0), Subject: record.HoldKey(hold.Ref.ID, name)})
}

// Announce has the holds of some timers asked about for the first time.
func (r *RemoteHolds) Announce(ctx context.Context, timers []ledger.Timer) error {
	for _, t := range timers {
		if hold, err := ledger.Get[record.Hold](ctx, r.Ledger, record.Holds, t.Subject); err != nil {
			return err
		} else if hold != nil && hold.Ask != "" {
			r.Keeper.Add(hold.Ask, hold.Ref.ID)
		}
	}
	var tx ledger.Tx
	tx.ClearTimers(record.AskTimers, timers...)
	return r.Ledger.Commit(&tx)
}

func (r *RemoteHolds) each(ctx context.Context, visit func(peer, stateID string) error) error {
	return ledger.Each(ctx, r.Ledger, record.Holds, "", func(_ string, hold *record.Hold) error {
		if hold.Ask == "" {
			return nil
		}
		return visit(hold.Ask, hold.Ref.ID)
	})
}

type keptHold struct {
	*record.Hold
	key string
}

// holdsFor returns the holds on some states that are kept for a peer.
func (r *RemoteHolds) holdsFor(ctx context.Context, peer string, stateIDs []string) (holds []keptHold, err error) {
	for i := 0; i < len(stateIDs) && err == nil; i++ {
		err = r.Ledger.Scan(ctx, record.Holds, stateIDs[i]+"/", "", func(row queue.Row) error {
			if hold, damage := ledger.Decode[record.Hold](r.Ledger, record.Holds, row); damage == nil && hold.Ask == peer {
				holds = append(holds, keptHold{hold, row.Key})
			}
			return nil
		})
	}
	return holds, err
}

func (r *RemoteHolds) ask(ctx context.Context, peer string, stateIDs []string) (needed, later []string, _ error) {
	holds, err := r.holdsFor(ctx, peer, stateIDs)
	var (
		asked, over []keptHold
		questions   []question
	)
	for _, h := range holds {
		if stands, err := r.Payloads.offerStands(ctx, h.Hold); stands || err != nil {
			later = append(later, h.Ref.ID)
			continue
		}
		q := question{State: h.Ref.ID, Hold: h.About, Name: h.Name, Offered: h.Offer != "", Fork: h.Fork}
		if h.About == "" {
			// A copy that cannot be described passes for a part, which is kept for longer.
			info, _ := r.Payloads.Stat(ctx, h.Ref.ID)
			q.Whole = info.Digest != ""
		}
		asked, questions = append(asked, h), append(questions, q)
	}
	if err != nil || len(asked) == 0 {
		return nil, later, err
	}
	// One state can have a hold for each of a thousand Triggers.
	for start := 0; start < len(asked); start += 4 * ledger.PageSize {
		page := questions[start:min(start+4*ledger.PageSize, len(questions))]
		answers, err := OpNeeded.Call(ctx, r.Peers, peer, page)
		if err != nil {
			return nil, nil, err
		}
		for i := range page {
			if h := asked[start+i]; len(answers) != len(page) || answers[i] {
				needed = append(needed, h.Ref.ID)
			} else {
				over = append(over, h)
			}
		}
	}
	return needed, later, r.end(ctx, over)
}

func (r *RemoteHolds) giveUp(ctx context.Context, peer string, stateIDs []string) error {
	holds, err := r.holdsFor(ctx, peer, stateIDs)
	return cmp.Or(err, r.end(ctx, holds))
}

// end ends holds. One that needs a damaged row stays, and holds up no other.
func (r *RemoteHolds) end(ctx context.Context, holds []keptHold) error {
	tx := ledger.Tx{AllowWhenFull: true}
	for _, h := range holds {
		// A hold that was taken afresh while the question was out has a timer of its own.
		current, err := ledger.Get[record.Hold](ctx, r.Ledger, record.Holds, h.key)
		switch _, name, _ := strings.Cut(h.key, "/"); {
		case current == nil || !current.Since.Equal(h.Since):
		case h.Name != "":
			err = r.EndCopy(ctx, *h.Hold)
		default:
			StartGrace(&tx, name, h.Ref, h.Grace)
		}
		if err != nil && !errors.Is(err, ledger.ErrDamaged) {
			return err
		}
	}
	return r.Ledger.Commit(&tx)
}
