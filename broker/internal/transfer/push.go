package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"time"

	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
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
	// Queued is set if the state is for a delivery, which can wait in the sender's store.
	Queued bool `json:"queued,omitempty"`
	// For is the node whose work needs the state, if the sender only forwards it.
	For string `json:"for,omitempty"`
}

// storedSoFar is how much of a state a node has, with the digest if that is all.
type storedSoFar struct {
	Size   int64  `json:"size,omitempty"`
	Digest string `json:"digest,omitempty"`
}

var errOutOfStep = errors.New("the peer has another part of the state than was thought")

// Push says how a state is to go to a peer.
type Push struct {
	// Reply is as in storeOffer.
	Reply bool
	// Broker and Class place it in the link's queue, and Slot is its turn there.
	Broker string
	Class  peering.Class
	Slot   *link.Slot
	// Bound is as in record.Delivery.
	Bound map[string]peering.Class
	// Deadline, if set, is when the state is no longer worth sending.
	Deadline time.Time

	// queued is as in storeOffer.
	queued bool
	// origin is set when this node forwards the state for that one.
	origin string
	// forks counts those that lie between the peer and the state's target.
	forks int
}

// PushOf returns how an event's state goes to a peer for a Trigger.
func PushOf(r *routing.Route, d *record.Delivery, peer string) Push {
	p := Push{Reply: d.Reply, Broker: r.Broker.ID, Class: r.Options.Priority, Bound: d.Bound, Deadline: r.Deadline(d), queued: true}
	if class, shared := d.Bound[peer]; shared {
		p.Class = max(p.Class, class)
	}
	return p
}

// isWorthRepeating reports whether the error of a shared transfer does not apply to a fresh one.
func (p Push) isWorthRepeating(err error) bool {
	return errors.Is(err, errOutOfStep) || errors.Is(err, ErrOverdue) && (p.Deadline.IsZero() || time.Now().Before(p.Deadline))
}

// Flow returns the queue in which the push waits.
func (p Push) Flow(peer string) link.Flow {
	return link.Flow{Node: peer, Broker: p.Broker, Class: p.Class}
}

// PushEarly starts a new state on its way while it is still being written, unless others are waiting for the link.
func (m *Manager) PushEarly(ref record.Ref, peer string, p Push) {
	for fork := peer; fork != ""; fork, p = m.fork(ref, peer, p) {
		peer = fork
	}
	if peer == m.Self || !m.Peers.Up(peer) || m.UnderWay(ref.ID, peer) {
		return
	}
	// Until the link has a session, it is taken to be slow.
	way, _ := m.Peers.Known(peer)
	if p.Slot = m.Queues.TryEarly(p.Flow(peer), way); p.Slot == nil {
		return
	}
	t := m.share(key{ref.ID, peer}, p.Deadline, func(ctx context.Context, t *transfer) error { return m.push(ctx, t, peer, ref, 0, p) })
	m.Background.Go(func() {
		<-t.done
		p.Slot.Close()
	})
}

// Push returns once a node has the whole state.
func (m *Manager) Push(ctx context.Context, ref record.Ref, peer string, p Push) error {
	if peer == m.Self {
		return nil
	}
	err := m.startPush(ref, peer, p).wait(ctx, nil)
	if p.isWorthRepeating(err) {
		err = m.startPush(ref, peer, p).wait(ctx, nil)
	}
	return err
}

// Send is Push that may return a round trip sooner, when the last byte has left. It then reports true.
func (m *Manager) Send(ctx context.Context, ref record.Ref, peer string, p Push) (inFlight bool, _ error) {
	t := m.startPush(ref, peer, p)
	err := t.wait(ctx, t.flowing)
	select {
	case <-t.done:
		if err = t.err; p.isWorthRepeating(err) {
			err = m.Push(ctx, ref, peer, p)
		}
		return false, err
	default:
		return err == nil, err
	}
}

// PushAll is Push for each state of a delivery.
func (m *Manager) PushAll(ctx context.Context, r *routing.Route, d *record.Delivery, peer string, slot *link.Slot) error {
	for _, part := range d.Events() {
		if part.State != nil {
			p := PushOf(r, part, peer)
			if p.Slot = slot; len(d.Parts) > 0 {
				p.Deadline = r.Deadline(d)
			}
			if err := m.Push(ctx, *part.State, peer, p); err != nil {
				return err
			}
		}
	}
	return nil
}

func (m *Manager) startPush(ref record.Ref, peer string, p Push) *transfer {
	return m.share(key{ref.ID, peer}, p.Deadline, func(ctx context.Context, t *transfer) error {
		if p.origin == "" {
			if err := m.Fetch(ctx, ref); err != nil {
				return err
			}
		}
		theirs, err := OpDescribe.Call(ctx, m.Peers, peer, ref.ID)
		if err != nil || theirs.Digest == ref.Digest {
			return err
		}
		if fork, toFork := m.fork(ref, peer, p); fork != "" {
			if err := m.pushThrough(ctx, ref, fork, toFork, peer, p); !mayGoDirect(err) {
				return err
			}
			// The fork may have passed on a part.
			if theirs, err = OpDescribe.Call(ctx, m.Peers, peer, ref.ID); err != nil || theirs.Digest == ref.Digest {
				return err
			}
		}
		return m.push(ctx, t, peer, ref, theirs.Size, p)
	})
}

func (m *Manager) push(ctx context.Context, t *transfer, peer string, ref record.Ref, offset int64, p Push) error {
	started := time.Now()
	m.Report.Note(activity.Note{Kind: activity.Sending, Workflow: ref.Workflow, Key: ref.Key(), Peer: peer, Size: ref.Size})
	defer m.Carrying(peer, ref.Size-offset)()
	traffic := peering.Traffic{Class: p.Class, Turn: p.Broker, Rank: p.Slot.Rank(), Size: max(ref.Size-offset, 0)}
	stored := m.Payloads.Written(ctx, ref)
	traffic.Ready = func() int64 {
		written, _ := stored()
		return written - offset
	}
	traffic.Progress = func(queued int64, left bool) {
		// What the transport has queued may still wait long behind a higher class.
		const inTransport = 64 << 10
		if left {
			p.Slot.SetUnsent(0)
			close(t.flowing)
		} else if written, open := stored(); open && written-offset <= queued {
			// It waits for its sender, and not for the link.
			p.Slot.SetUnsent(0)
		} else {
			p.Slot.SetUnsent(max(written-offset-queued, 0) + min(queued, inTransport))
		}
	}
	var sent payload.Counter
	write := func(ctx context.Context, w io.Writer) ([]byte, error) {
		if sent.To = w; ref.Digest != "" && p.origin == "" {
			return []byte(ref.Digest), m.Read(ctx, ref, offset, ref.Size, &sent)
		}
		if _, err := m.Payloads.Read(ctx, ref.ID, offset, payload.ToEnd, &sent); err != nil {
			return nil, err
		}
		info, err := m.Payloads.Stat(ctx, ref.ID)
		return []byte(info.Digest), err
	}
	theirs, err := OpStore.Via(storeOffer{Ref: ref, Offset: offset, Reply: p.Reply, Queued: p.Reply && p.queued, For: p.origin}, func(message []byte) ([]byte, error) {
		return m.Peers.With(traffic).Push(ctx, peer, string(OpStore), message, write)
	})
	if err == nil && theirs.Digest == "" {
		err = errOutOfStep
	} else if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
	}
	m.Report.Bytes(activity.Transferred, ref, peer, sent.Count, started, err)
	return err
}
