package broker

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/vault"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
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

// transfers makes all who want one state moved one way share one transfer.
type transfers struct {
	mu  sync.Mutex
	all map[transferKey]*transfer

	uploads uploads
}

// transferKey has no peer for a transfer to this node.
type transferKey struct{ stateID, peer string }

type transfer struct {
	// flowing is closed at the first byte of a fetch, and done at the end.
	flowing, done chan struct{}
	err           error
	ended         time.Time
}

// rememberPushes is how long a finished push spares the question whether the
// peer has the state. If it has lost it meanwhile, it says so at the hand-over.
const rememberPushes = time.Minute

// maxRemembered is the count of transfers at which old ones are cleared out early.
const maxRemembered = 4096

// share returns the transfer for a key, and starts it if there is none. It runs
// on the node's own context, so that no one caller can end it for the others.
func (n *node) share(key transferKey, run func(*transfer) error) *transfer {
	all := &n.transfers
	all.mu.Lock()
	defer all.mu.Unlock()
	if existing := all.all[key]; existing != nil {
		return existing
	}
	if all.all == nil {
		all.all = map[transferKey]*transfer{}
	}
	if len(all.all) >= maxRemembered {
		all.forgetEnded(0)
	}
	t := &transfer{flowing: make(chan struct{}), done: make(chan struct{})}
	unpin := n.vault.Pin(key.stateID)
	started := n.background.Go(func() {
		err := run(t)
		unpin()
		all.mu.Lock()
		defer all.mu.Unlock()
		t.err, t.ended = err, time.Now()
		if err != nil || key.peer == "" {
			delete(all.all, key)
		}
		close(t.done)
	})
	if started {
		all.all[key] = t
	} else {
		unpin()
		t.err = errDraining
		close(t.done)
	}
	return t
}

