package conformance

import (
	"io"
	"net/http"
	"sync"
	"testing"
	"time"

	"databelt.dev/databelt/test/internal/rig"
)

// closingKept serves the first request of each connection, and ends the connection as the second comes.
func closingKept(t *testing.T, farewell string) (url string, served func() []int) {
	var (
		mu    sync.Mutex
		used  = map[string]bool{}
		sizes []int
	)
	url = rig.Serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		kept := used[r.RemoteAddr]
		if used[r.RemoteAddr] = true; !kept {
			sizes = append(sizes, len(body))
		}
		mu.Unlock()
		if kept {
			conn, _, _ := http.NewResponseController(w).Hijack()
			_, _ = io.WriteString(conn, farewell)
			_ = conn.Close()
		}
	}))
	return url, func() []int {
		mu.Lock()
		defer mu.Unlock()
		return sizes
	}
}

func TestAKeptConnectionThatClosesCostsNoAttempt(t *testing.T) {
	t.Parallel()
	for _, farewell := range []string{"", "HTTP/1.1 408 X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"} {
		for _, size := range []int{0, 100, 200 << 10} {
			rig.FakeClock(t, func(t *testing.T) {
				subscriber, served := closingKept(t, farewell)
				sink, sunk := closingKept(t, farewell)
				refusing := rig.Subscribe(t, failing(http.StatusBadRequest))
				n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "", subscriber, "payload: data", "delivery: {retry: 0}") +
					rig.Trigger("failing", "", refusing.URL, `delivery: {retry: 0, deadLetterSink: {uri: "`+sink+`"}}`)})
				for range 4 {
					n.Send("e", rig.Payload(1, size))
					rig.Sleep(time.Second)
				}
				for _, sizes := range [][]int{served(), sunk()} {
					if len(sizes) != 4 || sizes[1] != size || len(n.DeadLetters()) > 0 {
						t.Errorf("%q: four events of %d bytes came as %v, with %d dead letters", farewell, size, sizes, len(n.DeadLetters()))
					}
				}
			})
		}
	}
}

func TestASubscriberThatAlwaysHangsUpUsesUpItsRetries(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, func(_ http.ResponseWriter, call rig.Call) {
			if call.Attribute("type") == "fatal" {
				panic(http.ErrAbortHandler)
			}
		})
		n := rig.Single(t, rig.Options{Manifests: rig.Broker() + rig.Trigger("t", "", function.URL, "delivery: {retry: 2}")})
		n.Send("harmless", nil)
		rig.Sleep(time.Second)
		n.Send("fatal", nil)
		// Only the first attempt finds a kept connection, and is sent twice.
		if letter, calls := awaitDeadLetters(t, n, "default/t", 1)[0], len(function.Calls())-1; letter.Attempts != 3 || calls != 4 {
			t.Errorf("%d attempts made %d calls", letter.Attempts, calls)
		}
	})
}
