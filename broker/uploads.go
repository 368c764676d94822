package broker

import (
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"databelt.dev/databelt/internal/connlimit"
	"databelt.dev/databelt/state"
)

const (
	// senderPatience is the lag at which an upload gives up its room to other work.
	senderPatience = 3 * time.Second
	// relayPatience is the same for an upload that another node passes on. That
	// comes in whole chunks, which take about so long at the least pace.
	relayPatience = time.Minute
)

var errTooSlow = refuse(http.StatusServiceUnavailable, "the upload is too slow to keep its room while other work has none")

// uploads are the bodies on their way in. What they have sent takes up the store
// or the memory, and a trickle could keep it there for days.
type uploads struct{ all sync.Map }

type upload struct {
	body     io.Reader
	patience time.Duration
	// interrupt makes a blocked Read of body fail.
	interrupt func()

	mu       sync.Mutex
	lag      connlimit.Lag
	received int64
	ended    bool
}

// track returns a body that fails with errTooSlow once it has had to make way.
func (all *uploads) track(body io.Reader, patience time.Duration, interrupt func()) (_ io.Reader, done func()) {
	u := &upload{body: body, patience: patience, interrupt: interrupt}
	all.all.Store(u, nil)
	return u, func() { all.all.Delete(u) }
}

// makeWay ends the slow uploads if err is a refusal for lack of room, so that
// whoever got it finds room at the next try.
func (all *uploads) makeWay(err error) {
	if !errors.Is(err, state.ErrFull) && !errors.Is(err, errBusy) {
		return
	}
	for u := range all.all.Range {
		u.(*upload).endIfSlow()
	}
}

func (u *upload) endIfSlow() {
	u.mu.Lock()
	defer u.mu.Unlock()
	// One within the inline limit has been given no room yet.
	if lag, waiting := u.lag.Behind(time.Now()); waiting && lag >= u.patience && u.received >= inlineLimit {
		u.ended = true
		u.interrupt()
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
		return 0, errTooSlow
	}
	return n, err
}
