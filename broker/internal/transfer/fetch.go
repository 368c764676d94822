package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/payload"
	"databelt.dev/databelt/broker/internal/routing"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

// OpFetch pulls a range of a state from a node.
const OpFetch rpc.Op[fetchRequest, struct{}] = "fetch"

// ErrGone says that every place that could have a state has answered that it has not.
var ErrGone = errors.New("the state is gone")

// globalSource stands for the global store in a list of sources.
const globalSource = ""

type fetchRequest struct {
	ID     string `json:"id"`
	Offset int64  `json:"offset,omitempty"`
	End    int64  `json:"end"`
	// Follow allows a state that is still arriving.
	Follow bool `json:"follow,omitempty"`

	want Want
}

// Want says how a state is to be fetched. The zero value is Normal traffic from its holder.
type Want struct {
	Broker string
	Class  peering.Class
	// Fork, if set, is a node on the way that has the state or is fetching it. It is asked first.
	Fork string
}

// WantOf returns how a Trigger's call fetches its states.
func WantOf(r *routing.Route) Want { return Want{Broker: r.Broker.ID, Class: r.Options.Priority} }

// OtherCopies returns the other nodes that may have a state, each once. A node
// that is not in the Topology stays in the list until it counts as gone.
func (m *Manager) OtherCopies(ref record.Ref) []string {
	var peers []string
	for _, peer := range append([]string{ref.Node}, ref.Copies...) {
		if peer != "" && peer != m.Self && !slices.Contains(peers, peer) && !m.Router.Gone(peer) {
			peers = append(peers, peer)
		}
	}
	return peers
}

// fromAnySource tries the other copies, and then the global store, until one serves.
// The state is gone only if all say so.
func (m *Manager) fromAnySource(ref record.Ref, try func(source string) error) error {
	if m.Keepers != nil {
		// A Ref names only the node that was meant to get its replica, and another may have had to take it.
		ref.Copies = slices.Concat(ref.Copies, m.Keepers())
	}
	sources := m.OtherCopies(ref)
	if m.Global != nil {
		sources = append(sources, globalSource)
	}
	result := fmt.Errorf("%w: no store has %s", ErrGone, ref.Key())
	for _, source := range sources {
		if err := try(source); err == nil {
			return nil
		} else if !errors.Is(err, ErrGone) {
			result = err
		}
	}
	return result
}

// copyFrom copies part of a state from a source. One that lacks it gives ErrGone.
func (m *Manager) copyFrom(ctx context.Context, source string, request fetchRequest, w io.Writer) error {
	if source != globalSource {
		defer m.Carrying(source, request.End-request.Offset)()
		traffic := peering.Traffic{Class: request.want.Class, Turn: request.want.Broker, Size: request.End - request.Offset}
		err := OpFetch.Pull(ctx, m.Peers.With(traffic), source, request, w)
		if peering.HasCode(err, peering.CodeNoCopy) {
			return ErrGone
		}
		return err
	}
	info, err := m.Global.Stat(ctx, request.ID)
	if err == nil && info.Digest != "" {
		err = m.Global.Read(ctx, request.ID, request.Offset, request.End-request.Offset, w)
	}
	if payload.IsLost(err) || err == nil && info.Digest == "" {
		return ErrGone
	}
	return err
}

// Supply serves OpFetch from this node's store alone, so a fetch never fans out.
func (m *Manager) Supply(ctx context.Context, request fetchRequest, w io.Writer) error {
	if err := record.CheckID(request.ID); err != nil {
		return err
	}
	defer m.Payloads.Pin(request.ID)()
	// Following a state that is being fetched could leave two nodes waiting for each other.
	// A fork is nearer to the holder, so it never waits for the node that asks.
	info, err := m.Payloads.Stat(ctx, request.ID)
	readable := info.Digest != "" || request.Follow
	if err == nil && readable {
		_, err = m.Payloads.Read(ctx, request.ID, request.Offset, request.End, w)
	}
	if payload.IsLost(err) || err == nil && !readable {
		return peering.ErrNoCopy
	}
	return err
}

// Locate returns once the state is here or has begun to arrive.
func (m *Manager) Locate(ctx context.Context, ref record.Ref, want Want) error {
	if here, err := m.Payloads.Has(ctx, ref); here || err != nil {
		return err
	}
	t := m.startFetch(ref, want)
	return t.wait(ctx, t.flowing)
}

// Fetch returns once all of the state is here.
func (m *Manager) Fetch(ctx context.Context, ref record.Ref) error {
	if here, err := m.Payloads.Has(ctx, ref); here || err != nil {
		return err
	}
	return m.startFetch(ref, Want{}).wait(ctx, nil)
}

// startFetch brings a state into the local store. Each source goes on where the last stopped.
func (m *Manager) startFetch(ref record.Ref, want Want) *transfer {
	return m.share(key{stateID: ref.ID}, time.Time{}, func(ctx context.Context, t *transfer) error {
		writer, err := m.Payloads.Resume(ctx, ref.ID, m.Space.ForState(ref.ID, space.Work{Class: space.Accepted}))
		if err != nil {
			return err
		}
		defer writer.Close()
		if have := writer.Info().Digest; have == ref.Digest {
			return nil
		} else if have != "" {
			return fmt.Errorf("%w: another state has the id %s", ErrGone, ref.ID)
		}
		flowing := sync.OnceFunc(func() { close(t.flowing) })
		if want.Fork != "" && m.fillFrom(ctx, writer, want.Fork, ref, want, flowing) == nil {
			return nil
		}
		want.Fork = ""
		return m.fromAnySource(ref, func(source string) error {
			// After a first mismatch, the fault may have been in the part that was here before.
			for range 2 {
				if err := m.fillFrom(ctx, writer, source, ref, want, flowing); !errors.Is(err, payload.ErrMismatch) {
					return err
				}
			}
			return ErrGone
		})
	})
}

func (m *Manager) fillFrom(ctx context.Context, writer *payload.Writer, source string, ref record.Ref, want Want, flowing func()) error {
	started, request := time.Now(), fetchRequest{ID: ref.ID, Offset: writer.Offset(), End: ref.Size, Follow: want.Fork != "", want: want}
	reader, pipe := io.Pipe()
	received := payload.Counter{To: notifyingWriter{pipe, flowing}}
	var copying sync.WaitGroup
	copying.Go(func() { pipe.CloseWithError(m.copyFrom(ctx, source, request, &received)) })
	_, err := writer.Fill(ctx, reader, func() string { return ref.Digest })
	reader.CloseWithError(err)
	if copying.Wait(); received.Count > 0 {
		m.Report.Bytes(activity.Fetched, ref, source, received.Count, started, err)
	}
	return err
}

type notifyingWriter struct {
	io.Writer
	notify func()
}

func (w notifyingWriter) Write(p []byte) (int, error) {
	w.notify()
	return w.Writer.Write(p)
}
