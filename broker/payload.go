package broker

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"databelt.dev/databelt/broker/internal/record"
	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/state"
)

const (
	// inlineLimit is the largest payload that is kept inside its queue entry. A
	// larger one is stored as a state even if it is then delivered as data.
	inlineLimit = 64 << 10
	// maxInlineWeight bounds the copies of small payloads in one commit.
	maxInlineWeight = 16 << 20
	// maxJoinWeight bounds the small payloads of one join, which is one row and may have to be one message.
	maxJoinWeight = 1 << 20
	// assumedSize is what a payload of unknown size is taken to have until it ends.
	assumedSize = 8 << 20
	// reservationTime is how long a sender keeps room for bytes that it has only
	// announced. After that a slow one takes up no more than it has sent.
	reservationTime = 3 * time.Second
)

// wanted returns the deliveries that may need the event's payload.
func (s *staged) wanted() []pendingDelivery {
	if len(s.ran) == 0 {
		return s.pending
	}
	var wanted []pendingDelivery
	for _, p := range s.pending {
		// A fused step that succeeded runs again only if it loses a conflict, which
		// takes a named state that it read.
		if s.needsCall(p) || len(p.route.Options.Needs) > 0 {
			wanted = append(wanted, p)
		}
	}
	return wanted
}

// takePayload keeps an event's data: in memory if it is small, else as a state.
func (in *intake) takePayload(ctx context.Context, s *staged, incoming event.Incoming) error {
	if err := in.checkSize(ctx, incoming.Size); err != nil {
		return err
	}
	data, wanted := &cappedReader{reader: incoming.Data, check: func(size int64) error { return in.checkSize(ctx, size) }}, s.wanted()
	if len(wanted) == 0 && s.name == "" {
		s.omitted = true
		_, err := io.Copy(io.Discard, data)
		return err
	}

	limit := min(inlineLimit, max(0, maxInlineWeight-in.weight)/int64(max(len(wanted), 1)))
	for _, p := range wanted {
		if !p.route.Options.PayloadData {
			limit = min(limit, p.route.Options.Threshold)
		}
		limit = min(limit, maxJoinWeight/int64(max(len(p.route.Options.Join), 1)))
	}
	// Room, buffers and transfers are for a sender who has sent more than an announcement.
	head, err := readHead(data, incoming.Size)
	if err != nil {
		return err
	}
	if s.name != "" || int64(head.Len()) > limit {
		err := in.store(ctx, s, io.MultiReader(head, data), incoming.Size)
		if in.parent != nil {
			in.transfers.uploads.makeWay(err)
		}
		return err
	}
	s.data = head.Bytes()
	return nil
}

// readHead reads one byte past the inline limit, or to the end.
func readHead(data io.Reader, size int64) (*bytes.Buffer, error) {
	// The memory for all of it comes once the sender has sent what is on trust.
	const onTrust = 8 << 10
	head := new(bytes.Buffer)
	for _, upTo := range [...]int64{onTrust, inlineLimit + 1} {
		head.Grow(int(max(min(size, upTo)-int64(head.Len()), 0)) + bytes.MinRead)
		_, err := head.ReadFrom(io.LimitReader(data, upTo-int64(head.Len())))
		if err != nil || int64(head.Len()) < upTo {
			return head, err
		}
	}
	return head, nil
}

func (in *intake) checkSize(ctx context.Context, size int64) error {
	switch {
	case size > in.MaxPayload:
		return refuse(http.StatusRequestEntityTooLarge, "the payload is larger than --max-payload, %s", units.FormatSize(in.MaxPayload))
	case in.StoreLimit > 0 && size > in.StoreLimit && in.parent == nil && !isForwarded(ctx):
		// Unlike a store that is full, this does not get better by waiting.
		return refuse(http.StatusRequestEntityTooLarge, "the payload is larger than --store-limit, %s", units.FormatSize(in.StoreLimit))
	}
	return nil
}

// cappedReader applies checkSize to a payload whose size was not announced.
type cappedReader struct {
	reader io.Reader
	check  func(size int64) error
	count  int64
}

func (c *cappedReader) Read(p []byte) (int, error) {
	n, err := c.reader.Read(p)
	c.count += int64(n)
	if tooLarge := c.check(c.count); tooLarge != nil {
		return 0, tooLarge
	}
	return n, err
}

