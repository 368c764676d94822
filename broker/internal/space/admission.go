// Package space decides which work a node takes when its store runs short, and
// says what takes the room.
package space

// Class says what would be lost by refusing a piece of work.
type Class int

const (
	// Sender is new work. Its sender still has it, and can try again.
	Sender Class = iota
	// Peer is work that another node has accepted. That node keeps it, and waits.
	Peer
	// Passed is the result of accepted work, and can wait where it is: a reply on
	// another node, or an event that a Trigger passes to another Broker.
	Passed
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
	// Earlier is the part of Usage.Used that the same request was given before.
	Earlier int64
	// Ahead is the part of Usage.Used that only this work can set moving: payloads
	// that came before their deliveries.
	Ahead int64
}

// Holding is what one Broker has on a node, and its quota or zero.
type Holding struct{ Held, Quota int64 }

// Usage is the state of a node's store, as the Broker that asks for room sees it. All sizes are in bytes.
type Usage struct {
	// Used counts against Limit, which is zero if there is none.
	Used, Limit int64
	// Total is the size of the disk or of Redis's memory, or zero if that is not
	// known. Free is what will be left of it once all of Used is written.
	Total, Free int64
	// Markup is how many percent more than its size a payload takes of Total.
	Markup int64
	// States is the part of Used that payloads take, Largest the size of the largest,
	// and Unwritten the part that writers have reserved and not yet stored.
	States, Largest, Unwritten int64
	// Growth is how much more the waiting entries would take as dead letters.
	Growth int64

	// Own is the Broker that asks, and Others are the rest.
	Own    Holding
	Others []Holding
	// Dead is the part of Own.Held that dead letters take. Waiting does not free it.
	Dead int64
	// Remembered is the part of Used that only serves to know repeats. It can outlast any wait.
	Remembered int64
	// Calls is set if the Broker has calls to make on this node, which will free room,
	// and Sends if it has work to send to other nodes.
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
	if most, _ := u.most(); w.Class == Sender && w.Size > most {
		return TooLarge
	}
	own := w.Reserved + w.Earlier
	short := u.shortOf(w.Extra, own)
	if short == nothing {
		return Admit
	}
	// Work from elsewhere waits there if dead letters and other Brokers leave it no room.
	movable := max(u.Own.Held-u.Dead, w.Ahead, own) + u.Remembered
	hopeless := u.Dead > 0 && u.shortOf(-movable, movable) != nothing
	switch {
	case w.Class == Peer && !u.Calls && (u.Sends && !hopeless || u.shortOf(-w.Ahead-u.Remembered, w.Ahead+u.Remembered) == nothing):
		// The node may be waiting for the very peer or the very work that it would refuse.
		return Admit
	case w.Class == Passed && (hopeless || u.Calls && (short == ofQuota || len(u.Others) > 0)):
		return Full
	case w.Class >= Passed && (u.Total == 0 || u.Free >= 0 || u.Unwritten <= w.Reserved):
		// On a disk that cannot hold them all, writers take turns, or each would fail halfway.
		return Admit
	}
	return Full
}

// shortage is the bound that some work would break.
type shortage int

const (
	nothing shortage = iota
	ofQuota
	// ofShares is the room that is kept for other Brokers.
	ofShares
	ofLimit
	ofStore
)

// share returns how much of a store's capacity is kept for a Broker. All shares together are at most a quarter.
func (u Usage) share(h Holding, capacity int64) int64 {
	share := capacity / 4 / int64(len(u.Others)+1)
	if h.Quota > 0 {
		return min(share, h.Quota)
	}
	return share
}

// kept returns what the other Brokers have yet to use of their shares.
func (u Usage) kept(capacity int64) (kept int64) {
	for _, other := range u.Others {
		kept += max(u.share(other, capacity)-other.Held, 0)
	}
	return kept
}

// capacity returns what Used could be on the disk or in Redis.
func (u Usage) capacity() int64 { return min(u.Used+u.Free, u.Total) }

// most returns the most that the Broker could hold in an empty store, and the bound that says so.
func (u Usage) most() (most int64, bound shortage) {
	most = 1<<63 - 1
	lower := func(to, capacity int64, why shortage) {
		for _, other := range u.Others {
			to -= u.share(other, capacity)
		}
		if to < most {
			most, bound = to, why
		}
	}
	if u.Own.Quota > 0 {
		lower(u.Own.Quota, 0, ofQuota)
	}
	if u.Limit > 0 {
		lower(u.Limit, u.Limit, ofLimit)
	}
	if u.Total > 0 {
		lower(int64(float64(u.Total)*100/float64(100+u.Markup)), u.Total, ofStore)
	}
	return most, bound
}

// shortOf says what keeps Used from growing by extra. own is the asker's part of Used.
func (u Usage) shortOf(extra, own int64) shortage {
	if u.Own.Quota > 0 && u.Own.Held+extra > u.Own.Quota {
		return ofQuota
	}
	if short := u.shortOfLimit(extra); short != nothing {
		return short
	}
	return u.shortOfStore(extra, own)
}

func (u Usage) isWithinShare(extra, capacity int64) bool {
	return len(u.Others) > 0 && u.Own.Held+extra <= u.share(u.Own, capacity)
}

func (u Usage) shortOfLimit(extra int64) shortage {
	used := u.Used + extra
	switch {
	case u.Limit == 0:
		return nothing
	case u.isWithinShare(extra, u.Limit):
		// The accepted work of others may have gone past the limit, and must not cost this Broker its share.
		for _, other := range u.Others {
			used -= other.Held
		}
	case used <= u.Limit && used+u.kept(u.Limit) > u.Limit:
		return ofShares
	}
	if used > u.Limit {
		return ofLimit
	}
	return nothing
}

// maxHeadroom caps the tenth of the store that is kept free for replies.
const maxHeadroom = 256 << 20

func (u Usage) shortOfStore(extra, own int64) shortage {
	backlog, free := u.Used-own, u.Free-withOverhead(extra)
	if u.Total == 0 || backlog <= 0 && u.Unwritten == 0 {
		// An empty store has room for entries in its own pages, and says so itself if it has not.
		return nothing
	}
	// Reserve space for replies in proportion to the backlog, and at least for one as large as any waiting state.
	headroom := max(min(u.Total/10, maxHeadroom, 4*backlog), min(u.Largest, u.States-own), 0)
	if u.isWithinShare(extra, u.capacity()) {
		// Whoever has the backlog has left that room, and it is not for this Broker to keep up.
		headroom = min(headroom, max(u.Own.Held-own, 0))
	} else if len(u.Others) > 0 && free >= headroom && free < headroom+u.kept(u.capacity())+u.Growth {
		return ofShares
	}
	if free < headroom {
		return ofStore
	}
	return nothing
}

// withOverhead returns what growth may cost any store.
func withOverhead(growth int64) int64 { return growth + max(growth, 0)/4 }
