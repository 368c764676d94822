// Package observe tests what a running installation shows of itself: the trace,
// states and dead-letters commands, the metrics, the spans and the page.
package observe

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"

	"databelt.dev/databelt/internal/adminapi"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

const noRetry = "delivery: {retry: 0}"

type result struct {
	out, errs string
	code      int
}

func databelt(tb testing.TB, args ...string) result {
	tb.Helper()
	var out, errs bytes.Buffer
	command := exec.CommandContext(tb.Context(), rig.Binary(tb), args...)
	command.Stdout, command.Stderr, command.Env = &out, &errs, append(os.Environ(), "GORACE=atexit_sleep_ms=0")
	if err := command.Run(); err != nil && !errors.As(err, new(*exec.ExitError)) {
		tb.Fatal(err)
	}
	return result{out.String(), errs.String(), command.ProcessState.ExitCode()}
}

// ask runs a command against a node's admin address.
func ask(n *rig.Node, tb testing.TB, args ...string) result {
	tb.Helper()
	return databelt(tb, append(args, "--admin", n.AdminURL)...)
}

func (r result) want(tb testing.TB, code int, texts ...string) result {
	tb.Helper()
	if r.code != code {
		tb.Fatalf("exit code %d, want %d:\n%s%s", r.code, code, r.out, r.errs)
	}
	contains(tb, r.out+r.errs, texts...)
	return r
}

func contains(tb testing.TB, text string, parts ...string) {
	tb.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			tb.Errorf("missing %q in:\n%s", part, text)
		}
	}
}

func decode[T any](tb testing.TB, text string) (value T) {
	tb.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		tb.Fatalf("%v in:\n%s", err, text)
	}
	return value
}

func get(tb testing.TB, url string) string {
	tb.Helper()
	return string(rig.Do(tb, http.MethodGet, url, nil, nil).Body)
}

func awaitStatus(tb testing.TB, n *rig.Node, id, status string) (trace adminapi.Trace) {
	tb.Helper()
	client := clientOf(tb, n)
	testenv.Eventually(tb, func() (err error) {
		if trace, err = client.Trace(tb.Context(), id); err == nil && trace.Status != status {
			err = fmt.Errorf("workflow %s is %s, want %s: %+v", id, trace.Status, status, trace.Entries)
		}
		return err
	})
	return trace
}

func awaitDeadLetters(tb testing.TB, n *rig.Node, count int) (all []adminapi.DeadLetter) {
	tb.Helper()
	client := clientOf(tb, n)
	testenv.Eventually(tb, func() error {
		all = nil
		_, err := client.DeadLetters(tb.Context(), adminapi.Selection{}, func(page []adminapi.DeadLetter) error {
			all = append(all, page...)
			return nil
		})
		if err == nil && len(all) != count {
			err = fmt.Errorf("%d dead letters, want %d", len(all), count)
		}
		return err
	})
	return all
}

func clientOf(tb testing.TB, n *rig.Node) *adminapi.Client {
	tb.Helper()
	client, err := adminapi.NewClient(n.AdminURL, "", nil)
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(client.Close)
	return client
}

// mendable is a subscriber that refuses events, in the words given, until it is mended.
type mendable struct {
	*rig.Subscriber
	mended atomic.Bool
}

func broken(tb testing.TB, words func(rig.Call) string) *mendable {
	m := &mendable{}
	m.Subscriber = rig.Subscribe(tb, func(w http.ResponseWriter, call rig.Call) {
		if !m.mended.Load() {
			http.Error(w, words(call), http.StatusBadRequest)
		}
	})
	return m
}

func refusal(rig.Call) string { return "not today" }

// chain is two steps on two nodes. The first fails once, and then replies with a state.
type chain struct {
	*rig.Cluster
	first, second *rig.Subscriber
}

func startChain(t *testing.T) chain {
	var (
		c     chain
		calls atomic.Int32
	)
	c.first = rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if _, err := call.Data(); err != nil || calls.Add(1) == 1 {
			http.Error(w, "warming up", http.StatusServiceUnavailable)
			return
		}
		rig.Reply(w, "screened", rig.Payload(2, 200_000), "id=the-reply")
	})
	c.second = rig.Subscribe(t, func(w http.ResponseWriter, call rig.Call) {
		if _, err := call.Data(); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	c.Cluster = rig.Start(t, rig.Options{
		Nodes: []string{"edge", "sat"}, Links: []string{"from: edge, to: sat, latency: 1ms, bandwidth: 1Gbps"},
		Manifests: rig.Broker("grace: 1h") +
			rig.Trigger("screen", "frame", c.first.URL, "node: sat", "slo: 1h", "delivery: {retry: 3, backoffDelay: PT0.01S}") +
			rig.Trigger("detect", "screened", c.second.URL, "node: edge", "slo: 1us"),
	})
	return c
}

func (c chain) run(t *testing.T, header http.Header) adminapi.Trace {
	t.Helper()
	edge := c.Node("edge")
	if answer := rig.Do(t, http.MethodPost, edge.Ingress(), header, rig.Payload(1, 300_000)); answer.Status != http.StatusAccepted {
		t.Fatalf("%d %s", answer.Status, answer.Body)
	}
	c.second.Await(1)
	return awaitStatus(t, edge, header.Get("Ce-Id"), "done")
}