func (t *transfer) wait(ctx context.Context) error {
	select {
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (all *transfers) forget(stateID, peer string) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if t := all.all[transferKey{stateID, peer}]; t != nil && !t.ended.IsZero() {
		delete(all.all, transferKey{stateID, peer})
	}
}

func (all *transfers) forgetOld() {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.forgetEnded(rememberPushes)
}

func (all *transfers) forgetEnded(age time.Duration) {
	for key, t := range all.all {
		if !t.ended.IsZero() && time.Since(t.ended) >= age {
			delete(all.all, key)
		}
	}
}

// pushEarly starts a fresh state on its way while it is still being written.
func (n *node) pushEarly(ref record.Ref, peer string, reply bool) {
	if peer != n.Name && n.Peers.Up(peer) {
		n.share(transferKey{ref.ID, peer}, func(*transfer) error {
			return n.push(n.life, peer, storeOffer{Ref: ref, Reply: reply})
		})
	}
}

// replicateState returns once a node has the whole state.
func (n *node) replicateState(ctx context.Context, ref record.Ref, peer string, reply bool) error {
	if peer == n.Name {
		return nil
	}
	resume := func(*transfer) error {
		if err := n.fetchWhole(n.life, ref); err != nil {
			return err
		}
		var theirs storedSoFar
		if err := n.ask(n.life, peer, opDescribe, ref.ID, &theirs); err != nil || theirs.Digest == ref.Digest {
			return err
		}
		return n.push(n.life, peer, storeOffer{Ref: ref, Offset: theirs.Size, Reply: reply})
	}
	err := n.share(transferKey{ref.ID, peer}, resume).wait(ctx)
	if errors.Is(err, errOutOfStep) {
		err = n.share(transferKey{ref.ID, peer}, resume).wait(ctx)
	}
	return err
}

var errOutOfStep = errors.New("the peer has another part of the state than was thought")

func (n *node) push(ctx context.Context, peer string, offer storeOffer) error {
	ref, started := offer.Ref, time.Now()
	n.observe(activity.Note{Kind: activity.Sending, Workflow: ref.Workflow, Key: ref.Key(), Peer: peer, Size: ref.Size})
	defer n.Carrying(peer, ref.Size-offer.Offset)()
	sent := vault.Counter{}
	encoded, err := n.Peers.Push(ctx, peer, opStore, record.JSON(offer), func(ctx context.Context, w io.Writer) ([]byte, error) {
		sent.To = w
		if ref.Digest != "" {
			return []byte(ref.Digest), n.readState(ctx, ref, offer.Offset, ref.Size, &sent)
		}
		if _, err := n.vault.Read(ctx, ref.ID, 0, vault.ToEnd, &sent); err != nil {
			return nil, err
		}
		info, err := n.vault.Stat(ctx, ref.ID)
		return []byte(info.Digest), err
	})
	var theirs storedSoFar
	if err == nil {
		err = decodeMessage(opStore, encoded, &theirs)
	}
	if err == nil && theirs.Digest == "" {
		err = errOutOfStep
	}
	n.observe(activity.Note{
		Kind: activity.Transferred, Workflow: ref.Workflow, Key: ref.Key(), Peer: peer,
		Size: sent.Count, Took: time.Since(started), Detail: errorText(err),
	})
	return err
}

func (n *node) describe(ctx context.Context, _, stateID string) (storedSoFar, error) {
	if err := checkID(stateID); err != nil {
		return storedSoFar{}, err
	}
	// A transfer that was cut may still be storing what had reached it. A push from
	// an offset before its end would be sent in vain.
	info, err := n.vault.StatAtRest(ctx, stateID)
	return storedSoFar{Size: info.Size, Digest: info.Digest}, err
}

// receiveState is the other side of push.
func (n *node) receiveState(ctx context.Context, from string, offer storeOffer, stream peering.Stream) (_ storedSoFar, err error) {
	defer func() { n.transfers.uploads.makeWay(err) }()
	ref, started := offer.Ref, time.Now()
	if err := errors.Join(n.Ready(), checkID(ref.ID)); err != nil {
		return storedSoFar{}, err
	}
	room := n.roomFromPeer(ref.Size)
	if offer.Reply {
		room = n.roomForAccepted
	}
	writer, err := n.vault.Resume(ctx, ref.ID, room)
	if err != nil {
		return storedSoFar{}, err
	}
	defer writer.Close()

	have := writer.Info()
	if have.Digest != "" && ref.Digest != "" && have.Digest != ref.Digest {
		return storedSoFar{}, fmt.Errorf("another state has the id %s", ref.ID)
	}
	if have.Digest == "" {
		if err := writer.Reserve(ctx, ref.Size); err != nil {
			return storedSoFar{}, err
		}
	}
	var source io.Reader = stream
	if ref.Digest == "" && !offer.Reply {
		// The state is still being uploaded, by a sender who may be slow.
		defer time.AfterFunc(reservationTime, writer.Unreserve).Stop()
		var done func()
		source, done = n.transfers.uploads.track(stream, relayPatience, stream.Abandon)
		defer done()
	}
	// The hold keeps what has come so far, through a cut link or a restart, for as
	// long as the sender has a use for it.
	c := change{freeing: true}
	c.holdFor("from/"+from, record.Hold{Ref: ref, For: "its transfer", Ask: from})
	if err := n.commit(&c); err != nil {
		return storedSoFar{}, err
	}
	if have.Digest == "" && have.Size == offer.Offset {
		have, err = writer.Fill(ctx, source, func() string { return string(stream.Trailer()) })
		if errors.Is(err, errTooSlow) {
			// The other node has the same bytes, and sends them again if the upload ever ends.
			err = errors.Join(err, writer.Discard(ctx))
		}
		if err != nil {
			return storedSoFar{}, err
		}
		n.observeStored(ref, have, started)
	}
	return storedSoFar{Size: have.Size, Digest: have.Digest}, nil
}

func (n *node) observeStored(ref record.Ref, info state.Info, started time.Time) {
	n.observe(activity.Note{Kind: activity.Stored, Workflow: ref.Workflow, Key: ref.Key(), Size: info.Size, Took: time.Since(started)})
}
