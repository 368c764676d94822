package space

import (
	"errors"
	"io"
	"sync"
	"time"

	"databelt.dev/databelt/internal/connlimit"
	"databelt.dev/databelt/internal/record"
	"databelt.dev/databelt/state"
)

const (
	// SenderLag is how far an upload may fall behind before it gives up its room to other work.
	SenderLag = 3 * time.Second
	// RelayLag is the same for an upload that another node passes on. That comes in
	// whole chunks, which take about so long at the least pace.
	RelayLag = time.Minute
	// ReservationTime is how long an upload keeps room for bytes that it has only
	// announced. After that a slow one takes up no more than it has sent.
	ReservationTime = 3 * time.Second
)

var (
	// ErrTooSlow ends an upload that has had to give up its room.
	ErrTooSlow = errors.New("the upload is too slow to keep its room while other work has none")
	// ErrNoMemory refuses a body that would have to be held in memory.
	ErrNoMemory = errors.New("too many large structured events or zstd bodies at once; binary mode without zstd has no such limit")
)

// Uploads are the bodies on their way in. What they have sent takes up the store
// or the memory, and a trickle could keep it there for days.
type Uploads struct{ all sync.Map }

type upload struct {
	body   io.Reader
	owner  record.Owner
	maxLag time.Duration
	// interrupt makes a blocked Read of body fail.
	interrupt func()

	mu       sync.Mutex
	lag      connlimit.Lag
	received int64
	ended    bool
}

// Track returns a body that fails with ErrTooSlow once EndSlow has ended it.
func (all *Uploads) Track(body io.Reader, owner record.Owner, maxLag time.Duration, interrupt func()) (_ io.Reader, done func()) {
	u := &upload{body: body, owner: owner, maxLag: maxLag, interrupt: interrupt}
	all.all.Store(u, nil)
	return u, func() { all.all.Delete(u) }
}

// EndSlow ends the slow uploads if err is a refusal for lack of room, so that
// whoever got it finds room at the next try.
func (all *Uploads) EndSlow(err error) {
	if !errors.Is(err, state.ErrFull) && !errors.Is(err, ErrNoMemory) {
		return
	}
	full, _ := errors.AsType[*FullError](err)
	for each := range all.all.Range {
		u := each.(*upload)
		if full != nil && !full.givesWay(u.owner) {
			continue
		}
		u.mu.Lock()
		// One within the inline limit has been given no room yet.
		if lag, waiting := u.lag.Behind(time.Now()); waiting && lag >= u.maxLag && u.received >= record.InlineLimit {
			u.ended = true
			u.interrupt()
		}
		u.mu.Unlock()
	}
}

func (u *upload) Read(p []byte) (int, error) {
	u.mu.Lock()
	u.lag.Wait()
	u.mu.Unlock()

	n, err := u.body.Read(p)

	u.mu.Lock()
	defer u.mu.Unlock()
	u.lag.Moved(n)
	if u.received += int64(n); u.ended {
		return 0, ErrTooSlow
	}
	return n, err
}
