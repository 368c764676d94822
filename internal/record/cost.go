package record

import "strings"

// Use says what something stored is for, in words for people.
type Use string

// The uses.
const (
	ForWaiting     Use = "waiting events"
	ForDeadLetters Use = "dead letters"
	ForJoins       Use = "joins"
	ForNames       Use = "named states"
	ForReplicas    Use = "replicas"
	ForPeers       Use = "copies for other nodes"
	ForGrace       Use = "payloads in their grace time"
	// ForRepeats is what a node remembers of finished work, in order to know a repeat.
	ForRepeats Use = "records of finished work"
	// ForHolds and ForEvents serve the uses of the deliveries that refer to them.
	ForHolds  Use = "holds"
	ForEvents Use = "shared events"
	ForOther  Use = "other records"
)

// What a store takes beyond the bytes that it is given, for checksums, indexes and pages that are not full.
const (
	entryCost = 64
	rowCost   = 128
	// failureCost is for the reason and the timer of a dead letter. Its data also grows by a third, as base64.
	failureCost = 1 << 10
)

// Account is where the bytes of an entry or a row are counted.
type Account struct {
	Owner Owner
	Use   Use
}

// Cost is what an entry or a row takes of a store. That of an absent one is zero.
type Cost struct {
	Account
	Bytes int64
	// Growth is about how much more an entry would take as a dead letter.
	Growth int64
	// Slot has an Event if the entry or row refers to one.
	Slot Slot
}

// CostOfEntry returns the Cost of an entry, as the store has it.
func CostOfEntry(value []byte) Cost {
	cost := Cost{Account: Account{Use: ForWaiting}, Bytes: int64(entryCost + len(value)), Growth: int64(failureCost + len(value)/3)}
	if slot, shared := SlotOfEntry(value); shared {
		cost.Owner, cost.Slot = OwnerOfID(slot.Event), slot
	} else {
		cost.Owner = OwnerOfValue(value)
	}
	return cost
}

// CostOfRow returns the Cost of a row of any table, as the store has it.
func CostOfRow(table, key string, value []byte) Cost {
	if table == Settings {
		// These few belong to the store itself, like its files.
		return Cost{}
	}
	// Redis keeps a key twice, once for the order.
	cost := Cost{Account: Account{OwnerOfValue(value), ForOther}, Bytes: int64(rowCost + 2*len(key) + len(value))}
	if slot, shared := SlotOfRow(table, value); shared {
		cost.Slot = slot
	}
	switch table {
	case Holds:
		cost.Account = Account{OwnerOfID(key), ForHolds}
	case GraceTimers:
		_, hold, _ := strings.Cut(key, "/")
		cost.Account = Account{OwnerOfID(hold), ForGrace}
	case Events, EventSlots:
		cost.Account = Account{OwnerOfID(key), ForEvents}
	case Staged:
		cost.Account = Account{OwnerOfID(key), ForWaiting}
	case Tails:
		cost.Account = Account{OwnerOfID(key), ForPeers}
	case DeadLetters, DeadLetterTimers:
		cost.Use = ForDeadLetters
	case Replicas:
		cost.Use = ForReplicas
	case Names:
		namespace, rest, _ := strings.Cut(key, "/")
		broker, _, _ := strings.Cut(rest, "/")
		cost.Account = Account{OwnerOf(namespace + "/" + broker), ForNames}
	case Joins:
		if cost.Use = ForJoins; strings.HasPrefix(string(value[:min(len(value), 16)]), `{"done":true`) {
			cost.Use = ForRepeats
		}
	case JoinTimers, Updates, UpdateTimers, Dedupe, DedupeTimers, Receipts:
		cost.Use = ForRepeats
	}
	return cost
}
