// Package space decides which work a node takes when its store runs short, and
// counts what the store holds.
package space

// Class says what would be lost by refusing a piece of work.
type Class int

const (
	// Sender is new work. Its sender still has it, and can try again.
	Sender Class = iota
	// Peer is work that another node has accepted. That node keeps it, and waits.
	Peer
	// Accepted is what work on this node needs in order to finish, such as room for
	// a reply. Refusing it could leave a full node with no way to empty itself.
	Accepted
)

// Work is a request for room. All sizes are in bytes.
type Work struct {
	Class Class
	// Size is all that the request would store, as far as is known.
	Size int64
	// Reserved is what it asks for now that Usage.Used already counts, and Extra what that does not.
	Reserved, Extra int64
	// Ahead is the part of Usage.Used that only this work can set moving: payloads
	// that came before their deliveries.
	Ahead int64
}

// Usage is the state of a node's store. All sizes are in bytes.
type Usage struct {
	// Used counts against Limit, which is zero if there is none.
	Used, Limit int64
	// Total is the size of the disk or of Redis's memory, or zero if that is not
	// known. Free is what will be left of it once all of Used is written.
	Total, Free int64
	// States is the part of Used that payloads take, Largest the size of the largest,
	// and Unwritten the part that writers have reserved and not yet stored.
	States, Largest, Unwritten int64
	// Calls is set if the node has calls to make, which will free room, and Sends
	// if it has work to send to other nodes.
	Calls, Sends bool
}

// Verdict is the answer to a request for room.
type Verdict int

// The verdicts. Waiting helps with Full, and not with TooLarge.
const (
	Admit Verdict = iota
	Full
	TooLarge
)

// Decide is the node's one rule of admission. Work that fits is taken. Work that
// does not fit is taken only if waiting could not make room for it.
func Decide(w Work, u Usage) Verdict {
	switch {
	case w.Class == Sender && u.Limit > 0 && w.Size > u.Limit:
		return TooLarge
	case u.fits(w.Extra, w.Reserved):
		return Admit
	case w.Class == Accepted && (u.Total == 0 || u.Free >= 0 || u.Unwritten <= w.Reserved):
		// On a disk that cannot hold them all, writers take turns, or each would fail halfway.
		return Admit
	case w.Class == Peer && !u.Calls && (u.Sends || u.fits(-w.Ahead, w.Ahead)):
		// The node may be waiting for the very peer or the very work that it would refuse.
		return Admit
	}
	return Full
}

// maxHeadroom caps the tenth of the store that is kept free for replies.
const maxHeadroom = 256 << 20

// fits reports whether Used can grow by extra. own is the asker's part of Used.
func (u Usage) fits(extra, own int64) bool {
	if u.Limit > 0 && u.Used+extra > u.Limit {
		return false
	}
	// Reserve space for replies in proportion to the backlog, and at least for one as
	// large as any waiting state. A fixed reserve would keep an empty node full for
	// ever, since a folder's queue file does not shrink.
	backlog := u.Used - own
	headroom := max(min(u.Total/10, maxHeadroom, 4*backlog), min(u.Largest, u.States-own))
	return u.Total == 0 || backlog <= 0 || u.Free-withOverhead(extra) >= headroom
}

// withOverhead returns what growth may cost the store. Redis takes a quarter more for a chunk.
func withOverhead(growth int64) int64 { return growth + max(growth, 0)/4 }
