package broker

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/broker/internal/vault"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/state"
)

// errGone says that every place that could have a state has answered that it has not.
var errGone = errors.New("the state is gone")

// noCopy is a peer's whole answer to the fetch of a state that it cannot supply.
const noCopy = "no copy here"

// maxReadSetbacks bounds how often one read goes on after its source broke off.
const maxReadSetbacks = 5

type fetchRequest struct {
	ID     string `json:"id"`
	Offset int64  `json:"offset,omitempty"`
	End    int64  `json:"end"`
}

// source is a place that may have a copy: a peer, or the global store when empty.
type source string

// sources lists where to look for a state after the local store.
func (n *node) sources(ref record.Ref) []source {
	var found []source
	t := n.table.Load()
	for _, peer := range append([]string{ref.Node}, ref.Copies...) {
		if peer != n.Name && t != nil && t.hasHost(peer) && !slices.Contains(found, source(peer)) {
			found = append(found, source(peer))
		}
	}
	if n.Global != nil {
		found = append(found, "")
	}
	return found
}

// copyFrom copies part of a state from a source. One that lacks it gives errGone.
func (n *node) copyFrom(ctx context.Context, from source, request fetchRequest, w io.Writer) error {
	if from == "" {
		info, err := n.Global.Stat(ctx, request.ID)
		if err == nil && info.Digest == "" {
			err = state.ErrNotFound
		}
		if err == nil {
			err = n.Global.Read(ctx, request.ID, request.Offset, request.End-request.Offset, w)
		}
		if isLost(err) {
			return errGone
		}
		return err
	}
	if !n.Peers.Up(string(from)) {
		return unreachable(string(from))
	}
	defer n.Carrying(string(from), request.End-request.Offset)()
	err := n.Peers.Pull(ctx, string(from), opFetch, record.JSON(request), w)
	if remote := new(peering.RemoteError); errors.As(err, &remote) && strings.Contains(remote.Message, noCopy) {
		return errGone
	}
	return err
}

func isLost(err error) bool {
	return errors.Is(err, state.ErrNotFound) || errors.Is(err, state.ErrCorrupt) || errors.Is(err, vault.ErrMismatch)
}

// supplyState is the other side of copyFrom. It serves from this node's store
// alone, so a fetch never fans out.
func (n *node) supplyState(ctx context.Context, request fetchRequest, w io.Writer) error {
	if err := checkID(request.ID); err != nil {
		return err
	}
	defer n.vault.Pin(request.ID)()
	// Following a state that is being fetched could leave two nodes waiting for each other.
	info, err := n.vault.Stat(ctx, request.ID)
	if err == nil && info.Digest != "" {
		_, err = n.vault.Read(ctx, request.ID, request.Offset, request.End, w)
	}
	if isLost(err) || err == nil && info.Digest == "" {
		return errors.New(noCopy)
	}
	return err
}

func (n *node) isHere(ctx context.Context, ref record.Ref) (bool, error) {
	info, err := n.vault.Stat(ctx, ref.ID)
	return err == nil && info.Digest != "" && info.Digest == ref.Digest, err
}

