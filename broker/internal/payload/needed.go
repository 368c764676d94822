package payload

import (
	"context"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/record"
)

// Answer serves OpNeeded.
func (r *RemoteHolds) Answer(ctx context.Context, from string, questions []question) (_ []bool, err error) {
	answering := r.Changes.Begin(from)
	defer answering.End()
	answers := make([]bool, len(questions))
	for i, q := range questions {
		cause := q.State
		switch {
		case q.Name != "":
			cause = NameCause + q.Name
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
		} else if answers[i] {
			answering.Watch(q.State, cause)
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
		if wanted = damage != nil || usesCopyOn(h, peer, q.Whole && (!q.Fork || h.Ref.Node == r.Router.Self)); wanted {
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
