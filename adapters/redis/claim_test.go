package redis

import (
	"sync/atomic"
	"testing"
	"time"

	"databelt.dev/databelt/internal/queue"
	"databelt.dev/databelt/internal/testkit/redistest"
	"databelt.dev/databelt/internal/testkit/storetest"
	"databelt.dev/databelt/internal/testkit/testenv"
)

func wantDisplaced(t *testing.T, store queue.Backend) {
	t.Helper()
	const message = `another running process has the node name "a"`
	_, err := store.Check(t.Context())
	storetest.WantMessage(t, err, message)
	storetest.WantMessage(t, store.Queue().Commit(t.Context(), storetest.Appends("l", 1, nil), false), message)
}

func wantOneProcessPerName(t *testing.T, url string) {
	// The first to check has the name, even if it was opened later.
	second, first := openNode(t, url, "a"), openNode(t, url, "a")
	storetest.Check(t, first)
	wantDisplaced(t, second)
	storetest.Check(t, first)
	wantDisplaced(t, second)
	storetest.Check(t, openNode(t, url, "b"))
	must(t, first.Close())
	storetest.Check(t, second)
	must(t, second.Queue().Commit(t.Context(), storetest.Appends("l", 1, nil), false))
}

func TestOneProcessPerName(t *testing.T) {
	server := redistest.Start(t)
	wantOneProcessPerName(t, server.URL())
	storetest.Check(t, openNode(t, server.URL()+"/1", "a"))
}

func TestANodeStartsOnAFullServerThatTakesNoSubscription(t *testing.T) {
	// With INCR under its name, a Redis of any version refuses SUBSCRIBE when it is full.
	server := redistest.Start(t, "--maxmemory", "1", "--rename-command", "subscribe", "", "--rename-command", "incr", "subscribe")
	store := openNode(t, server.URL(), "a")
	storetest.Check(t, store)

	server.Do("config", "set", "maxmemory", 0)
	other := server.Client().PSubscribe(t.Context(), "databelt:*")
	_, err := other.Receive(t.Context())
	must(t, err)
	server.Do("config", "set", "maxmemory", 1)
	wantDisplaced(t, store)

	must(t, other.PUnsubscribe(t.Context()))
	testenv.Eventually(t, func() error {
		_, err := store.Check(t.Context())
		return err
	})
	must(t, store.Queue().Commit(t.Context(), storetest.Appends("l", 1, nil), true))
	must(t, other.Close())
}

func TestOlderProcessKeepsTheNameAfterARestart(t *testing.T) {
	server := redistest.Start(t)
	first, second := openNode(t, server.URL(), "a"), openNode(t, server.URL(), "a")
	storetest.Check(t, first)
	server.RestartEmpty()
	storetest.Check(t, second)
	storetest.Check(t, first)
	wantDisplaced(t, second)
}

// A machine that lost power is still subscribed, but says nothing.
func TestSilentListenerDoesNotHoldTheName(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	var dead atomic.Bool
	address := relay(t, server.Addr(), func(bool, []byte) bool {
		if dead.Load() {
			<-t.Context().Done()
		}
		return true
	})
	storetest.Check(t, openNode(t, "redis://"+address, "a"))
	dead.Store(true)
	storetest.Check(t, openNode(t, server.URL(), "a"))
}

func TestQuietProcessStillAnswers(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	server := redistest.Start(t)
	first := openNode(t, server.URL()+"?timeout="+timeout.String(), "a")
	storetest.Check(t, first)
	<-time.After(3 * timeout / 2) // Sockets follow no clock but the real one.
	wantDisplaced(t, openNode(t, server.URL(), "a"))
	storetest.Check(t, first)
}
