package conformance

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/test/internal/rig"
)

// refusingUnread answers 413 to the headers of each request, and closes. Only a real
// socket then resets the connection under the sender. Go's server would wait first.
func refusingUnread(t *testing.T) (url string, requests *atomic.Int64) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	requests = new(atomic.Int64)
	var serving sync.WaitGroup
	serving.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			if _, err := http.ReadRequest(bufio.NewReader(conn)); err == nil {
				requests.Add(1)
				_, _ = io.WriteString(conn, "HTTP/1.1 413 X\r\nConnection: close\r\nContent-Length: 9\r\n\r\ntoo large")
			}
			_ = conn.Close()
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		serving.Wait()
	})
	return "http://" + listener.Addr().String(), requests
}

func TestAnEarlyAnswerIsTheAnswer(t *testing.T) {
	t.Parallel()
	const events = 20
	for name, size := range map[string]int{"inline": 64 << 10, "streamed": 1 << 20} {
		t.Run(name, func(t *testing.T) {
			subscriber, calls := refusingUnread(t)
			sink, sinkCalls := refusingUnread(t)
			n := rig.Single(t, rig.Options{InProcess: true, Manifests: rig.Broker() + rig.Trigger("t", "", subscriber, "payload: data", "concurrency: 1",
				fmt.Sprintf("delivery: {retry: 3, backoffDelay: PT0S, deadLetterSink: {uri: %q}}", sink))})
			for range events {
				n.Send("e", rig.Payload(1, size))
			}
			for _, letter := range awaitDeadLetters(t, n, "default/t", events) {
				if letter.Reason != "413 too large" || letter.Attempts != 1 {
					t.Errorf("%q after %d attempts", letter.Reason, letter.Attempts)
				}
			}
			if calls.Load() != events || sinkCalls.Load() != events {
				t.Errorf("%d events made %d calls, and %d to the sink", events, calls.Load(), sinkCalls.Load())
			}
		})
	}
}