// store makes a state of the data, and starts it toward its holders at once.
func (in *intake) store(ctx context.Context, s *staged, data io.Reader, size int64) error {
	ref := record.Ref{
		Workflow: s.attributes.Get(state.AttrWorkflowID), Node: in.Name, ID: newID(),
		Size: max(size, 0), ContentType: s.attributes.Get("datacontenttype"),
	}
	room, expected := in.roomForNew, ref.Size
	if in.parent != nil {
		if room = in.roomForAccepted; size < 0 {
			// Replies of unknown size must not all start in a store that has room for only some.
			expected = in.parent.Size()
		}
	}
	started := time.Now()
	in.pins.add(in.vault.Pin(ref.ID))
	writer := in.vault.Create(ref.ID, room)
	defer writer.Close()
	if err := writer.Reserve(ctx, expected); err != nil {
		return err
	}
	if in.parent == nil {
		defer time.AfterFunc(reservationTime, writer.Unreserve).Stop()
	}
	in.startTransfers(s, ref, size)
	info, err := writer.Fill(ctx, data, nil)
	if err != nil {
		return err
	}
	ref.Size, ref.Digest = info.Size, info.Digest
	s.state, s.fresh = &ref, true
	in.observeStored(ref, info, started)
	return nil
}

func (in *intake) startTransfers(s *staged, ref record.Ref, size int64) {
	reply := in.parent != nil
	if home, named := in.broker.Home(s.name); named {
		in.pushEarly(ref, in.resolve(in.table, home), reply)
	}
	sizeKnown := size >= 0
	if !sizeKnown {
		size = assumedSize
	}
	for _, p := range s.pending {
		// The holder that the path policy elects depends on the size.
		if _, ran := s.runOf(p.route); ran || s.hops <= 0 || !sizeKnown && p.route.Options.Policy == placement.Path {
			continue
		}
		held := ref
		p.delivery.State = &held
		e := in.elect(in.table, p.route, p.delivery, size)
		in.assign(in.table, p.route, p.delivery, e)
		in.pushEarly(held, e.holder, reply)
	}
}

// ownReference takes a dataref of ours off an event. If the event has no data,
// it returns the state that is being passed on; otherwise the dataref was stale.
func (in *intake) ownReference(s *staged) (*record.Ref, error) {
	g, err := in.grantOf(s.attributes.Get(state.AttrDataRef))
	if errors.Is(err, state.ErrBadSignature) {
		return nil, nil
	}
	s.attributes = s.attributes.Without(state.AttrDataRef)
	switch {
	case s.hasData:
		return nil, nil
	case g.Namespace != in.broker.Namespace:
		return nil, refuse(http.StatusForbidden, "attribute dataref: the state belongs to another namespace")
	case err != nil && !in.wasSent(g):
		return nil, refuse(http.StatusGone, "attribute dataref: %w", err)
	}
	ref := g.Parts[0].Ref
	ref.Copies = append([]string{g.Node}, ref.Copies...)
	if contentType := s.attributes.Get("datacontenttype"); contentType != "" {
		ref.ContentType = contentType
	} else if ref.ContentType != "" {
		s.attributes = s.attributes.With(event.Text("datacontenttype", ref.ContentType))
	}
	in.readers.read(g.Trigger)
	return &ref, nil
}

// wasSent reports whether a grant is for the state of the call being replied to,
// which stays good however long that call has taken.
func (in *intake) wasSent(g grant) bool {
	return in.parent != nil && in.parent.State != nil && in.parent.State.ID == g.Parts[0].ID
}

// passOn gives an event an existing state. The bytes must be in this node's
// store before the event is accepted, as the other copies are not its to keep.
func (in *intake) passOn(ctx context.Context, s *staged, ref record.Ref) error {
	in.pins.add(in.vault.Pin(ref.ID))
	if err := in.fetchWhole(ctx, ref); errors.Is(err, errGone) {
		return refuse(http.StatusGone, "attribute dataref: %w", err)
	} else if err != nil {
		return err
	}
	ref.Copies = in.peersAmong(append(ref.Copies, ref.Node))
	ref.Node = in.Name
	s.state = &ref
	return nil
}

// peersAmong returns the first few other nodes of a list, each once.
func (n *node) peersAmong(names []string) []string {
	const maxCopies = 4
	var peers []string
	for _, from := range n.sources(record.Ref{Copies: names}) {
		if from != "" && len(peers) < maxCopies {
			peers = append(peers, string(from))
		}
	}
	return peers
}
