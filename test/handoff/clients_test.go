package handoff

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// announce sends the headers of an event of the given size, and leaves the body to the test.
func announce(t *testing.T, n *rig.Node, size int) net.Conn {
	t.Helper()
	connection := rig.Dial(t, n.URL)
	fmt.Fprintf(connection, "POST /default/default HTTP/1.1\r\nHost: node\r\nContent-Length: %d\r\n", size)
	_ = rig.Event("e").Write(connection)
	fmt.Fprint(connection, "\r\n")
	return connection
}

func TestAnIdleSenderDoesNotKeepTheRoomThatItAnnounced(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		subscriber := rig.Subscribe(t, nil)
		c := rig.Start(t, rig.Options{
			Nodes: []string{"a", "b"}, Flags: []string{"--store-limit=10MiB"},
			Manifests: rig.Broker() + rig.Trigger("t", "e", subscriber.URL, "node: b"),
		})
		_, _ = announce(t, c.Node("a"), 9<<20).Write(rig.Payload(25, 1<<20))
		c.Node("b").AwaitContents(hasPartOfAState)
		payload := rig.Payload(26, 5<<20)
		testenv.Eventually(t, func() error {
			if got := c.Node("a").Post("e", payload); got.Status != http.StatusAccepted {
				return fmt.Errorf("%d %s", got.Status, got.Body)
			}
			return nil
		})
		mustRead(t, subscriber.Next(), payload)
	})
}

func TestASenderThatReadsOnlyAfterWritingSeesItsRefusal(t *testing.T) {
	t.Parallel()
	n := rig.Single(t, rig.Options{InProcess: true, Flags: []string{"--max-payload=1MiB"}, Manifests: rig.Broker()})
	const size = 16 << 20
	connection := announce(t, n, size)
	if _, err := connection.Write(make([]byte, size)); err != nil {
		t.Fatalf("sending the body: %v", err)
	}
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if message, _ := io.ReadAll(response.Body); response.StatusCode != http.StatusRequestEntityTooLarge || !strings.Contains(string(message), "--max-payload") {
		t.Errorf("%d %s", response.StatusCode, message)
	}
}

func TestStructuredBodiesOfUnknownSizeCountForTheMemoryThatTheyTake(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		n := rig.Single(t, rig.Options{Manifests: rig.Broker()})
		const opening = `{"specversion":"1.0","id":"1","source":"/test","type":"e","data":"`
		text := opening + strings.Repeat("x", 9<<20)
		post := func(body io.Reader) int {
			answer, _ := rig.Try(http.MethodPost, n.Ingress(), http.Header{"Content-Type": {event.StructuredType}}, body)
			return answer.Status
		}

		// Each is given 64 MiB, so four are all that fit.
		const senders = 5
		end, statuses := make(chan struct{}), make(chan int, senders)
		for range senders {
			body, writer := io.Pipe()
			go func() { statuses <- post(body) }()
			go func() {
				_, _ = io.WriteString(writer, text)
				<-end
				_, _ = io.WriteString(writer, `"}`)
				_ = writer.Close()
			}()
		}
		n.AwaitLog("too many large structured events")
		close(end)
		count := map[int]int{}
		for range senders {
			count[<-statuses]++
		}
		if count[http.StatusAccepted] == senders {
			t.Error("all senders were accepted")
		}
		testenv.Eventually(t, func() error {
			if status := post(io.MultiReader(strings.NewReader(text + `"}`))); status != http.StatusAccepted {
				return fmt.Errorf("a lone sender gets %d", status)
			}
			return nil
		})
	})
}
