package intake

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"time"

	"databelt.dev/databelt/broker/internal/grant"
	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/link"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/broker/internal/transfer"
	"databelt.dev/databelt/internal/activity"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

const (
	// maxInlineWeight bounds the small payloads that one commit has in memory.
	maxInlineWeight = 16 << 20
	// maxJoinWeight bounds the small payloads of one join, which is one row and may have to be one message.
	maxJoinWeight = 1 << 20
	// maxRepeated is the most bytes that copies of a small payload add on one link. Beyond it the payload becomes a state, which crosses once.
	maxRepeated = 32 << 10
	// maxBound bounds the nodes that each delivery of a state lists.
	maxBound = 32
	// assumedSize is what a payload of unknown size is taken to have until it ends.
	assumedSize = 8 << 20
	// maxCopies bounds the other nodes that a state which is passed on remembers.
	maxCopies = 4
)

// wanted returns the deliveries that may need the event's payload.
func (s *staged) wanted() []pendingDelivery {
	if len(s.ran) == 0 {
		return s.pending
	}
	// A fused step that succeeded runs again only if it loses a conflict, which
	// takes a named state that it read.
	return slices.DeleteFunc(slices.Clone(s.pending), func(p pendingDelivery) bool { return !s.needsCall(p) && len(p.route.Options.Needs) == 0 })
}

// takePayload keeps an event's data: in memory if it is small, else as a state.
func (in *batch) takePayload(ctx context.Context, s *staged, incoming event.Incoming) error {
	if err := in.checkSize(incoming.Size); err != nil {
		return err
	}
	data, wanted := &cappedReader{reader: incoming.Data, batch: in}, s.wanted()
	if len(wanted) == 0 && s.name == "" {
		s.omitted = true
		_, err := io.Copy(io.Discard, data)
		return err
	}

	limit := min(record.InlineLimit, max(0, maxInlineWeight-in.inline))
	for _, p := range wanted {
		if !p.route.Options.PayloadData {
			limit = min(limit, p.route.Options.Threshold)
		}
		limit = min(limit, maxJoinWeight/int64(max(len(p.route.Options.Join), 1)))
	}
	if incoming.Size > limit {
		if err := in.checkFits(in.weigh(s, true) + in.Payloads.Cost(incoming.Size)); err != nil {
			return err
		}
	}
	// Room, buffers and transfers are for a sender who has sent more than an announcement.
	head, err := readHead(data, incoming.Size)
	if err != nil {
		return err
	}
	if size := int64(head.Len()); s.name != "" || size > limit || size*int64(in.repeatsOnOneLink(wanted, size)) > maxRepeated {
		return in.store(ctx, s, io.MultiReader(head, data), incoming.Size)
	}
	s.data, in.inline = head.Bytes(), in.inline+int64(head.Len())
	return nil
}

// repeatsOnOneLink returns how many deliveries beyond the first would take a payload over the same link.
func (in *batch) repeatsOnOneLink(wanted []pendingDelivery, size int64) (most int) {
	if size*int64(len(wanted)-1) <= maxRepeated || len(in.broker.Table.Hosts) < 2 {
		return 0
	}
	copies := map[string]int{}
	for _, p := range wanted {
		if node := p.route.Options.Node; node != "" && node != in.Self {
			first := link.FirstHost(in.Placer.Snapshot(), in.Self, node, size)
			most, copies[first] = max(most, copies[first]), copies[first]+1
		}
	}
	return most
}

// readHead reads one byte past the inline limit, or to the end.
func readHead(data io.Reader, size int64) (*bytes.Buffer, error) {
	// The memory for all of it is set aside only once the sender has sent this much.
	const firstStep = 8 << 10
	head := new(bytes.Buffer)
	for _, upTo := range [...]int64{firstStep, record.InlineLimit + 1} {
		head.Grow(int(max(min(size, upTo)-int64(head.Len()), 0)) + bytes.MinRead)
		_, err := head.ReadFrom(io.LimitReader(data, upTo-int64(head.Len())))
		if err != nil || int64(head.Len()) < upTo {
			return head, err
		}
	}
	return head, nil
}

func (in *batch) checkSize(size int64) error {
	if size > in.MaxPayload {
		return httpio.Refuse(http.StatusRequestEntityTooLarge, "the payload is larger than --max-payload, %s", units.FormatSize(in.MaxPayload))
	}
	if bound := in.bound.Exceeded(in.class, size); bound != "" {
		return httpio.Refuse(http.StatusRequestEntityTooLarge, "the payload is larger than %s", bound)
	}
	return nil
}

// checkFits refuses the events if, with more bytes, not even an empty store would take them.
func (in *batch) checkFits(more int64) error {
	if bound := in.bound.Exceeded(in.class, in.weight+in.stateBytes+more); bound != "" {
		return httpio.Refuse(http.StatusRequestEntityTooLarge, "the request and its deliveries take more than %s", bound)
	}
	return nil
}

// cappedReader applies checkSize to a payload whose size was not announced.
type cappedReader struct {
	reader io.Reader
	batch  *batch
	count  int64
}

func (c *cappedReader) Read(p []byte) (int, error) {
	n, err := c.reader.Read(p)
	c.count += int64(n)
	if tooLarge := c.batch.checkSize(c.count); tooLarge != nil {
		return 0, tooLarge
	}
	return n, err
}