// locate returns once the state is here or has begun to arrive.
func (n *node) locate(ctx context.Context, ref record.Ref) error {
	if here, err := n.isHere(ctx, ref); here || err != nil {
		return err
	}
	t := n.fetch(ref)
	select {
	case <-t.flowing:
		return nil
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// fetchWhole returns once the state is here.
func (n *node) fetchWhole(ctx context.Context, ref record.Ref) error {
	if here, err := n.isHere(ctx, ref); here || err != nil {
		return err
	}
	return n.fetch(ref).wait(ctx)
}

// fetch brings a state into the local store, from each source in turn, each going
// on where the last stopped.
func (n *node) fetch(ref record.Ref) *transfer {
	return n.share(transferKey{stateID: ref.ID}, func(t *transfer) error {
		writer, err := n.vault.Resume(n.life, ref.ID, n.roomForAccepted)
		if err != nil {
			return err
		}
		defer writer.Close()
		if have := writer.Info().Digest; have == ref.Digest {
			return nil
		} else if have != "" {
			return fmt.Errorf("%w: another state has the id %s", errGone, ref.ID)
		}
		flowing := sync.OnceFunc(func() { close(t.flowing) })
		return n.fromAnySource(ref, func(from source) error {
			err := n.fillFrom(writer, from, ref, flowing)
			if errors.Is(err, vault.ErrMismatch) {
				// The fault may have been in the part that was here before.
				err = n.fillFrom(writer, from, ref, flowing)
			}
			if errors.Is(err, vault.ErrMismatch) {
				return errGone
			}
			return err
		})
	})
}

// fromAnySource tries the sources until one serves. The state is gone only if all say so.
func (n *node) fromAnySource(ref record.Ref, try func(source) error) error {
	result := fmt.Errorf("%w: no store has %s", errGone, ref.Key())
	for _, from := range n.sources(ref) {
		if err := try(from); err == nil {
			return nil
		} else if !errors.Is(err, errGone) {
			result = err
		}
	}
	return result
}

func (n *node) fillFrom(writer *vault.Writer, from source, ref record.Ref, flowing func()) error {
	started, offset := time.Now(), writer.Info().Size
	reader, pipe := io.Pipe()
	received := vault.Counter{To: writerFunc(func(p []byte) (int, error) {
		flowing()
		return pipe.Write(p)
	})}
	var copying sync.WaitGroup
	copying.Go(func() {
		pipe.CloseWithError(n.copyFrom(n.life, from, fetchRequest{ID: ref.ID, Offset: offset, End: ref.Size}, &received))
	})
	_, err := writer.Fill(n.life, reader, func() string { return ref.Digest })
	reader.CloseWithError(err)
	copying.Wait()
	if received.Count > 0 {
		n.observe(activity.Note{
			Kind: activity.Fetched, Workflow: ref.Workflow, Key: ref.Key(), Peer: string(from),
			Size: received.Count, Took: time.Since(started), Detail: errorText(err),
		})
	}
	return err
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

// readState copies a state from offset up to end to w, from wherever it is. It
// mends a corrupt chunk from another copy on the way.
func (n *node) readState(ctx context.Context, ref record.Ref, offset, end int64, w io.Writer) error {
	defer n.vault.Pin(ref.ID)()
	for setbacks := 0; ; setbacks++ {
		reached, err := n.vault.Read(ctx, ref.ID, offset, end, w)
		if reached > offset {
			offset, setbacks = reached, 0
		}
		switch {
		case setbacks == maxReadSetbacks && isLost(err):
			return errors.Join(n.condemn(ctx, ref), fmt.Errorf("state %s cannot be read: %w", ref.Key(), err))
		case errors.Is(err, state.ErrCorrupt):
			err = n.repair(ctx, ref, offset)
		case errors.Is(err, state.ErrNotFound):
			err = n.relocate(ctx, ref, offset)
		default:
			return err
		}
		if err != nil {
			return err
		}
	}
}

// relocate looks for the bytes at offset, which the local store turned out to lack.
func (n *node) relocate(ctx context.Context, ref record.Ref, offset int64) error {
	here, err := n.isHere(ctx, ref)
	if err != nil {
		return err
	}
	if !here {
		return n.locate(ctx, ref)
	}
	// Either it has just arrived, or it is sealed and has lost that chunk since.
	if _, err := n.vault.Read(ctx, ref.ID, offset, offset+1, io.Discard); !isLost(err) {
		return err
	}
	return n.repair(ctx, ref, offset)
}

func (n *node) repair(ctx context.Context, ref record.Ref, offset int64) error {
	start := offset - offset%state.ChunkSize
	request := fetchRequest{ID: ref.ID, Offset: start, End: min(start+state.ChunkSize, ref.Size)}
	var chunk bytes.Buffer
	err := n.fromAnySource(ref, func(from source) error {
		chunk.Reset()
		return n.copyFrom(ctx, from, request, &chunk)
	})
	if errors.Is(err, errGone) {
		return errors.Join(fmt.Errorf("%w: %s is corrupt, and there is no other copy", errGone, ref.Key()), n.condemn(ctx, ref))
	}
	if err != nil {
		return err
	}
	if n.throttle.allows("corrupt " + ref.ID) {
		n.Log.Warn("mending a corrupt state from another copy", "workflow", ref.Workflow, "key", ref.Key(), "offset", start)
	}
	return n.vault.Repair(ctx, ref.ID, start, chunk.Bytes())
}

// condemn deletes a copy that is beyond repair, so that no delivery counts on it.
func (n *node) condemn(ctx context.Context, ref record.Ref) error {
	writer, err := n.vault.Resume(ctx, ref.ID, n.roomForAccepted)
	if err != nil {
		return err
	}
	defer writer.Close()
	return writer.Discard(ctx)
}

// rangeReader copies one state from offset up to end.
type rangeReader func(offset, end int64, w io.Writer) error

// opener finds a state for a subscriber. While the local store is down or full,
// the bytes come straight from another copy.
func (n *node) opener(ctx context.Context, ref record.Ref) (rangeReader, error) {
	err := n.health.err()
	if err == nil {
		err = n.locate(ctx, ref)
	}
	if err == nil {
		return func(offset, end int64, w io.Writer) error { return n.readState(ctx, ref, offset, end, w) }, nil
	}
	if !errors.Is(err, errGone) {
		for _, from := range n.sources(ref) {
			if n.copyFrom(ctx, from, fetchRequest{ID: ref.ID, End: 1}, io.Discard) == nil {
				return func(offset, end int64, w io.Writer) error {
					return n.copyFrom(ctx, from, fetchRequest{ID: ref.ID, Offset: offset, End: end}, w)
				}, nil
			}
		}
	}
	return nil, err
}
