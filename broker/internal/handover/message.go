package handover

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/internal/peering"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/internal/rpc"
)

const (
	// OpBatch passes deliveries to a node.
	OpBatch rpc.Op[batch, batchAnswer] = "deliveries"
	// OpHandOver and OpCustody pass one delivery to or from a node of the first release.
	OpHandOver rpc.Op[message, answer] = "hand-over"
	OpCustody  rpc.Op[message, answer] = "custody"
)

type message struct {
	Delivery *record.Delivery `json:"delivery,omitempty"`
	// Age stands in for Delivery.Started, since the two clocks may differ.
	Age time.Duration `json:"age"`
	// ReplicaID, if set, names the replica that the sender will keep of the delivery.
	ReplicaID string `json:"guard,omitempty"`

	// The rest is only for a batch. Seq is the delivery's place in the sender's lane.
	Seq uint64 `json:"seq,omitempty"`
	// Custody is set if the node is only to carry the delivery further.
	Custody bool `json:"custody,omitempty"`
	// Coming is set if its state has left the sender, and may not have arrived.
	Coming bool `json:"coming,omitempty"`
	// Follows is set if it may be taken only together with the message before it.
	Follows bool `json:"follows,omitempty"`
}

// hopID is the same each time that a node offers one entry of its lane, also after a
// restart. Both ends work it out, so it takes no room on the link.
func hopID(from string, seq uint64, d *record.Delivery) string {
	return record.DerivedID(from, d.Trigger, strconv.FormatUint(seq, 10), d.Workflow(), d.Attributes.Get("knativearrivaltime"))
}

// id is that by which a repeat is known. A target goes by the id under which the delivery
// left its first node, since that node may have offered it directly before it took a
// custodian. A custodian goes by the hop, since a delivery may come to it twice.
func (m *message) id(from string) string {
	if m.Custody {
		return record.DerivedID("custody", hopID(from, m.Seq, m.Delivery))
	}
	return cmp.Or(m.Delivery.Origin, hopID(from, m.Seq, m.Delivery))
}

type answer struct {
	// Missing lists the states that the node was to hold and lacks. If there are
	// any, it has not taken the delivery.
	Missing []string `json:"missing,omitempty"`
	// Run is the run of the store that took a delivery with a ReplicaID.
	Run string `json:"run,omitempty"`

	// The rest is only for a batch. Repeated says that the node had taken the delivery before.
	Repeated bool `json:"repeated,omitempty"`
	// Refusal is the error for which it has not taken it.
	Refusal string       `json:"refusal,omitempty"`
	Code    peering.Code `json:"code,omitempty"`
}

func (a answer) taken() bool { return len(a.Missing) == 0 && a.Refusal == "" }

func refusal(err error) answer { return answer{Refusal: err.Error(), Code: peering.CodeOf(err)} }

// batchAnswer has an answer for each message.
type batchAnswer []answer

type batch []*message

// Pack encodes each message as its fields in JSON and its stored form, each after its
// length. The payloads stay as they are, and so compress well.
func (b batch) Pack() (packed []byte) {
	for _, m := range b {
		fields := *m
		fields.Delivery = nil
		for _, part := range [][]byte{record.JSON(fields), m.Delivery.Encode()} {
			packed = append(binary.AppendUvarint(packed, uint64(len(part))), part...)
		}
	}
	return packed
}

// Unpack reverses Pack.
func (b *batch) Unpack(packed []byte) (err error) {
	next := func() []byte {
		size, n := binary.Uvarint(packed)
		if n <= 0 || size > uint64(len(packed)-n) {
			packed = nil
			return nil
		}
		part := packed[n : n+int(size)]
		packed = packed[n+int(size):]
		return part
	}
	for len(packed) > 0 {
		m := new(message)
		if err := json.Unmarshal(next(), m); err != nil {
			return err
		}
		// A delivery outlives its batch, and must not keep all of that in memory.
		if m.Delivery, err = record.Decode(bytes.Clone(next())); err != nil {
			return err
		}
		if *b = append(*b, m); len(*b) > maxBatch {
			return errors.New("the batch is too long")
		}
	}
	return nil
}

// maxPacked leaves room below peering.MaxMessage.
const maxPacked = peering.MaxMessage * 7 / 8

// packedAtMost bounds what a delivery takes in a batch. JSON may write six bytes for one of text.
func packedAtMost(d *record.Delivery) (size int64) {
	for _, part := range d.Events() {
		text := part.Weight() - int64(len(part.Data))
		for name, values := range part.Headers {
			text += int64(len(name) + len(strings.Join(values, ",")))
		}
		size += 6*text + 2*int64(len(part.Data))
	}
	return size
}
