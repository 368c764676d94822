package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"databelt.dev/databelt/broker/internal/ledger"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/rpc"
	"databelt.dev/databelt/state"
)

const (
	// OpDescribe asks a node how much it has of a state.
	OpDescribe rpc.Op[string, storedSoFar] = "describe"
	// OpStore pushes a state to a node.
	OpStore rpc.Op[storeOffer, storedSoFar] = "store"
)

// storeOffer comes before the bytes of a state. Their digest follows them, since
// it is not known while the state is still being uploaded.
type storeOffer struct {
	// Ref has a Size only if that is known.
	Ref    record.Ref `json:"ref"`
	Offset int64      `json:"offset,omitempty"`
	// Reply marks the result of accepted work, which a full node still takes.
	Reply bool `json:"reply,omitempty"`
}

// storedSoFar is how much of a state a node has, with the digest if that is all.
type storedSoFar struct {
	Size   int64  `json:"size,omitempty"`
	Digest string `json:"digest,omitempty"`
}

var errOutOfStep = errors.New("the peer has another part of the state than was thought")

// PushEarly starts a new state on its way while it is still being written.
func (m *Manager) PushEarly(ref record.Ref, peer string, reply bool) {
	if peer != m.Self && m.Peers.Up(peer) {
		m.share(key{ref.ID, peer}, func(ctx context.Context, _ *transfer) error {
			return m.push(ctx, peer, storeOffer{Ref: ref, Reply: reply})
		})
	}
}

// Push returns once a node has the whole state.
func (m *Manager) Push(ctx context.Context, ref record.Ref, peer string, reply bool) error {
	if peer == m.Self {
		return nil
	}
	resume := func(ctx context.Context, _ *transfer) error {
		if err := m.Fetch(ctx, ref); err != nil {
			return err
		}
		theirs, err := OpDescribe.Call(ctx, m.Peers, peer, ref.ID)
		if err != nil || theirs.Digest == ref.Digest {
			return err
		}
		return m.push(ctx, peer, storeOffer{Ref: ref, Offset: theirs.Size, Reply: reply})
	}
	err := m.share(key{ref.ID, peer}, resume).wait(ctx, nil)
	if errors.Is(err, errOutOfStep) {
		err = m.share(key{ref.ID, peer}, resume).wait(ctx, nil)
	}
	return err
}

// PushAll is Push for each state of a delivery.
func (m *Manager) PushAll(ctx context.Context, d *record.Delivery, peer string) error {
	for _, part := range d.Events() {
		if part.State != nil {
			if err := m.Push(ctx, *part.State, peer, part.Reply); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Manager) push(ctx context.Context, peer string, offer storeOffer) error {
	ref, started := offer.Ref, time.Now()
	m.Report.Note(activity.Note{Kind: activity.Sending, Workflow: ref.Workflow, Key: ref.Key(), Peer: peer, Size: ref.Size})
	defer m.Carrying(peer, ref.Size-offer.Offset)()
	var sent payload.Counter
	write := func(ctx context.Context, w io.Writer) ([]byte, error) {
		if sent.To = w; ref.Digest != "" {
			return []byte(ref.Digest), m.Read(ctx, ref, offer.Offset, ref.Size, &sent)
		}
		if _, err := m.Payloads.Read(ctx, ref.ID, 0, payload.ToEnd, &sent); err != nil {
			return nil, err
		}
		info, err := m.Payloads.Stat(ctx, ref.ID)
		return []byte(info.Digest), err
	}
	theirs, err := OpStore.Via(offer, func(message []byte) ([]byte, error) {
		return m.Peers.Push(ctx, peer, string(OpStore), message, write)
	})
	if err == nil && theirs.Digest == "" {
		err = errOutOfStep
	}
	m.Report.Bytes(activity.Transferred, ref, peer, sent.Count, started, err)
	return err
}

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
	if offer.Reply {
		class = space.Accepted
	}
	writer, err := m.Payloads.Resume(ctx, ref.ID, m.Space.ForState(class, ref.Size))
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
		source, done = m.Space.Uploads.Track(stream, space.RelayLag, stream.Abandon)
		defer done()
	}
	// The hold keeps what has come so far, through a cut link or a restart, for as
	// long as the sender has a use for it.
	tx := ledger.Tx{AllowWhenFull: true}
	payload.HoldFor(&tx, "from/"+from, record.Hold{Ref: ref, For: "its transfer", Ask: from})
	if err := m.Ledger.Commit(&tx); err != nil || have.Digest != "" || have.Size != offer.Offset {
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
