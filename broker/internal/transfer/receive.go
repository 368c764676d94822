package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

// Describe serves OpDescribe.
func (m *Manager) Describe(ctx context.Context, _, stateID string) (storedSoFar, error) {
	if err := record.CheckID(stateID); err != nil {
		return storedSoFar{}, err
	}
	// A transfer that was cut may still be storing what had reached it. A push from
	// an offset before its end would be sent in vain.
	info, err := m.Payloads.StatAtRest(ctx, stateID)
	return storedSoFar{Size: info.Size, Digest: info.Digest}, err
}

// Receive serves OpStore.
func (m *Manager) Receive(ctx context.Context, from string, offer storeOffer, stream peering.Stream) (storedSoFar, error) {
	if err := errors.Join(m.Ledger.Ready(), record.CheckID(offer.Ref.ID)); err != nil {
		return storedSoFar{}, err
	}
	m.Router.Expect(from)
	have, err := m.receive(ctx, from, offer, stream)
	m.Space.Uploads.EndSlow(err)
	return storedSoFar{Size: have.Size, Digest: have.Digest}, err
}

func (m *Manager) receive(ctx context.Context, from string, offer storeOffer, stream peering.Stream) (have state.Info, _ error) {
	ref, class, started := offer.Ref, space.Peer, time.Now()
	if offer.Reply && offer.Queued {
		class = space.Passed
	} else if offer.Reply {
		class = space.Accepted
	}
	writer, err := m.Payloads.Resume(ctx, ref.ID, m.Space.ForState(ref.ID, space.Work{Class: class, Ahead: ref.Size}))
	if err != nil {
		return have, err
	}
	defer writer.Close()

	if have = writer.Info(); have.Digest == "" {
		err = writer.Reserve(ctx, ref.Size)
	} else if ref.Digest != "" && have.Digest != ref.Digest {
		err = fmt.Errorf("another state has the id %s", ref.ID)
	}
	if err != nil {
		return have, err
	}
	var source io.Reader = stream
	if ref.Digest == "" && !offer.Reply {
		// The state is still being uploaded, by a sender who may be slow.
		defer time.AfterFunc(space.ReservationTime, writer.Unreserve).Stop()
		var done func()
		source, done = m.Space.Uploads.Track(stream, record.OwnerOfID(ref.ID), space.RelayLag, stream.Abandon)
		defer done()
	}
	// The hold keeps what has come so far, through a cut link or a restart, for as
	// long as the sender has a use for it.
	tx := ledger.Tx{AllowWhenFull: true}
	from = cmp.Or(offer.For, from)
	payload.HoldFor(&tx, "from/"+from, record.Hold{Ref: ref, For: "its transfer", Ask: from})
	if err := m.Ledger.Commit(&tx); err != nil || have.Digest != "" || writer.Offset() != offer.Offset {
		return have, err
	}
	have, err = writer.Fill(ctx, source, func() string { return string(stream.Trailer()) })
	if errors.Is(err, space.ErrTooSlow) {
		// The other node has the same bytes, and sends them again if the upload ever ends.
		err = errors.Join(err, writer.Discard(ctx))
	} else if err == nil {
		m.Report.Bytes(activity.Stored, ref, "", have.Size, started, nil)
	}
	return have, err
}
