package payload

import (
	"context"
	"errors"
	"strings"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/internal/record"
)

// A node may take a delivery although its answer never arrives. If the delivery
// then finishes elsewhere, that duplicate must still find its states. So a sender
// holds them from before the offer until the other node confirms that it has no
// such delivery, and will take none.

var errWithdrawn = errors.New("the sender has withdrawn this delivery")

// HoldOffered keeps for a peer those states of a delivery that another node holds.
// It returns the events that are offered to the peer for the first time. Once the
// peer has answered for those, it can have no duplicate of them.
func (s *Store) HoldOffered(ctx context.Context, d *record.Delivery, peer string) (first []*record.Delivery, _ error) {
	tx := ledger.Tx{AllowWhenFull: true}
	for _, part := range d.Events() {
		if part.State == nil || part.State.Node == peer {
			continue
		}
		name := part.OfferedAs(peer)
		if held, err := s.Ledger.Has(ctx, record.Holds, record.HoldKey(part.State.ID, name)); err != nil {
			return nil, err
		} else if !held {
			first = append(first, part)
			HoldFor(&tx, name, record.Hold{Ref: *part.State, For: "delivery to " + d.Trigger, Ask: peer, About: name, Offer: part.Hold, Grace: part.Grace})
		}
	}
	return first, s.Ledger.Commit(&tx)
}

// offerStands reports whether a hold is for an offer that this node may yet make again.
func (s *Store) offerStands(ctx context.Context, hold *record.Hold) (bool, error) {
	if hold.Offer == "" {
		return false, nil
	}
	own, err := ledger.Get[record.Hold](ctx, s.Ledger, record.Holds, record.HoldKey(hold.Ref.ID, hold.Offer))
	return own != nil && own.Ask == "", err
}

// withdraw refuses an offer from now on, and reports whether this node has taken it.
func (s *Store) withdraw(ctx context.Context, stateID, offer string) (taken bool, _ error) {
	// Whoever takes an offer pins its states and then checks it, so one of the two sees the other.
	if s.withdrawn.Add(offer); s.Pinned(stateID) {
		return true, nil
	}
	rows, err := s.Ledger.Queue.Scan(ctx, record.Holds, record.HoldKey(stateID, offer), "", 1)
	return len(rows) > 0, err
}

func (s *Store) checkOffer(d *record.Delivery) error {
	for _, part := range d.Events() {
		if end := strings.IndexByte(part.Hold, '.'); end >= 0 && s.withdrawn.Has(part.Hold[:end+1]) {
			return errWithdrawn
		}
	}
	return nil
}
