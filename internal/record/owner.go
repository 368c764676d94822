package record

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"strconv"
)

// Owner stands for the Broker that something stored counts for. It is short enough to be
// the end of an id, so a state keeps its owner on every node and through every restart.
type Owner uint32

// NoOwner has what counts only for the store as a whole, such as timers and receipts.
const NoOwner Owner = 0

// ownerMark comes before the owner in an id. Few ids of the first release have it by chance.
const ownerMark = "b"

const ownerDigits = 6

// OwnerOf returns the Owner of a Broker, given as namespace/name.
func OwnerOf(broker string) Owner { return ownerOf([]byte(broker)) }

func ownerOf(broker []byte) Owner {
	if len(broker) == 0 {
		return NoOwner
	}
	return Owner(max(crc32.ChecksumIEEE(broker)%(1<<(4*ownerDigits)), 1))
}

// NewID returns an id that no other has, and from which OwnerOfID gives o.
func (o Owner) NewID() string {
	return fmt.Sprintf("%s%s%0*x", NewID()[:2*idBytes-ownerDigits-len(ownerMark)], ownerMark, ownerDigits, uint32(o))
}

// OwnerOfID returns the Owner of an id, or of a key that starts with one.
func OwnerOfID(id string) Owner {
	const digits = 2*idBytes - ownerDigits
	if len(id) < 2*idBytes || id[digits-len(ownerMark):digits] != ownerMark {
		return NoOwner
	}
	owner, _ := strconv.ParseUint(id[digits:2*idBytes], 16, 32)
	return Owner(owner)
}

// OwnedBy returns the value for a row that says nothing but whose it is.
func OwnedBy(broker string) []byte { return JSON(map[string]string{"broker": broker}) }

// OwnerOfValue returns the Owner of the first "broker" field of an entry or a row.
func OwnerOfValue(value []byte) Owner {
	// What follows the first line is a payload, which could say anything.
	fields, _, _ := bytes.Cut(value, []byte{'\n'})
	return ownerOf(textField(fields, `"broker":"`))
}

// textField returns the text after the first opening, up to the next quote.
func textField(fields []byte, opening string) []byte {
	_, rest, _ := bytes.Cut(fields, []byte(opening))
	text, _, _ := bytes.Cut(rest, []byte{'"'})
	return text
}
