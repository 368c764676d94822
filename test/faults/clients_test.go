package faults

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os/exec"
	"strconv"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/event"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

// open begins a request to one of the test's nodes, and leaves it at that.
func open(t *testing.T, address, begun string) net.Conn {
	t.Helper()
	connection := rig.Dial(t, address)
	// The node may have closed it already, to make room.
	_, _ = io.WriteString(connection, begun)
	return connection
}

func announcement(header http.Header, size int) string {
	var text strings.Builder
	fmt.Fprintf(&text, "POST /default/default HTTP/1.1\r\nHost: node\r\nContent-Length: %d\r\n", size)
	_ = header.Write(&text)
	return text.String() + "\r\n"
}

func awaitAccepted(t *testing.T, n *rig.Node, header http.Header, body []byte) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if answer := rig.Do(t, http.MethodPost, n.Ingress(), header, body); answer.Status != http.StatusAccepted {
			return fmt.Errorf("%d %s", answer.Status, answer.Body)
		}
		return nil
	})
}

func mustAnswer(t *testing.T, connection net.Conn, status int) {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	must(t, err)
	defer response.Body.Close()
	if response.StatusCode != status {
		t.Errorf("answered %d, want %d", response.StatusCode, status)
	}
}

func TestMoreSlowClientsThanDescriptorsKeepNobodyOut(t *testing.T) {
	t.Parallel()
	function := rig.Subscribe(t, nil)
	c := rig.Start(t, rig.Options{Nodes: []string{"a", "b"}, Stopped: true, Manifests: rig.Broker() + rig.Trigger("t", "e", function.URL, "node: b")})
	a, b := c.Node("a"), c.Node("b")
	a.Start()
	const descriptors = 512
	serveWithDescriptors(t, c, b, descriptors)
	payload := rig.Payload(1, 8<<20)
	a.Send("e", payload)
	reference, err := url.Parse(function.Next().Attribute("dataref"))
	must(t, err)

	for range descriptors / 4 {
		open(t, b.URL, "")
		open(t, b.URL, "POST /default/default HTTP/1.1\r\nHo")
		open(t, b.URL, announcement(rig.Event("e"), 1<<20)+"x")
		open(t, b.URL, announcement(rig.Event("e"), 1<<20)+strings.Repeat("x", 20<<10))
		open(t, b.AdminURL, "POST /_api/v1/dead-letters/drop HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n{")
	}
	for range 10 {
		open(t, b.URL, "GET "+reference.RequestURI()+" HTTP/1.1\r\nHost: node\r\n\r\n")
	}
	mustAnswer(t, open(t, b.URL, "GET /readyz HTTP/1.1\r\nHost: node\r\n\r\n"), http.StatusOK)
	mustAnswer(t, open(t, b.AdminURL, "GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n"), http.StatusOK)
	mustAnswer(t, open(t, b.URL, announcement(rig.Event("e"), len(payload))+string(payload)), http.StatusAccepted)
	a.Send("e", payload)
	for _, call := range function.Await(3) {
		if data, err := call.Data(); err != nil || rig.Digest(data) != rig.Digest(payload) {
			t.Errorf("read %d bytes: %v", len(data), err)
		}
	}
	if strings.Contains(a.Log(), "out of reach") {
		t.Error("a connection between the nodes was closed")
	}
}

func TestAStalledUploadGivesUpItsRoom(t *testing.T) {
	t.Parallel()
	for name, stalledAt := range map[string]string{"on its own node": "b", "on the node that it was passed on to": "a"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.FakeClock(t, func(t *testing.T) {
				function := rig.Subscribe(t, nil)
				c := rig.Start(t, rig.Options{
					Nodes: []string{"a", "b"}, Flags: []string{"--store-limit=10MiB"},
					Manifests: rig.Broker("grace: 0s") + rig.Trigger("t", "e", function.URL, "node: b"),
				})
				const size, sent = 9500 << 10, 9 << 20
				b, payload := c.Node("b"), rig.Payload(2, size)
				slow := open(t, c.Node(stalledAt).URL, announcement(rig.Event("e"), size)+string(payload[:sent]))
				awaitReceived(t, b, sent)
				if stalledAt == "b" {
					awaitAccepted(t, b, rig.Event("e"), payload[:size/2])
					mustAnswer(t, slow, http.StatusServiceUnavailable)
					return
				}
				const drip, drips = 1 << 10, 4
				for i := range drips {
					rig.Sleep(18 * time.Second)
					_, err := slow.Write(payload[sent+i*drip:][:drip])
					must(t, err)
				}
				awaitAccepted(t, b, rig.Event("e"), payload[:size/2])
				function.Await(1)
				_, err := slow.Write(payload[sent+drips*drip:])
				must(t, err)
				mustAnswer(t, slow, http.StatusAccepted)
				if digest := function.Await(2)[1].Attribute("statedigest"); digest != rig.Digest(payload) {
					t.Errorf("the slow upload arrived as %s", digest)
				}
			})
		})
	}
}

func TestAnAnnouncementTakesNoRoom(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		function := rig.Subscribe(t, nil)
		n := rig.Single(t, rig.Options{Flags: []string{"--store-limit=10MiB"}, Manifests: rig.Broker() + rig.Trigger("t", "e", function.URL)})
		header := rig.Event("e")
		header.Set("Expect", "100-continue")
		mustAnswer(t, open(t, n.URL, announcement(header, 9<<20)+"x"), http.StatusContinue)
		for range 3 {
			n.Send("e", rig.Payload(3, 1<<20))
		}
	})
}

func TestStalledStructuredBodiesGiveUpTheirMemory(t *testing.T) {
	t.Parallel()
	rig.FakeClock(t, func(t *testing.T) {
		n := rig.Single(t, rig.Options{Manifests: rig.Broker()})
		header := http.Header{"Content-Type": {event.StructuredType}}
		body := fmt.Appendf(nil, `{"specversion":"1.0","id":"1","source":"s","type":"e","data":%q}`, strings.Repeat("x", 1<<20))
		// The node sets the memory aside after an eighth.
		begun := announcement(header, event.MaxBody) + strings.Repeat(" ", event.MaxBody/8+1<<10)
		for range 4 {
			open(t, n.URL, begun)
		}
		rig.Sleep(0)
		if answer := rig.Do(t, http.MethodPost, n.Ingress(), header, body); answer.Status != http.StatusServiceUnavailable {
			t.Fatalf("with all the memory set aside, the answer is %d", answer.Status)
		}
		awaitAccepted(t, n, header, body)
	})
}

// serveWithDescriptors runs a stopped node under a limit on its open files.
func serveWithDescriptors(t *testing.T, c *rig.Cluster, n *rig.Node, limit int) {
	process := exec.Command("sh", "-c", `ulimit -n "$0" && exec "$@"`, strconv.Itoa(limit), rig.Binary(t), "serve", "-f", c.File,
		"--node", n.Name, "--secret", rig.Secret, "--store", n.Store,
		"--listen", strings.TrimPrefix(n.URL, "http://"), "--admin-listen", strings.TrimPrefix(n.AdminURL, "http://"))
	var log strings.Builder
	process.Stderr = &log
	must(t, process.Start())
	t.Cleanup(func() {
		_ = process.Process.Kill()
		_ = process.Wait()
		if strings.Contains(log.String(), "too many open files") || strings.Contains(log.String(), "DATA RACE") {
			t.Errorf("the node logged:\n%.4000s", log.String())
		}
	})
	n.AwaitReady()
}
