package backup

import (
	"encoding/binary"

	"databelt.dev/databelt/internal/queue"
)

// appendOp adds an op to a frame's body: its verb and Seq as varints, and then its
// lane or table, key and value, each after its length.
func appendOp(body []byte, op queue.Op) []byte {
	body = binary.AppendUvarint(binary.AppendUvarint(body, uint64(op.Verb)), op.Seq)
	body = append(binary.AppendUvarint(body, uint64(len(op.In))), op.In...)
	body = append(binary.AppendUvarint(body, uint64(len(op.Key))), op.Key...)
	return append(binary.AppendUvarint(body, uint64(len(op.Value))), op.Value...)
}

// decodeOps returns ops whose values are parts of body.
func decodeOps(body []byte) (ops []queue.Op, ok bool) {
	ok = true
	number := func() uint64 {
		value, size := binary.Uvarint(body)
		body, ok = body[max(size, 0):], ok && size > 0
		return value
	}
	field := func() (part []byte) {
		length := number()
		if ok = ok && length <= uint64(len(body)); ok {
			part, body = body[:length], body[length:]
		}
		return part
	}
	for ok && len(body) > 0 {
		ops = append(ops, queue.Op{Verb: queue.Verb(number()), Seq: number(), In: string(field()), Key: string(field()), Value: field()})
	}
	return ops, ok
}