// store makes a state of the data, and starts it toward its holders at once.
func (in *batch) store(ctx context.Context, s *staged, data io.Reader, size int64) error {
	ref, started := record.Ref{
		Workflow: s.attributes.Get(state.AttrWorkflowID), Node: in.Self, ID: in.broker.Owner.NewID(),
		Size: max(size, 0), ContentType: s.attributes.Get("datacontenttype"),
	}, time.Now()
	expected := ref.Size
	if in.parent != nil && size < 0 {
		// Replies of unknown size must not all start in a store that has room for only some.
		expected = in.parent.Size()
	}
	in.cleanups.Add(in.Payloads.Pin(ref.ID))
	weight := in.weight + in.weigh(s, true)
	writer := in.Payloads.Create(ref.ID, in.Space.ForState(ref.ID, space.Work{Class: in.class, Extra: weight, Earlier: in.stateBytes}))
	defer writer.Close()
	if err := writer.Reserve(ctx, expected); err != nil {
		return err
	}
	if in.parent == nil {
		defer time.AfterFunc(space.ReservationTime, writer.Unreserve).Stop()
	}
	in.startTransfers(s, ref, size)
	info, err := writer.Fill(ctx, data, nil)
	if err != nil {
		return err
	}
	ref.Size, ref.Digest = info.Size, info.Digest
	s.state, s.fresh, in.stateBytes = &ref, true, in.stateBytes+in.Payloads.Cost(info.Size)
	if info.Size > 0 {
		in.admitted = weight
	}
	in.Report.Bytes(activity.Stored, ref, "", info.Size, started, nil)
	return nil
}

func (in *batch) startTransfers(s *staged, ref record.Ref, size int64) {
	if home := in.broker.HomeOf(s.name); home != "" {
		in.Transfers.PushEarly(ref, home, transfer.Push{Reply: in.parent != nil, Broker: in.broker.ID})
	}
	for _, p := range in.electHolders(s, ref, size) {
		d := p.delivery
		in.Transfers.PushEarly(*d.State, d.State.Node, transfer.PushOf(p.route, d, d.State.Node))
	}
}

// electHolders returns the deliveries whose state's way is known already. size is negative if it is unknown.
func (in *batch) electHolders(s *staged, ref record.Ref, size int64) (elected []pendingDelivery) {
	sizeKnown := size >= 0
	if !sizeKnown {
		size = assumedSize
	}
	for i, p := range s.pending {
		// The holder that the path policy elects depends on the size.
		if _, ran := s.runOf(p.route); ran || s.hops <= 0 || !sizeKnown && p.route.Options.Policy == placement.Path {
			continue
		}
		p.delivery = in.newDelivery(s, p.route)
		p.delivery.State, s.pending[i] = new(ref), p
		in.Placer.Elect(p.route, p.delivery, size).Assign(p.route, p.delivery)
		elected = append(elected, p)
	}
	in.bind(elected)
	return elected
}

// bind tells the deliveries of one state where the others go, so that they can share links.
func (in *batch) bind(deliveries []pendingDelivery) {
	bound, mixed := map[string]peering.Class{}, false
	for _, p := range deliveries {
		// While a target is out of reach its state stays here, and is still bound for it.
		node, class := p.delivery.State.Node, p.route.Options.Priority
		if node == in.Self && p.route.Options.Policy == placement.Successor {
			node = cmp.Or(p.delivery.Target, node)
		}
		if other, listed := bound[node]; listed {
			bound[node], mixed = max(class, other), mixed || class != other
		} else if node != in.Self && len(bound) < maxBound {
			bound[node] = class
		}
	}
	for _, p := range deliveries {
		if _, remote := bound[cmp.Or(p.delivery.Target, in.Self)]; remote && (len(bound) > 1 || mixed) {
			p.delivery.Bound = bound
		}
	}
}

// ownReference takes a dataref of ours off an event. If the event has no data,
// it returns the state that is being passed on; otherwise the dataref was stale.
func (in *batch) ownReference(s *staged) (*record.Ref, error) {
	g, err := in.Signer.OfDataref(s.attributes.Get(state.AttrDataRef))
	if errors.Is(err, state.ErrBadSignature) {
		return nil, nil
	}
	s.attributes = s.attributes.Without(state.AttrDataRef)
	switch {
	case s.hasData:
		return nil, nil
	case g.Namespace != in.broker.Namespace:
		return nil, httpio.Refuse(http.StatusForbidden, "attribute dataref: the state belongs to another namespace")
	case err != nil && !in.wasSent(g):
		return nil, httpio.Refuse(http.StatusGone, "attribute dataref: %w", err)
	}
	ref := g.Parts[0].Ref
	ref.Copies = append([]string{g.Node}, ref.Copies...)
	if contentType := s.attributes.Get("datacontenttype"); contentType != "" {
		ref.ContentType = contentType
	} else if ref.ContentType != "" {
		s.attributes = s.attributes.With(event.Text("datacontenttype", ref.ContentType))
	}
	in.PassedOn(g.Trigger)
	return &ref, nil
}

// wasSent reports whether a grant is for the state of the call being replied to,
// which stays good however long that call has taken.
func (in *batch) wasSent(g grant.Grant) bool {
	return in.parent != nil && in.parent.State != nil && in.parent.State.ID == g.Parts[0].ID
}

// passOn gives an event an existing state. The bytes must be in this node's
// store before the event is accepted, as the other copies are not its to keep.
func (in *batch) passOn(ctx context.Context, s *staged, ref record.Ref) error {
	in.cleanups.Add(in.Payloads.Pin(ref.ID))
	if err := in.Transfers.Fetch(ctx, ref); errors.Is(err, transfer.ErrGone) {
		return httpio.Refuse(http.StatusGone, "attribute dataref: %w", err)
	} else if err != nil {
		return err
	}
	copies := in.Transfers.OtherCopies(record.Ref{Copies: append(ref.Copies, ref.Node)})
	ref.Node, ref.Copies, s.state = in.Self, copies[:min(len(copies), maxCopies)], &ref
	if len(s.pending) > 1 {
		in.electHolders(s, ref, ref.Size)
	}
	return nil
}
